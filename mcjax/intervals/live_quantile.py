"""A live interval for a quantile, from a histogram whose memory does not grow with the steps.

The limits are two of the draws, and are moved outward to the edges of their bins. So the grid
affects only the interval's width, and never its confidence.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.bounds.quantiles import quantile_shares
from mcjax.common.randomness import fold_in
from mcjax.engine import Cost, Draw, Keep, Memo, OutOfTime, Stretch, Tally, planned, value_of
from mcjax.intervals import methods
from mcjax.intervals.stored_quantiles import enclosing_draws
from mcjax.intervals.target import Target
from mcjax.preparation.burn_in import steps_needed
from mcjax.preparation.options import Accuracy
from mcjax.preparation.prepared import SURVEY, Prepared, new_chains, planned_stretches

#: The survey spans enough relaxation times for this many of them to lie beyond the quantile. It
#: then knows the density there to about a tenth.
_BEYOND = 200
#: It keeps about this many values of f, or if the quantile is extreme, up to the second number.
_KEPT, _MOST_KEPT = 2**14, 2**21
#: The grid covers the survey's interval at this chance of a miss.
_GRID_MISS = 1e-6
#: A bin is at most this share of the half-width, unless that would take more bins than this.
_BIN_SHARE, _MOST_BINS = 1 / 32, 2**13


class Histogram(NamedTuple):
    """A reducer that counts f in equal bins, and in one more at each end for all the rest."""

    #: A power of two, so that no rounding can put a value in the wrong bin.
    width: float
    #: The lowest edge, in widths.
    first: float
    bins: int

    def init(self, draw: Draw) -> jax.Array:
        """No counts."""
        return jnp.zeros(self.bins + 2, jnp.int32)

    def update(self, counts: jax.Array, draw: Draw) -> jax.Array:
        """Count a draw."""
        place = jnp.floor(draw.value.reshape(()).astype(float) / self.width) - self.first
        return counts.at[jnp.clip(place + 1, 0, self.bins + 1).astype(jnp.int32)].add(1)

    def finalize(self, counts: np.ndarray) -> np.ndarray:
        """The counts up to and including each bin, [chain, bin]."""
        return counts.cumsum(axis=1, dtype=np.int64)

    def edges(self, tally: Tally) -> np.ndarray:
        """Bin i lies between edges i and i + 1."""
        inner = (self.first + np.arange(self.bins + 1)) * self.width
        return np.clip([-np.inf, *inner, np.inf], tally.low.min(), tally.high.max())


def quantile_accuracy(level: float, confidence: float) -> Accuracy:
    """A quantile's interval allows for the error of a share, which depends on the run's length."""

    def margin(tally: Tally, gap: float) -> float:
        variance = 2 * level * (1 - level) / (tally.steps * len(tally.sums) * gap)
        return min(math.sqrt(2 * variance * math.log(2 / (1 - confidence))), level, 1 - level)

    return Accuracy(1 - confidence, margin, in_probability=True)


@dataclasses.dataclass(frozen=True)
class QuantileTarget(Target):
    """The precision wanted of a quantile, and what a survey has shown of it."""

    level: float
    histogram: Histogram
    #: The steps over all chains that the half-width takes, over log(2 / miss).
    effort: float

    @property
    def reducers(self) -> tuple[Any, ...]:
        """The histogram."""
        return (self.histogram,)

    def steps_needed(self, guess: methods.Evidence, miss: float) -> float:
        """The steps over all chains with which a look would succeed, if the survey holds."""
        return self.effort * math.log(2 / miss)

    def measure(self, stretch: Stretch, ready: Prepared, confidence: float) -> Memo:
        """The estimate and its limits, and each chain's own estimate."""
        tally, (counts,), basis = stretch.tally, stretch.reduced, ready.basis
        edges, pooled = self.histogram.edges(tally), counts.sum(axis=0)
        size = {"steps": int(pooled[-1]), "confidence": confidence}
        shares = quantile_shares(self.level, gap=basis.gap, reversible=basis.reversible, **size)
        below, above = enclosing_draws(shares, int(pooled[-1]))
        low, high = self.value_range or (-math.inf, math.inf)
        low = low if below is None else edges[np.searchsorted(pooled, below, "right")]
        high = high if above is None else edges[np.searchsorted(pooled, above, "right") + 1]
        at_level = lambda sums: edges[(sums < self.level * sums[..., -1:]).sum(axis=-1)]
        return {
            "estimate": np.clip(at_level(pooled), low, high),
            "limits": np.array([low, high]),
            "each chain": at_level(counts),
        }

    def blank(self, chains: int) -> Memo:
        """What `measure` gives, before any look."""
        return super().blank(chains) | {"each chain": np.zeros(chains)}


def surveyed(before: Prepared, target: Target, level: float) -> tuple[Prepared, Target]:
    """Run spare chains, to place the histogram and to plan the looks."""
    key, chains, speed = fold_in(before.key, SURVEY), before.chains, before.basis.speed
    if before.pilot is None:
        spare, burn_in = new_chains(key, before.sampler, chains.count, before.options), True
    else:
        spare, burn_in = chains.branch(key, chains.states()), False
        spare.cost = Cost()
    relaxations = _BEYOND / min(level, 1 - level)
    length = min(relaxations / speed, before.side_budget) / chains.count
    draws = math.ceil(min(length, np.clip(2 * relaxations, _KEPT, _MOST_KEPT) / chains.count))
    draws, thin = planned(key, "survey", lambda: [draws, math.ceil(length / draws)])
    try:
        for steps in planned_stretches(spare, "pilot", [steps_needed(before) * burn_in])[1]:
            spare.advance(steps, "pilot")
        tally, (kept,), *_ = spare.advance(
            draws, "pilot", thin=thin, reducers=[Keep(value_of, draws)]
        )
    except OutOfTime as stop:
        return before.stopped(stop, "pilot", **before.costs_with(spare.cost)), target
    plan = planned(key, "grid", lambda: _plan(kept, thin, speed, level, target))
    histogram, effort = Histogram(*plan["histogram"]), plan["effort"]
    after = before.updated(pilot=tally, latest=tally, **before.costs_with(spare.cost))
    return after, QuantileTarget(**vars(target), level=level, histogram=histogram, effort=effort)


def _plan(kept: np.ndarray, thin: int, speed: float, level: float, target: Target) -> Any:
    ordered = np.sort(kept, axis=None).astype(np.float64)
    span, gap = ordered[-1] - ordered[0], 1 - (1 - speed) ** thin
    size: Any = {"steps": len(ordered), "gap": gap, "reversible": True}
    shares = quantile_shares(level, confidence=1 - _GRID_MISS, **size)
    below, above = enclosing_draws(shares, len(ordered))
    low = ordered[0] - span if below is None else ordered[below]
    high = ordered[-1] + span if above is None else ordered[above]
    # The width falls as √(log(2 / miss) / steps). Both sides together have the lesser noise.
    narrowing = (high - low) / 2 / (target.half_width * (1 - _BIN_SHARE))
    effort = len(ordered) * gap / speed * narrowing**2 / math.log(2 / _GRID_MISS)
    least = _BEYOND / 50 / (speed * min(level, 1 - level))  # Even if f has few values.

    low, high = low - target.half_width, high + target.half_width
    width = 2.0 ** max(
        math.floor(math.log2(_BIN_SHARE * target.half_width)),
        math.ceil(math.log2((high - low) / _MOST_BINS)),
    )
    first = float(np.float32(math.floor(low / width)))
    histogram = [width, first, max(1, math.ceil(high / width - first))]
    return {"histogram": histogram, "effort": max(effort, least)}
