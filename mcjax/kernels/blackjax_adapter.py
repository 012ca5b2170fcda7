"""BlackJAX's samplers as kernels. Nothing here imports BlackJAX."""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from mcjax.common.arrays import PyTree
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel, as_kernel
from mcjax.kernels.unadjusted import modules_of

_KEY_NAMES = ("rng_key", "key", "prng_key", "rng", "seed", "random_generator_arg")


def from_blackjax(algorithm: Any, *, reversible: bool = False, exact: bool = True) -> Kernel:
    """A kernel from a BlackJAX sampler whose tuning is final, such as ``blackjax.nuts(...)``.

    If the sampler's `init` takes a key, each chain gets its own.

    Args:
        algorithm: Anything with ``init(position)`` or ``init(position, key)``, and
            ``step(key, state)``.
        reversible: Declare that a step satisfies detailed balance, as those of `rmh`, `mala`,
            `barker`, `hmc` and `nuts` do. It is never assumed.
        exact: Pass False for an unadjusted sampler of your own. BlackJAX's, such as `mclmc`, are
            recognised. No result from an unadjusted sampler has a guarantee.
    """
    _require_sampler(algorithm)
    for name, flag in (("reversible", reversible), ("exact", exact)):
        if not isinstance(flag, bool):
            raise InputError(f"{name} must be True or False, not {flag!r}.")
    if reversible and "blackjax.mcmc.ghmc" in modules_of(algorithm.step):
        raise InputError(
            "ghmc keeps its momentum from step to step, so it is not reversible. Leave out "
            "reversible=True."
        )
    start = _with_key(algorithm.init)

    def init(position: PyTree, rng_key: jax.Array | None = None) -> Any:
        return start(position, jax.random.key(0) if rng_key is None else rng_key)

    adjusted = exact and as_kernel(algorithm).exact
    return Kernel(init, algorithm.step, reversible=reversible, exact=adjusted)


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
