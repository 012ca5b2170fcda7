"""What every run counts: the moments and range of f, and what the kernel did."""

import dataclasses
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, two_sum
from mcjax.kernels.contract import DIVERGENCE, Outcome


class Moments(NamedTuple):
    """One chain's running sums of f. Each is a pair that keeps 48 bits in float32."""

    total: tuple[Array, Array]
    #: The sum of squared distances from the running mean (Welford).
    squares: tuple[Array, Array]
    low: Array
    high: Array


class Activity(NamedTuple):
    """One chain's running counts of what its kernel did."""

    #: NaN if the kernel does not say.
    accepted: tuple[Array, Array]
    failures: Array
    moves: Array
    #: The failures by cause. One step may have two.
    causes: dict[str, Array]


class Tally(NamedTuple):
    """The counts on the host, in float64, with chains on the first axis."""

    draws: int
    steps: int
    sums: np.ndarray
    variances: np.ndarray
    low: np.ndarray
    high: np.ndarray
    accepted: np.ndarray
    failures: np.ndarray
    moves: np.ndarray
    causes: dict[str, np.ndarray]

    @property
    def divergences(self) -> np.ndarray:
        """How many of each chain's transitions diverged."""
        return self.causes.get(DIVERGENCE, np.zeros_like(self.failures))

    @property
    def means(self) -> np.ndarray:
        """Each chain's mean of f."""
        return self.sums / max(self.draws, 1)

    @property
    def mean(self) -> Any:
        """The mean of f over all chains."""
        return self.means.mean(axis=0)

    @property
    def variance(self) -> Any:
        """The variance of f over all chains, around the pooled mean."""
        return self.variances.mean(axis=0) + (self.means - self.means[0]).var(axis=0)

    @property
    def acceptance_rate(self) -> float | None:
        """The share of proposals accepted, if the kernel reports it."""
        rate = float(self.accepted.mean()) / max(self.steps, 1)
        return None if np.isnan(rate) else rate


@dataclasses.dataclass(frozen=True)
class Cost:
    """Totals over all chains and any number of stretches. Costs add."""

    steps: int = 0
    #: The time spent stepping, without compilation.
    seconds: float = 0.0
    failures: int = 0
    causes: Counter[str] = dataclasses.field(default_factory=Counter)

    @classmethod
    def of(cls, tally: Tally, seconds: float) -> "Cost":
        """The cost of one stretch."""
        causes = Counter({cause: int(counts.sum()) for cause, counts in tally.causes.items()})
        return cls(tally.steps * len(tally.moves), seconds, int(tally.failures.sum()), causes)

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def no_moments(value: jax.Array) -> Moments:
    """The moments of no draws."""
    zero = jnp.zeros(value.shape, jnp.result_type(float))
    return Moments((zero, zero), (zero, zero), zero + jnp.inf, zero - jnp.inf)


def add_value(moments: Moments, value: jax.Array, seen: jax.Array) -> Moments:
    """Count one more value of f, after `seen` earlier ones."""
    value = value.astype(moments.low.dtype)
    before = seen.astype(value.dtype)
    distance = value - moments.total[0] * (1 / jnp.maximum(before, 1))
    return Moments(
        two_sum(moments.total, value),
        two_sum(moments.squares, distance * (distance * (before / (before + 1)))),
        jnp.minimum(moments.low, value),
        jnp.maximum(moments.high, value),
    )


def no_activity(causes: tuple[str, ...]) -> Activity:
    """The activity of no steps, for a kernel that can fail for these causes."""
    zero, none = jnp.zeros((), jnp.result_type(float)), jnp.int32(0)
    return Activity((zero, zero), none, none, dict.fromkeys(causes, none))


def add_step(activity: Activity, outcome: Outcome) -> Activity:
    """Count one kernel step."""
    return Activity(
        two_sum(activity.accepted, jnp.nan if outcome.is_accepted is None else outcome.is_accepted),
        activity.failures + outcome.failed,
        activity.moves + outcome.moved,
        {cause: count + outcome.failures[cause] for cause, count in activity.causes.items()},
    )


def finalize(moments: Moments, activity: Activity, draws: int, steps: int) -> Tally:
    """Turn the fetched counters of all chains into a `Tally`."""

    def whole(pair: tuple[Array, Array]) -> np.ndarray:
        return pair[0].astype(np.float64) + pair[1]

    low, high = moments.low.astype(np.float64), moments.high.astype(np.float64)
    return Tally(
        draws,
        steps,
        whole(moments.total),
        np.where(low < high, whole(moments.squares) / max(draws, 1), 0.0),
        low,
        high,
        whole(activity.accepted),
        activity.failures.astype(np.int64),
        activity.moves.astype(np.int64),
        {cause: counts.astype(np.int64) for cause, counts in activity.causes.items()},
    )
