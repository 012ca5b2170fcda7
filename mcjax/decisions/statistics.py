"""Error rates and stopping times over a batch of tests. No censored chain is ever dropped."""

from typing import NamedTuple

import jax.scipy.special
import numpy as np
import scipy.special

from mcjax.common.arrays import Array, bisect, floats
from mcjax.decisions.batch import Stops


class Rate(NamedTuple):
    """A proportion, with its exact binomial (Clopper-Pearson) interval.

    Attributes:
        rate: The observed share.
        low, high: The interval's limits.
    """

    rate: Array
    low: Array
    high: Array


class MeanTime(NamedTuple):
    """The result of `mean_stopping_time`.

    Attributes:
        mean: The mean stopping time. It is only a lower bound where any chain is censored.
        censored: How many chains ended before their test did.
    """

    mean: Array
    censored: Array


def proportion(hits: Array, trials: Array, confidence: float = 0.95) -> Rate:
    """The share of hits, and its exact interval."""
    xp, hits, trials = floats(hits, trials)
    beta = scipy.special.betainc if xp is np else jax.scipy.special.betainc

    def lower_limit(count: Array) -> Array:
        likely = lambda p: beta(xp.maximum(count, 1), trials - count + 1, p) > (1 - confidence) / 2
        return xp.where(count > 0, bisect(likely, count / trials, 0.0), 0.0)[()]

    return Rate(hits / trials, lower_limit(hits), 1 - lower_limit(trials - hits))


def error_rate(
    stops: Stops,
    *,
    mean: Array,
    threshold: Array,
    indifference: Array = None,
    confidence: float = 0.95,
) -> Rate:
    """The share of all chains that gave the wrong answer, for each test of the grid.

    A test that never stopped is not wrong, and nor is any answer when `mean` is inside the
    indifference region. The interval assumes independent chains.

    Args:
        stops: From `stopping_times` or `Monitor.finalize`.
        mean: The true E f.
        threshold, indifference: Those of the tests, which broadcast to the grid.
        confidence: The confidence of the interval.

    Returns:
        A `Rate`, whose `rate`, `low` and `high` have the grid's shape.
    """
    region = 0.0 if indifference is None else indifference
    xp, outcome, mean, threshold, region = floats(stops.outcome, mean, threshold, region)
    distance = mean - threshold
    # A mean on the region's edge counts as outside it, even after float32 rounding.
    side = xp.where(xp.abs(distance) >= region * (1 - 1e-5), xp.sign(distance), 0.0)
    wrong = outcome * side[..., None] < 0
    return proportion(wrong.sum(axis=-1), outcome.shape[-1], confidence)


def stopping_distribution(stops: Stops, steps: Array) -> Array:
    """The empirical distribution function of the stopping time.

    Args:
        stops: From `stopping_times` or `Monitor.finalize`.
        steps: A vector of times at which to evaluate it.

    Returns:
        The share of all chains that had stopped by each time, [*grid, len(steps)]. A censored chain
        counts as not stopped.
    """
    _, times, outcome, steps = floats(*stops, steps)
    return ((times[..., None] <= steps) & (outcome[..., None] != 0)).mean(axis=-2)


def mean_stopping_time(stops: Stops) -> MeanTime:
    """The mean stopping time over chains, with a censored chain counted at its length.

    Args:
        stops: From `stopping_times` or `Monitor.finalize`.

    Returns:
        A `MeanTime`, whose `mean` and count of `censored` chains have the grid's shape.
    """
    _, times = floats(stops.steps)
    return MeanTime(times.mean(axis=-1), stops.censored.sum(axis=-1))
