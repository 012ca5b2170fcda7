"""The kernel protocol, and what mcjax reads from any kernel's state and info."""

import dataclasses
import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import PyTree
from mcjax.errors import InputError
from mcjax.kernels.unadjusted import is_unadjusted

Step = Callable[[jax.Array, Any], tuple[Any, Any]]


class Info(NamedTuple):
    """What happened in one step of a built-in kernel."""

    is_accepted: jax.Array
    #: The proposal's density could not be computed (NaN), so it was rejected.
    failed: jax.Array


class _TrajectoryInfo(NamedTuple):
    """`Info` for a combination of kernels, one of which can diverge."""

    is_accepted: jax.Array
    is_divergent: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """One chain's transition in BlackJAX's protocol, with what is known about it.

    Attributes:
        init: ``init(position) -> state``. The state has a `position`. If `init` has a parameter
            named `rng_key`, it is given a key.
        step: ``step(key, state) -> (state, info)``.
        reversible: Whether the step satisfies detailed balance. It is never assumed.
        adjoint: The time-reversed step on the same states. A reversible kernel is its own.
        exact: False for an unadjusted sampler, whose stationary law is not its target.
        gap: The exact spectral gap if known: the pseudo spectral gap unless `reversible`.
    """

    init: Callable[..., Any]
    step: Step
    _: dataclasses.KW_ONLY
    reversible: bool = False
    adjoint: Step | None = None
    exact: bool = True
    gap: float | None = None

    def __post_init__(self) -> None:
        if self.reversible and self.adjoint is None:
            object.__setattr__(self, "adjoint", self.step)

    def in_support(self, state: Any) -> jax.Array:
        """Whether a chain may start in this state."""
        finite = jnp.array(True)
        for part in jax.tree.leaves((state.position, getattr(state, "logdensity", None))):
            finite &= jnp.isfinite(part).all()
        return finite

    def __repr__(self) -> str:
        return f"{type(self).__name__}(reversible={self.reversible}, gap={self.gap})"


def as_kernel(kernel: Any) -> Kernel:
    """Accept any object with `init` and `step`. A foreign one is taken as non-reversible."""
    if isinstance(kernel, Kernel):
        return kernel
    if not all(callable(getattr(kernel, name, None)) for name in ("init", "step")):
        raise InputError(
            f"kernel must have init(position) and step(key, state), but got a "
            f"{type(kernel).__name__}. For a log density, use mcjax.random_walk(logdensity, scale)."
        )
    return Kernel(
        kernel.init,
        kernel.step,
        reversible=getattr(kernel, "reversible", False) is True,
        exact=getattr(kernel, "exact", True) is not False and not is_unadjusted(kernel.step),
    )


def initial_state(kernel: Kernel, position: PyTree, key: jax.Array) -> Any:
    """Call `kernel.init`, with the key if it takes one."""
    if "rng_key" in inspect.signature(kernel.init).parameters:
        return kernel.init(position, rng_key=key)
    return kernel.init(position)


def acceptance(info: Any) -> jax.Array | None:
    """Whether, or with what probability, the step's proposal was accepted, if the info says."""
    for name in ("is_accepted", "acceptance_rate"):
        if (value := getattr(info, name, None)) is not None:
            return jnp.mean(jnp.asarray(value, float))
    return None


def failure(info: Any) -> jax.Array:
    """Whether the step met a density that could not be computed, or a divergence."""
    return jnp.any(jnp.asarray(getattr(info, "failed", getattr(info, "is_divergent", False))))


def common_info(info: Any) -> Info:
    """Reduce any kernel's info to `Info`, so that different kernels can be combined."""
    accepted = acceptance(info)
    return Info(jnp.ones(()) if accepted is None else accepted, failure(info))


def combined_info(info: Info, sources: Sequence[Any]) -> Any:
    """The info of a step made of others. If any of theirs reports divergences, so does this."""
    diverging = any(hasattr(source, "is_divergent") for source in sources)
    return _TrajectoryInfo(*info) if diverging else info


def select(condition: jax.Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
