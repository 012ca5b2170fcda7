"""Recognising those of BlackJAX's samplers whose stationary law is not their target."""

import functools
import inspect
from typing import Any

import jax

#: The modules of samplers with no Metropolis correction, or with an approximated density.
_UNADJUSTED_MODULES = (
    "blackjax.mcmc.mclmc",
    "blackjax.mcmc.diffusions",
    "blackjax.mcmc.laplace",
    "blackjax.sgmcmc",
)
#: The states that an integrator or a diffusion carries when nothing corrects it.
_UNADJUSTED_STATES = ("IntegratorState", "DiffusionState")
#: How many wrappers deep a step function is searched for BlackJAX's own.
_DEPTH = 4


def is_unadjusted(step: Any) -> bool:
    """Whether this is the step of such a sampler, or wraps one."""
    return any(module.startswith(_UNADJUSTED_MODULES) for module in modules_of(step))


def holds_unadjusted_state(state: Any) -> bool:
    """Whether this is the state of such a sampler, or has one inside it."""

    def marked(node: Any) -> bool:
        module, name = type(node).__module__, type(node).__name__
        known = name in _UNADJUSTED_STATES or module.startswith(_UNADJUSTED_MODULES)
        return known and module.startswith("blackjax.")

    return any(map(marked, jax.tree.leaves(state, is_leaf=marked)))


def modules_of(step: Any) -> set[str]:
    """The modules of a step function and of the functions that it wraps or closes over.

    BlackJAX gives every sampler the same type, so this is all that tells them apart.
    """
    modules, level = set(), [step]
    for _ in range(_DEPTH):
        inner: list[Any] = []
        for item in level:
            if isinstance(item, functools.partial):
                inner += [item.func, *item.args, *item.keywords.values()]
            elif type(item).__name__ == "SamplingAlgorithm":
                inner.append(item.step)
            elif callable(item) and inspect.isfunction(function := inspect.unwrap(item)):
                modules.add(function.__module__ or "")
                inner += _captured(function)
        level = list({id(item): item for item in inner}.values())
    return modules


def _captured(function: Any) -> list[Any]:
    """What a function closes over, and for one outside BlackJAX, the globals that it names."""
    try:
        values = [cell.cell_contents for cell in function.__closure__ or ()]
    except ValueError:  # A variable that is not yet bound.
        values = []
    if (function.__module__ or "").startswith("blackjax."):
        return values
    return values + [function.__globals__.get(name) for name in function.__code__.co_names]
