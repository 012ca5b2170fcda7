"""`from_blackjax`: checking a BlackJAX sampler, and giving its `init` a key."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from mcjax.common.arrays import PyTree
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.blackjax_adapter.recognition import IRREVERSIBLE_MODULE, modules_of
from mcjax.kernels.foreign import as_kernel

_KEY_NAMES = ("rng_key", "key", "prng_key", "rng", "seed", "random_generator_arg")


def from_blackjax(
    algorithm: Any, *, reversible: bool | None = None, exact: bool | None = None
) -> Kernel:
    """A kernel from a BlackJAX sampler whose tuning is final, such as ``blackjax.nuts(...)``.

    If the sampler's `init` takes a key, each chain gets its own.

    Args:
        algorithm: Anything with ``init(position)`` or ``init(position, key)``, and
            ``step(key, state)``.
        reversible: Declare that a step satisfies detailed balance, as those of `rmh`, `mala`,
            `barker`, `hmc` and `nuts` do. It is never assumed.
        exact: Declare whether the stationary distribution of a sampler of your own is its target.
            BlackJAX's are recognised: an unadjusted one, such as `mclmc`, gets no guarantee
            whatever you say.

    Returns:
        A `Kernel` with the sampler's own states and infos. Its NaN densities, failed solves and
        divergences are counted.

    Raises:
        InputError: If it is not a built sampler, still adapts, or is falsely declared reversible.
    """
    _require_sampler(algorithm)
    for name, flag in (("reversible", reversible), ("exact", exact)):
        if not isinstance(flag, bool | None):
            raise InputError(f"{name} must be True or False, not {flag!r}.")
    if reversible and IRREVERSIBLE_MODULE in modules_of(algorithm.step):
        raise InputError(
            "ghmc keeps its momentum from step to step, so it is not reversible. Leave out "
            "reversible=True."
        )
    start = _with_key(algorithm.init)

    def init(position: PyTree, rng_key: jax.Array | None = None) -> Any:
        return start(position, jax.random.key(0) if rng_key is None else rng_key)

    known = as_kernel(algorithm)
    contract = known.contract
    if reversible is not None:
        contract = contract._replace(reversible=reversible)
    if exact is not None:
        contract = contract._replace(exact=exact and known.exact)
    return Kernel(init, known.step, contract=contract)


def _required(function: Callable[..., Any]) -> list[inspect.Parameter]:
    parameters = inspect.signature(function).parameters.values()
    optional = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [p for p in parameters if p.default is p.empty and p.kind not in optional]


def _require_sampler(algorithm: Any) -> None:
    if hasattr(algorithm, "build_kernel"):
        raise InputError(
            "Build the sampler first, as in from_blackjax(blackjax.mala(logdensity, step_size))."
        )
    if hasattr(algorithm, "run") and not hasattr(algorithm, "step"):
        raise InputError(
            "Adaptation must end before any guaranteed step. Run it first, and build the sampler "
            "from its parameters: from_blackjax(blackjax.nuts(logdensity, **parameters))."
        )
    if not all(callable(getattr(algorithm, name, None)) for name in ("init", "step")):
        raise InputError(
            f"from_blackjax needs a sampler with init and step, not a {type(algorithm).__name__}."
        )
    if extra := [parameter.name for parameter in _required(algorithm.step)[2:]]:
        raise InputError(
            f"This sampler's step also needs {', '.join(extra)}. Wrap it so that it takes (key, "
            "state) alone, and if it uses minibatches, pass exact=False."
        )


def _with_key(init: Callable[..., Any]) -> Callable[[PyTree, jax.Array], Any]:
    """`init` as a function of a position and a key, whatever it calls the key, if it takes one."""
    required = _required(init)[1:]
    if len(required) > 1:
        raise InputError(
            f"This sampler's init needs {', '.join(p.name for p in required)} besides the "
            "position. Bind all but the key, with functools.partial."
        )
    others = list(inspect.signature(init).parameters.values())[1:]
    slot = next(iter(required or [p for p in others if p.name in _KEY_NAMES]), None)
    if slot is None:
        return lambda position, _: init(position)
    if slot.kind is slot.POSITIONAL_ONLY:
        return init
    return lambda position, key: init(position, **{slot.name: key})
