"""The shape of a tail, which says whether a variance exists."""

from typing import NamedTuple

import numpy as np
import scipy.special

#: A tail with fewer distinct values than this is not fitted.
_FEWEST_VALUES = 20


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
    fits = (_fitted(tail[tail > 0]) for tail in tails if len(np.unique(tail)) >= _FEWEST_VALUES)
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
