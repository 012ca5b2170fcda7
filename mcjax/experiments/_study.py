"""One pass over many chains that gives the error rates and stopping times of a grid of tests."""

import itertools
from typing import Annotated, NamedTuple

import jax
import numpy as np
from pydantic import Field

from mcjax.decisions.batch import Monitor, MonitorState, Stops
from mcjax.engine import Chains, Keep, Memo, Stretch, Tally, Watch, value_of
from mcjax.errors import InputError
from mcjax.experiments._config import Count, Number, Positive, Probability, Section

#: Not a power of two, which would put every chain's slot in the same cache set.
BLOCK = 4000
METHODS = ("sequential", "sharp")
_Some = Field(min_length=1, max_length=200)
_Few = Field(min_length=1, max_length=6)


class Grid(Section):
    """The tests to study. The first error and indifference are used while the other varies."""

    #: Thresholds for the mean stopping times, and the few whose whole distribution is drawn.
    thresholds: Annotated[list[Number], _Some]
    highlighted: Annotated[list[Number], _Few]
    errors: Annotated[list[Probability], _Few] = [0.01, 0.02, 0.05]  # noqa: RUF012
    indifferences: Annotated[list[Positive], _Few]
    #: The fixed-length test's regions, and its shortest and longest sample.
    fixed_indifferences: Annotated[list[Positive], _Few]
    shortest: Count = 1000
    longest: Count = 1_000_000
    #: Chains pooled for each test when the sharp test is timed against Algorithm 3.
    #: Both then use the median of the chains' gaps.
    pool: Count = 1

    def lengths(self, steps: int) -> np.ndarray:
        """Fifteen log-spaced sample sizes, less those beyond the run."""
        lengths = np.unique(np.geomspace(self.shortest, self.longest, 15).round().astype(np.int64))
        return lengths[lengths <= steps] if lengths[0] <= steps else np.array([steps])


class MethodStops(NamedTuple):
    """Tests of one method. Each row is (threshold, error, indifference or 0)."""

    tests: np.ndarray
    stops: Stops

    def pick(self, error: float, indifference: float, among: list[float]) -> "MethodStops":
        """The tests with this error and region, at whichever of these thresholds they exist."""
        r, eps, delta = self.tests.T
        chosen = (eps == error) & (delta == indifference) & np.isin(r, among)
        return MethodStops(self.tests[chosen], Stops(*(part[chosen] for part in self.stops)))


class StoppingStudy(NamedTuple):
    """What the pass found."""

    tally: Tally
    lengths: np.ndarray
    #: Each chain's mean over its first steps, [length, chain].
    early_means: np.ndarray
    #: By (method, kind), where the kind is "region", "open" (no region) or "pooled".
    by_method: dict[tuple[str, str], MethodStops]


def planned_tests(grid: Grid, chains: int, limits: tuple[float, float]) -> dict[str, np.ndarray]:
    """The tests of each kind, keeping those that are defined."""
    low, high = limits
    thresholds = sorted({r for r in grid.thresholds + grid.highlighted if low < r < high})
    error, delta = grid.errors[0], grid.indifferences[0]
    regions = {(error, d) for d in grid.indifferences} | {(e, delta) for e in grid.errors}
    tests = {
        "region": [
            (r, e, d)
            for r, (e, d) in itertools.product(thresholds, sorted(regions))
            if d <= min(r - low, high - r) * (1 + 1e-9)
        ],
        "open": [(r, e, 0.0) for r, e in itertools.product(thresholds, grid.errors)],
        "pooled": [(r, error, 0.0) for r in thresholds if r in grid.highlighted],
    }
    if not all(tests.values()):
        raise InputError(f"No threshold in the grid fits inside {limits} with its region.")
    if chains % grid.pool:
        raise InputError(f"chains = {chains} must be a multiple of the grid's pool = {grid.pool}.")
    return {kind: np.array(rows) for kind, rows in tests.items()}


def study(chains: Chains, steps: int, gaps: np.ndarray, grid: Grid) -> StoppingStudy:
    """Run stationary chains, testing each with its own gap. Only one block of values is held."""
    limits = chains.value_range or (0.0, 1.0)
    tests, lengths = planned_tests(grid, chains.count, limits), grid.lengths(steps)
    monitors = {
        (method, kind): Monitor(
            chains.count,
            threshold=rows[:, 0],
            error=rows[:, 1],
            # A region may touch the end of the range, as the paper's 0.95 ± 0.05 does.
            indifference=rows[:, 2] * (1 - 1e-8) if kind == "region" else None,
            gap=np.median(gaps) if kind == "pooled" else gaps,
            reversible=chains.kernel.reversible,
            method=method,
            value_range=limits,
            pool=grid.pool if kind == "pooled" else 1,
        )
        for method in METHODS
        for kind, rows in tests.items()
    }
    leaves, structure = jax.tree.flatten([monitor.init() for monitor in monitors.values()])

    def states_in(memo: Memo) -> list[MonitorState]:
        return jax.tree.unflatten(structure, [memo[f"state{i}"] for i in range(len(leaves))])

    def remembered(states: list[MonitorState], early_means: np.ndarray) -> Memo:
        flat = enumerate(jax.tree.leaves(states))
        return {"early_means": early_means, **{f"state{i}": np.asarray(x) for i, x in flat}}

    def look(stretch: Stretch) -> tuple[Memo, bool]:
        done = stretch.tally.draws
        before = (done - 1) // BLOCK * BLOCK
        block = stretch.reduced[0].reshape(chains.count, BLOCK)[:, : done - before]
        early_means = stretch.memo["early_means"].copy()
        for index in np.flatnonzero((lengths > before) & (lengths <= done)):
            later = block[:, lengths[index] - before :].sum(axis=1, dtype=np.float64)
            early_means[index] = (stretch.tally.sums.ravel() - later) / lengths[index]
        pairs = zip(monitors.values(), states_in(stretch.memo), strict=True)
        return remembered([monitor.update(s, block) for monitor, s in pairs], early_means), False

    memo = remembered(jax.tree.unflatten(structure, leaves), np.zeros((len(lengths), chains.count)))
    watch = Watch(range(BLOCK, steps, BLOCK), memo, look)
    tally, _, memo, _ = chains.advance(
        steps, "sampling", reducers=[Keep(value_of, BLOCK)], watch=watch
    )
    by_method = {
        name: MethodStops(tests[name[1]], Stops(*map(np.asarray, monitor.finalize(state))))
        for (name, monitor), state in zip(monitors.items(), states_in(memo), strict=True)
    }
    return StoppingStudy(tally, lengths, memo["early_means"], by_method)
