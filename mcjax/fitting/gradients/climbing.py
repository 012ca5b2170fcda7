"""How a gradient sampler reaches the posterior with no tempering, and fits its metric and its map.

On the way each chain adapts its own step size, so one that starts on a cliff holds up no other.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mcjax.common.arrays import Array
from mcjax.engine import take
from mcjax.fitting import refusals
from mcjax.fitting.flat import at_each, start_compiling_at_each
from mcjax.fitting.gradients.mass_matrix import Metric, fitted_metric
from mcjax.fitting.gradients.trajectories import GradientPoint, GradientTuning
from mcjax.fitting.mixture_fit import robust_spread
from mcjax.fitting.population import Population
from mcjax.fitting.rounds import Arrival, Round
from mcjax.fitting.tuning import is_steady

#: The trajectories between two fits of the metric on the way up, and the most such rounds.
_SHORT_ROUND, _MOST_ROUNDS = 8, 80
#: The most leapfrog steps in one of them.
_MOST_STEPS = 12
#: On the way, a chain is replaced if a coordinate or its log density is this many robust standard
#: deviations out. A normal variable gets so far once in 10⁹ draws.
_STRAYED = 6
#: Chains are in two groups if their means have a gap of this many of a chain's standard deviations,
#: along one of so many principal axes.
_APART, _MOST_AXES = 6, 3
#: A new map is adopted if it moves the chains' mapped coordinates by this much, as a root mean
#: square. Beyond the second number, the old metric says nothing of the new coordinates.
_NOTICEABLE, _UNRELATED = 0.15, 1.0
#: A map is fitted to about this many draws. A limit on cost.
_MOST_EXAMINED = 1024


class Draws(NamedTuple):
    """Free points, and the log density's gradient at each: [draw, coordinate]."""

    points: np.ndarray
    gradients: np.ndarray

    @classmethod
    def of(cls, last: Round, chains: np.ndarray, first: int = 0) -> "Draws":
        """Some chains' draws, from this one on. Those with no finite gradient are left out."""
        assert last.gradients is not None
        both = (last.points, last.gradients)
        points, gradients = (x[chains, first:].reshape(-1, x.shape[2]) for x in both)
        is_finite = np.isfinite(gradients).all(axis=1)
        if not is_finite.any():
            return cls(points, np.zeros_like(points))
        return cls(points[is_finite], gradients[is_finite])


def arrive(population: Population) -> Arrival:
    """Climb from near the middle of the base distribution."""
    flat, points, tuning = population.flat, population.origin(), population.blank
    population.start_compiling()
    if flat.traced:
        maps = [tuning.likelihoods] * 2
        start_compiling_at_each(flat.hierarchy.examined, (points, points), *maps)
    population.start_compiling_the_rest(tuning)
    states = population.from_the_base(lambda: starts(population, tuning, reach=0))
    return climbed_from(population, states)


def climbed_from(
    population: Population, states: GradientPoint, earlier: GradientTuning | None = None
) -> Arrival:
    """Make short rounds, each with a new metric and map, until the population is steady.

    With an `earlier` tuning, it is one of several places to be weighed, and gets fewer rounds.
    """
    flat, left_behind = population.flat, list[np.ndarray]()
    tuning = adapting(earlier or population.sampler.blank(flat, states.position))
    last = population.run(tuning, states, _SHORT_ROUND)
    kept = _without_strays(last)
    for _ in range(_MOST_ROUNDS // 4 if earlier else _MOST_ROUNDS):
        left_behind.append(np.delete(last.points[:, -1], kept, axis=0))
        draws = Draws.of(last, np.unique(kept), _SHORT_ROUND // 2)
        tuning, states = with_metric(tuning, fitted_metric(*draws)), take(last.states, kept)
        tuning, states = with_map(population, tuning, draws, states)
        before, last = last, population.run(tuning, states, _SHORT_ROUND)
        if not earlier:
            refusals.require_inside_the_floats(flat, last)
        kept = _without_strays(last)
        if is_steady(before, last):
            together = _in_one_mode(last.points[kept], tuning.metric)
            if together.all():
                break
            kept = np.resize(kept[together], len(kept))
    left_behind.append(np.delete(last.points[:, -1], kept, axis=0))
    last = last.of_chains(kept)
    population.witnesses += left_behind[::-1]
    return Arrival(tuning, last, may_have_lost_modes=True)


def adapting(tuning: GradientTuning) -> GradientTuning:
    """The tuning with short trajectories, whose step size each chain finds for itself."""
    length = np.minimum(tuning.leapfrog_steps, _MOST_STEPS)
    return tuning._replace(adapts=np.ones_like(tuning.adapts), leapfrog_steps=length)


def _without_strays(last: Round) -> np.ndarray:
    """The chains that go on. One that is far from the rest, and not ahead of them, is replaced."""
    heights, points = last.logdensities[:, -1], last.points[:, -1]
    leaders, rows = np.flatnonzero(heights >= np.median(heights)), np.arange(len(heights))
    spreads = robust_spread(last.points[:, -2:].reshape(-1, points.shape[1]))
    strayed = (np.abs(points - np.median(points, axis=0)) > _STRAYED * spreads).any(axis=1)
    leads = (heights - np.median(heights)) / math.sqrt(points.shape[1] / 2 + 2)
    strayed = (strayed | ~(leads >= -_STRAYED)) & ~(leads > _STRAYED)
    models = leaders[~strayed[leaders]]
    if len(models):
        rows[strayed] = np.resize(models, strayed.sum())
    return rows


def _in_one_mode(points: np.ndarray, metric: Metric) -> np.ndarray:
    """Of chains that fall into two groups, the larger one. The search then weighs the other."""
    early, late = np.split(metric.whitened(points - points.mean(axis=(0, 1))), 2, axis=1)
    # In many dimensions some axis sets any chain apart, so the axes come from other draws.
    for axis in np.linalg.svd(early.mean(axis=1), full_matrices=False)[2][:_MOST_AXES]:
        means, spread = (late @ axis).mean(axis=1), np.median((late @ axis).std(axis=1, ddof=1))
        levels = np.sort(means)
        cut = np.diff(levels).argmax()
        if levels[cut + 1] - levels[cut] > _APART * spread > 0:
            is_above = means > levels[cut]
            return is_above if is_above.mean() > 1 / 2 else ~is_above
    return np.ones(len(points), bool)


def far_behind(heights: Any, typical: Any, size: int) -> Any:
    """Which log densities are ten standard deviations of a Gaussian's, and 10 more, too low."""
    return ~(heights >= np.median(typical) - 10 - 10 * math.sqrt(size / 2))


def starts(population: Population, tuning: GradientTuning, reach: float) -> np.ndarray:
    """Draws of the base distribution, as free points.

    A vague prior's are useless, so they are brought in: with a `reach` of 0 to a spread of at most
    1, and with 1, half of them to between that and their own.
    """
    flat, rng = population.flat, population.rng()
    if flat.traced:
        noise = rng.standard_normal((population.count, flat.size)).astype(tuning.scales.dtype)
        points = at_each(flat.hierarchy.examined, (noise, noise), *[tuning.likelihoods] * 2).drawn
    else:
        points = flat.draws(population.next_key(), population.count)
    usable = np.nan_to_num(points.astype(np.float64), posinf=0, neginf=0)
    centre, spread = np.median(usable, axis=0), np.maximum(robust_spread(usable), 1)
    # A vague prior's median is mostly noise, and far from the 0 that was probably meant.
    centre *= np.abs(centre) > spread / 2
    powers = np.maximum(1 - 2 * reach * rng.random((len(points), 1)), 0)
    points = (centre + (points - centre) / spread**powers).astype(points.dtype)
    return carried(population, points, flat.no_likelihoods(), tuning.likelihoods)


def carried(population: Population, points: np.ndarray, old: Array, new: Array) -> np.ndarray:
    """Any number of free points under the `old` likelihoods, as they are under the `new` ones."""
    if np.array_equal(old, new):
        return points
    # In batches of the population's size, for which the program has been compiled.
    shape = (population.count, -(-len(points) // population.count), points.shape[1])
    batches = np.resize(points, shape).astype(old.dtype)
    moved = at_each(population.flat.hierarchy.examined, (batches, batches), old, new).moved
    return moved.reshape(-1, shape[2])[: len(points)]


def with_metric(tuning: GradientTuning, metric: Metric) -> GradientTuning:
    """The tuning with another metric."""
    scales, directions, stretches = (x.astype(tuning.scales.dtype) for x in metric)
    return tuning._replace(scales=scales, directions=directions, stretches=stretches)


def with_map(
    population: Population, tuning: GradientTuning, draws: Draws, states: GradientPoint
) -> tuple[GradientTuning, GradientPoint]:
    """Fit the conditional maps to the draws, and carry the chains over if that changes much."""
    flat = population.flat
    if not flat.mapped_sites:
        return tuning, states
    hierarchy, old, count = flat.hierarchy, tuning.likelihoods, len(states.position)
    each = -(-min(len(draws.points), _MOST_EXAMINED) // count)
    rows = np.linspace(0, len(draws.points) - 1, count * each).astype(int).reshape(count, each)
    seen = at_each(hierarchy.examined, tuple(x[rows].astype(old.dtype) for x in draws), old, old)
    by_draw = lambda arrays: [x.reshape(-1, *x.shape[2:]).astype(np.float64) for x in arrays]
    with np.errstate(over="ignore", invalid="ignore"):
        new = hierarchy.refitted(by_draw(seen.values), by_draw(seen.gradients))
    moved = carried(population, states.position, old, new)
    if not np.isfinite(moved).all():
        return tuning, states
    is_mapped = hierarchy.mapped_coordinates()
    shifts = (moved - states.position.astype(np.float64))[:, is_mapped]
    change = np.median(np.sqrt((shifts**2).mean(axis=1)))
    if change < _NOTICEABLE:
        return tuning, states
    if change > _UNRELATED:
        tuning = with_metric(tuning, Metric.diagonal(np.where(is_mapped, 1, tuning.scales)))
    unknown = np.full_like(moved, np.nan)
    return tuning._replace(likelihoods=new), states._replace(position=moved, gradient=unknown)
