"""A mixture of t distributions in a box, each of which may take some coordinates as normal scores.

A coordinate that the data leave open is flat up to its bounds, where any t distribution is far too
low. Its *normal score*, the normal quantile of its place between the bounds, is standard normal.
But that map bends a ridge which is straight. So each component chooses for each coordinate.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from mcjax.common.arrays import Array, floats
from mcjax.fitting.limits import Limits
from mcjax.fitting.mixture_fit import Mixture

#: Each component's degrees of freedom. With more, the bend of a thin ridge is far out in a tail.
FREEDOM = 4
#: Scores are taken on a range that is wider by this share at each end, so that none is infinite.
_MARGIN = 0.002


class Components(NamedTuple):
    """As a `Mixture`, with each mean and factor in the component's own coordinates."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray
    #: Whether it takes each coordinate as its normal score.
    scored: np.ndarray

    @classmethod
    def of(cls, mixture: Mixture) -> "Components":
        """With no scores."""
        return cls(*mixture, np.zeros(mixture.means.shape, bool))

    def only(self, chosen: np.ndarray) -> "Components":
        """Some of them."""
        return Components(*(array[chosen] for array in self))

    def plus(self, other: "Components", share: float) -> "Components":
        """These and those, which get this share of the weight."""
        both = Components(*map(np.concatenate, zip(self, other, strict=True)))
        own, theirs = (each.weights / each.weights.sum() for each in (self, other))
        return both._replace(weights=np.append((1 - share) * own, share * theirs))

    def log_volumes(self) -> np.ndarray:
        """The log determinant of each factor."""
        return Mixture(*self[:3]).log_volumes()


def ends_of(limits: Limits) -> tuple[np.ndarray, np.ndarray]:
    """The start and the length of each coordinate's range for scores. An infinite one has none."""
    is_finite = np.isfinite(limits.high - limits.low)
    low, ranges = (
        np.where(is_finite, limits.low, 0),
        np.where(is_finite, limits.high - limits.low, 1),
    )
    return low - _MARGIN * ranges, (1 + 2 * _MARGIN) * ranges


def scores_of(points: Array, limits: Limits) -> tuple[Array, Array]:
    """The coordinates' normal scores, and the logarithms of their slopes. NumPy stays NumPy."""
    (xp, points), (low, ranges) = floats(points), ends_of(limits)
    special = scipy.special if xp is np else jax.scipy.special
    scores = special.ndtri(xp.clip((points - low) / ranges, _MARGIN / 2, 1 - _MARGIN / 2))
    return scores, scores**2 / 2 + math.log(2 * math.pi) / 2 - np.log(ranges)
