"""`Kernel`: one chain's transition, and the one way in which mcjax starts and steps it."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import PyTree
from mcjax.common.flags import collect_flags
from mcjax.errors import InputError
from mcjax.kernels.contract import Contract, Outcome

Step = Callable[[jax.Array, Any], tuple[Any, Any]]

#: How a kernel is treated where it has declared nothing. The bounds for non-reversible chains hold
#: for any chain, and a sampler must be taken to aim at its target.
_UNLESS_DECLARED = {"reversible": False, "exact": True}


class Info(NamedTuple):
    """What happened in one Metropolis step."""

    is_accepted: jax.Array
    #: The proposal's density could not be computed (NaN), so it was rejected.
    failed: jax.Array


class BareState(NamedTuple):
    """The state of a kernel that caches nothing."""

    position: PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class Kernel:
    """One chain's transition in BlackJAX's protocol, with what is known about it.

    A state and an info offer the rest by having fields with these names. Whatever is left out is
    unknown, and a result lists it among its assumptions.

    - ``state.logdensity``: the target's log density at the position, up to a constant.
    - ``state.value``: f at the position, for calls that are given no `f`.
    - ``info.is_accepted`` or ``info.acceptance_rate``: whether the proposal was taken.
    - ``info.failed``: whether the proposal's density could not be computed.
    - ``info.is_divergent``: whether a trajectory diverged.

    Attributes:
        init: ``init(position) -> state``. The state has a `position`. If `init` has a parameter
            named `rng_key`, it is given a key.
        step: ``step(key, state) -> (state, info)``.
        reversible: Whether the step satisfies detailed balance. If it is left out, it reads False,
            and the looser bounds for non-reversible chains are used.
        adjoint: The time-reversed step on the same states. A reversible kernel is its own.
        exact: Whether the stationary distribution is the target. False, as for an unadjusted
            sampler, withdraws every guarantee. If it is left out, it reads True, as an assumption.
        gap: The exact spectral gap if known: the pseudo spectral gap unless `reversible`.
        contract: All these declarations, with None for the unknown. mcjax fills it in.
    """

    init: Callable[..., Any]
    step: Step
    _: dataclasses.KW_ONLY
    reversible: bool = None  # type: ignore[assignment]
    adjoint: Step | None = None
    exact: bool = None  # type: ignore[assignment]
    gap: float | None = None
    contract: Contract = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        declarations: dict[str, Any] = {}
        for name, fallback in _UNLESS_DECLARED.items():
            given, declared = getattr(self, name), self.contract and getattr(self.contract, name)
            # `dataclasses.replace` passes the fallback back in, which declares nothing new.
            echo = self.contract is not None and declared is None and given == fallback
            declarations[name] = declared = declared if given is None or echo else bool(given)
            object.__setattr__(self, name, fallback if declared is None else declared)
        object.__setattr__(self, "contract", (self.contract or Contract())._replace(**declarations))
        if self.reversible and self.adjoint is None:
            object.__setattr__(self, "adjoint", self.step)

    def in_support(self, state: Any) -> jax.Array:
        """Whether a chain may start in `state`: its position and log density are finite."""
        return all_finite((state.position, self.contract.logdensity(state)))

    def family(self) -> tuple["Family", PyTree]:
        """What the engine compiles, and the arrays that it passes in to get this kernel."""
        return _Alone((type(self), self.init, self.step, self.contract), self), ()

    def __repr__(self) -> str:
        return f"{type(self).__name__}(reversible={self.reversible}, gap={self.gap})"


#: tuning -> kernel. Equal families share their compiled programs, whatever the tuning.
Family = Callable[[PyTree], Kernel]


@dataclasses.dataclass(frozen=True)
class _Alone:
    """The family of a kernel that has nothing to tune."""

    parts: tuple[Any, ...]
    kernel: Kernel = dataclasses.field(compare=False)

    def __call__(self, tuning: PyTree) -> Kernel:
        return self.kernel


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TunedKernel(Kernel):
    """The kernel ``make(tuning)``, for which another tuning needs no new compilation."""

    make: Family
    tuning: PyTree

    @classmethod
    def of(cls, make: Family, tuning: PyTree) -> "TunedKernel":
        """Every tuning must give the same contract, and states of the same shape."""
        plain = make(tuning)
        return cls(plain.init, plain.step, contract=plain.contract, make=make, tuning=tuning)

    def family(self) -> tuple[Family, PyTree]:
        """`make` and `tuning`."""
        return self.make, self.tuning


def initial_state(kernel: Kernel, position: PyTree, key: jax.Array) -> Any:
    """Call `kernel.init`, with the key if it takes one."""
    takes_key = "rng_key" in inspect.signature(kernel.init).parameters
    state = kernel.init(position, rng_key=key) if takes_key else kernel.init(position)
    if not hasattr(state, "position"):
        raise InputError(f"The kernel's state, a {type(state).__name__}, has no `position`.")
    return state


def checked_step(step: Step, key: jax.Array, state: Any) -> tuple[Any, Any]:
    """``step(key, state)``, which must be a state of the same shape and an info."""
    output = step(key, state)
    if not isinstance(output, tuple) or len(output) != 2 or hasattr(output, "position"):
        raise InputError("The kernel's step must return a pair (state, info).")
    before, after = (jax.tree.map(jnp.shape, each) for each in (state, output[0]))
    if before != after:
        raise InputError(f"The kernel's step changes its state's shape: {before} to {after}.")
    return output


def observe(step: Step, contract: Contract, key: jax.Array, state: Any) -> tuple[Any, Outcome]:
    """Make one step of a kernel or its adjoint, and say what happened in it."""

    def told(key: jax.Array, state: Any) -> tuple[Any, Outcome]:
        after, info = checked_step(step, key, state)
        return after, contract.outcome(info)

    (after, outcome), flags = collect_flags(told, key, state)
    moved = jnp.array(False)
    for old, new in zip(*map(jax.tree.leaves, (state.position, after.position)), strict=True):
        # A derived coordinate may be NaN, which differs even from itself.
        moved |= jnp.any((old != new) & ((old == old) | (new == new)))
    return after, dataclasses.replace(outcome.with_flags(flags), moved=moved)


def all_finite(tree: PyTree) -> jax.Array:
    """Whether every number in a pytree is finite."""
    return jnp.all(jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]))


def select(condition: jax.Array, chosen: PyTree, otherwise: PyTree) -> PyTree:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
