"""Filling in the contract of a kernel that is, or is built on, one of BlackJAX's samplers.

BlackJAX gives every sampler the same type and declares nothing, so what a step function closes over
is all that tells them apart. What is not recognised here stays unknown.
"""

import contextlib
import dataclasses
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

import jax

from mcjax.common.tracing import Partial
from mcjax.kernels.base import Kernel
from mcjax.kernels.contract import watched

#: The modules of samplers with no Metropolis correction, or with an approximated density.
_UNADJUSTED_MODULES = (
    "blackjax.mcmc.mclmc",
    "blackjax.mcmc.diffusions",
    "blackjax.mcmc.laplace",
    "blackjax.sgmcmc",
)
#: The states that an integrator or a diffusion carries when nothing corrects it.
_UNADJUSTED_STATES = ("IntegratorState", "DiffusionState")
#: The module of the sampler that keeps its momentum from step to step, and so is not reversible.
IRREVERSIBLE_MODULE = "blackjax.mcmc.ghmc"
#: How many references deep a step is searched. A scan's update that calls a jitted method of an
#: object that holds a sampler takes eight.
_DEPTH = 10


def recognised(kernel: Kernel) -> Kernel:
    """The kernel, with what can be told from the BlackJAX sampler that it holds, if any."""
    step, contract = kernel.step, kernel.contract
    if not _is_blackjax(step) and contract.exact is not None:
        return kernel
    modules = modules_of(step)
    if any(module.startswith(_UNADJUSTED_MODULES) for module in modules):
        return dataclasses.replace(kernel, exact=False)
    if not _is_blackjax(step):
        return kernel
    contract = contract._replace(exact=kernel.exact, one_density=True)
    if IRREVERSIBLE_MODULE in modules:
        contract = contract._replace(reversible=kernel.reversible)
    watching = Partial(_watching_density, (step,))
    adjoint = watching if kernel.adjoint is step else kernel.adjoint
    return dataclasses.replace(kernel, step=watching, adjoint=adjoint, contract=contract)


def _is_blackjax(item: Any) -> bool:
    return inspect.isfunction(item) and (item.__module__ or "").startswith("blackjax.")


def _watching_density(step: Any, key: jax.Array, state: Any) -> tuple[Any, Any]:
    """A step of a copy of BlackJAX's step function, whose `logdensity_fn` reports a NaN.

    MALA and the random walks reject a NaN without a trace, and a built sampler offers no other way
    to reach its density.
    """
    cells = dict(zip(step.__code__.co_freevars, step.__closure__ or (), strict=True))
    if "logdensity_fn" not in cells:
        return step(key, state)
    density = functools.partial(watched, cells["logdensity_fn"].cell_contents)
    closure = tuple((cells | {"logdensity_fn": types.CellType(density)}).values())
    copy = types.FunctionType(step.__code__, step.__globals__, None, step.__defaults__, closure)
    return copy(key, state)


def holds_unadjusted_state(state: Any) -> bool:
    """Whether this is the state of an unadjusted sampler, or has one inside it."""

    def marked(node: Any) -> bool:
        module, name = type(node).__module__, type(node).__name__
        known = name in _UNADJUSTED_STATES or module.startswith(_UNADJUSTED_MODULES)
        return known and module.startswith("blackjax.")

    return any(map(marked, jax.tree.leaves(state, is_leaf=marked)))


def modules_of(step: Any) -> set[str]:
    """The modules of a step function and of the functions that it wraps or refers to."""
    modules: set[str] = set()
    level: list[tuple[Any, frozenset[str]]] = [(step, frozenset())]
    for _ in range(_DEPTH):
        modules |= {item.__module__ or "" for item, _ in level if inspect.isfunction(item)}
        inner = (part for item, names in level for part in _parts(item, names))
        level = list({(id(part), names): (part, names) for part, names in inner}.values())
    return modules


def _parts(item: Any, names: frozenset[str]) -> Iterator[tuple[Any, frozenset[str]]]:
    """What using `item` may reach, each with the names in the code that uses it.

    Only named attributes and keys are followed, so a sampler that is merely nearby is not blamed.
    """
    parts: list[Any] = []
    if inspect.ismethod(item):
        function = inspect.unwrap(item.__func__)
        parts = [item.__func__, item.__self__]
        names |= _names_in(function.__code__) if inspect.isfunction(function) else frozenset()
    elif inspect.isfunction(item):
        names = _names_in(item.__code__)
        parts = _captured(item, names)
    elif isinstance(item, functools.partial):
        parts = [item.func, *item.args, *item.keywords.values()]
    elif type(item).__name__ == "SamplingAlgorithm":
        parts = [item.step]
    elif type(item).__name__ == "GenerateSamplingAPI":  # Such as `blackjax.sgld`, not yet built.
        parts = [item.differentiable]
    elif isinstance(item, dict):
        parts = [item[name] for name in names if name in item]
    elif inspect.ismodule(item) and item.__name__ != "blackjax":
        parts = []
    elif not (isinstance(item, Kernel) and item.contract.exact):
        for name in names | {"__wrapped__"}:
            found = inspect.getattr_static(item, name, None)
            is_method = callable(found) and hasattr(type(item), name)
            parts.append(types.MethodType(found, item) if is_method else found)
    return (
        (part, names) for part in parts if part is not None and not hasattr(type(part), "shape")
    )


def _captured(function: Any, names: frozenset[str]) -> list[Any]:
    """What a function closes over, and for the caller's own, the globals that it names."""
    values = [*(function.__defaults__ or ()), vars(function).get("__wrapped__")]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # A variable that is not yet bound.
            values.append(cell.cell_contents)
    # BlackJAX's adjusted samplers name the same parts as its unadjusted ones.
    if (function.__module__ or "").startswith(("blackjax.", "jax.", "mcjax.", "numpy")):
        return values
    return values + [function.__globals__.get(name) for name in names]


def _names_in(code: types.CodeType) -> frozenset[str]:
    """The globals, attributes and strings that some code mentions."""
    texts = (constant for constant in code.co_consts if isinstance(constant, str))
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return frozenset(code.co_names).union(texts, *inner)
