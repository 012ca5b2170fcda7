"""What every run counts: the moments and range of f, and what the kernel did."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, two_sum
from mcjax.kernels.base import acceptance, failure


class Moments(NamedTuple):
    """One chain's running sums of f. Each is a pair that keeps 48 bits in float32."""

    total: tuple[Array, Array]
    #: The sum of squared distances from the running mean (Welford).
    squares: tuple[Array, Array]
    low: Array
    high: Array


class Activity(NamedTuple):
    """One chain's running counts of what its kernel did."""

    #: NaN if the kernel's info does not say.
    accepted: tuple[Array, Array]
    failures: Array
    moves: Array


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


def no_activity() -> Activity:
    """The activity of no steps."""
    zero = jnp.zeros((), jnp.result_type(float))
    return Activity((zero, zero), jnp.int32(0), jnp.int32(0))


def add_step(activity: Activity, before: Any, after: Any, info: Any) -> Activity:
    """Count one kernel step between two states."""
    accepted = acceptance(info)
    moved = jnp.array(False)
    for old, new in zip(*map(jax.tree.leaves, (before.position, after.position)), strict=True):
        moved |= jnp.any(old != new)
    return Activity(
        two_sum(activity.accepted, jnp.nan if accepted is None else accepted),
        activity.failures + failure(info),
        activity.moves + moved,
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
    )
