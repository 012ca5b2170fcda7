"""Heavy tails: whether a variance exists, and how much of a tail the chains have yet to reach."""

from typing import NamedTuple

import numpy as np
import scipy.special

#: A tail with fewer distinct values than this is not fitted.
_FEWEST_VALUES = 20
#: A tail is heavy if it is explored to this many times the distance that holds 80% of the draws. A
#: normal one is explored to under 3 times that, and an exponential one to about 6.
_HEAVY_REACH = 8
#: Chains that have not had time to go far are under the true law there. On Cauchy targets they
#: showed about half of the probability beyond their frontier.
_UNSEEN_FACTOR = 2


class TailShape(NamedTuple):
    """The shape k of a generalised Pareto tail. Moments exist only below the order 1 / k."""

    shape: float
    error: float


def tail_shape(values: np.ndarray) -> TailShape | None:
    """Fit the heavier tail of some nearly independent values, or None if neither can be fitted.

    A tail is the 3 √n most extreme values, as in Vehtari et al., "Pareto smoothed importance
    sampling".
    """
    ordered = np.sort(values, axis=None).astype(np.float64)
    size = int(min(3 * np.sqrt(len(ordered)), len(ordered) / 5))
    tails = (ordered[-size:] - ordered[-size - 1], (ordered[size] - ordered[:size])[::-1])
    distinct = lambda tail: 1 + np.count_nonzero(tail[1:] != tail[:-1])
    fits = (_fitted(tail[tail > 0]) for tail in tails if distinct(tail) >= _FEWEST_VALUES)
    return max(fits, default=None)


def _fitted(excesses: np.ndarray) -> TailShape:
    """Zhang and Stephens (2009): the likelihood-weighted mean of θ = -k / σ over a grid."""
    count = len(excesses)
    points = 30 + int(np.sqrt(count))
    spacing = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    thetas = 1 / excesses[-1] + spacing / (3 * excesses[count // 4])
    thetas = thetas[thetas != 0]
    shapes = np.log1p(-thetas[:, None] * excesses).mean(axis=1)
    weights = scipy.special.softmax(count * (np.log(-thetas / shapes) - shapes - 1))
    shape = float(np.log1p(-(weights @ thetas) * excesses).mean())
    return TailShape(shape, (1 + max(shape, 0)) / np.sqrt(count))


class Frontier(NamedTuple):
    """The part of a heavy tail that few chains reach, and that they are slow to come back from."""

    mass: float
    feature: int
    #: The distance from the median at which it begins.
    distance: float


def frontier(features: np.ndarray) -> Frontier | None:
    """The largest such part in features[chain, draw, feature], or None if no tail is heavy.

    A random walk on a heavy-tailed target has no gap, and never waits: it diffuses ever further
    out. What a quarter of the chains have reached counts as explored. Beyond that, a draw counts
    only if the one before it was there too, which independent draws hardly ever are.
    """
    distances = np.abs(features - np.median(features[:, ::8], axis=(0, 1)))
    reach = np.quantile(distances.max(axis=1), 0.75, axis=0)
    bulk = np.quantile(distances[:, ::8], 0.8, axis=(0, 1))
    beyond = (distances > reach) & (reach > _HEAVY_REACH * bulk) & (bulk > 0)
    shares = (beyond[:, 1:] & beyond[:, :-1]).mean(axis=(0, 1))
    j = int(shares.argmax())
    return Frontier(_UNSEEN_FACTOR * float(shares[j]), j, float(reach[j])) if shares[j] else None
