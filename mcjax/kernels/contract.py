"""What a kernel declares about itself. The engine reads a state or an info through nothing else.

Anything may be unknown, which is None. Each unknown becomes one of a result's assumptions.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import Array, PyTree
from mcjax.common.flags import FAILED_SOLVE, NAN_DENSITY, Flags, flagged

#: A step can fail for three causes: the flags `NAN_DENSITY` and `FAILED_SOLVE`, and this.
DIVERGENCE = "divergence"
#: The flag of a step that left the support or blew up, after which a NaN is only a symptom.
_ASTRAY = "astray"
#: Below this log density, neighbouring float32 numbers are a thousand apart, so no chain can be
#: sampling there.
_LOWEST_DENSITY = -1e10


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Outcome:
    """What happened in one step. It is also the info of a kernel that is made of others."""

    #: Whether, or with what probability, the proposal was accepted. None if that is not known.
    is_accepted: Array | None = None
    #: For each cause for which this kernel can fail, whether it did.
    failures: dict[str, Array] = dataclasses.field(default_factory=dict)
    #: Whether the position changed. `observe` fills it in.
    moved: Array | None = None
    #: False if the step could have met a NaN density without saying so.
    complete: bool = dataclasses.field(default=True, metadata={"static": True})

    def failed_by(self, *causes: str) -> jax.Array:
        """Whether the step failed for one of these causes."""
        present = (self.failures[cause] for cause in causes if cause in self.failures)
        return functools.reduce(jnp.logical_or, present, jnp.array(False))

    @property
    def failed(self) -> jax.Array:
        """Whether the step failed for any cause."""
        return self.failed_by(*self.failures)

    @property
    def is_divergent(self) -> jax.Array:
        """Whether a trajectory diverged."""
        return self.failed_by(DIVERGENCE)

    def with_flags(self, flags: Flags) -> "Outcome":
        """Add what the density and its solves reported during the step."""
        failures, complete = dict(self.failures), self.complete or NAN_DENSITY in flags
        if NAN_DENSITY in flags:
            met_nan = flags[NAN_DENSITY] & ~flags.get(_ASTRAY, jnp.array(False))
            failures[NAN_DENSITY] = self.failed_by(NAN_DENSITY) | met_nan
        if FAILED_SOLVE in flags:
            # A solve that the density knowingly discards, as outside a prior, is no failure.
            mattered = Outcome(failures=failures).failed if complete and failures else True
            solve = flags[FAILED_SOLVE] & mattered
            failures[FAILED_SOLVE] = self.failed_by(FAILED_SOLVE) | solve
            if NAN_DENSITY in failures:
                failures[NAN_DENSITY] &= ~solve
        return dataclasses.replace(self, failures=failures, complete=complete)


def combined(outcomes: Sequence[Outcome], applied: Sequence[Array], weight: float = 1) -> Outcome:
    """The outcome of a step made of others, of which those `applied` took effect.

    Each adds `weight` to the acceptance if it was accepted. One with no proposal counts as that.
    """
    accepted, failures = jnp.zeros(()), dict[str, Array]()
    for outcome, counts in zip(outcomes, applied, strict=True):
        accepted += counts * (1 if outcome.is_accepted is None else outcome.is_accepted)
        for cause, failed in outcome.failures.items():
            failures[cause] = failures.get(cause, False) | (counts & failed)
    return Outcome(weight * accepted, failures, complete=all(each.complete for each in outcomes))


def watched(logdensity: Callable[[PyTree], Array], position: PyTree) -> Array:
    """``logdensity(position)``, with a flag raised if it or its gradient cannot be computed.

    An adapter gives this to a sampler that would reject such a proposal without saying why.
    """
    density = logdensity(_gradient_watched(position))
    density = flagged(density, NAN_DENSITY, ~(density < jnp.inf))
    return flagged(density, _ASTRAY, density < _LOWEST_DENSITY)


@jax.custom_vjp
def _gradient_watched(position: PyTree) -> PyTree:
    return position


def _flag_gradient(_: None, gradient: PyTree) -> tuple[PyTree]:
    return (jax.tree.map(lambda leaf: flagged(leaf, NAN_DENSITY, jnp.isnan(leaf)), gradient),)


_gradient_watched.defvjp(lambda position: (position, None), _flag_gradient)


def _named_logdensity(state: Any) -> Array | None:
    return getattr(state, "logdensity", None)


def _named_value(state: Any) -> Array | None:
    return getattr(state, "value", None)


def _other_floats(state: Any) -> list[Array]:
    """Integers are left out: a step counter would look like a chain that never mixes."""
    return [
        leaf
        for path, leaf in jax.tree.leaves_with_path(state)
        if getattr(path[0], "name", None) not in ("position", "logdensity", "value")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
    ]


def _named_outcome(info: Any) -> Outcome:
    if isinstance(info, Outcome):
        return info
    named = lambda name: getattr(info, name, None)
    rates = [named(name) for name in ("is_accepted", "acceptance_rate") if named(name) is not None]
    causes = {NAN_DENSITY: named("failed"), DIVERGENCE: named("is_divergent")}
    failures = {cause: jnp.any(jnp.asarray(x)) for cause, x in causes.items() if x is not None}
    accepted = jnp.mean(jnp.asarray(rates[0], float)) if rates else None
    return Outcome(accepted, failures, complete=bool(failures))


class Contract(NamedTuple):
    """A kernel's declarations.

    The default readers are the protocol that `Kernel` documents: a state or an info offers
    something by having a field of that name, and otherwise leaves it unknown.
    """

    #: Whether the step satisfies detailed balance.
    reversible: bool | None = None
    #: Whether the stationary distribution is the target.
    exact: bool | None = None
    #: state -> its log density. It is empty if the kernel has no use for one.
    logdensity: Callable[[Any], Array | None] = _named_logdensity
    #: Whether that is the only density that the step evaluates. If so, checking it against a
    #: tighter ODE solver checks the step.
    one_density: bool = False
    #: state -> f, if the state caches it.
    value: Callable[[Any], Array | None] = _named_value
    #: state -> the floats besides those and the position in which the chain may be slow, such as
    #: a momentum or hotter replicas.
    auxiliary: Callable[[Any], list[Array]] = _other_floats
    #: Whether most steps are independence proposals, and the first of those floats is the log
    #: density less the proposal's.
    weighted: bool = False
    #: info -> what happened in the step.
    outcome: Callable[[Any], Outcome] = _named_outcome


def direct(*, reversible: bool) -> Contract:
    """The contract of an exact kernel that has no density to fail, such as a Gibbs sweep."""
    return Contract(reversible, exact=True, logdensity=_no_density, outcome=_cannot_fail)


def _no_density(state: Any) -> Array:
    return jnp.zeros(0)


def _cannot_fail(info: Any) -> Outcome:
    return Outcome(_named_outcome(info).is_accepted)


def all_of(declarations: Sequence[bool | None]) -> bool | None:
    """Whether something holds for every part: False if not for one, else unknown if for one."""
    return False if False in declarations else None if None in declarations else True
