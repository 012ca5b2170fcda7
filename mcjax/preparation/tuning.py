"""Fitting a random walk's proposal to the chains' own covariance."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.special
from jax.flatten_util import ravel_pytree

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.engine import Batch, Cost, Draw, Keep, planned, repeated, take
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import BEST_SCALE, RandomWalk

#: On a Gaussian target, the best walk accepts from 0.44 (d = 1) down to 0.234 of its proposals.
_BEST_RATE, _EXTRA_RATE_IN_ONE_DIMENSION = 0.234, 0.2
#: A round can shrink a proposal up to 17 times, or widen it 47 times (see `_resizing`), so 14
#: rounds mend a scale that is off by many powers of ten, and leave some to fit the shape.
_SCHEDULE = {"rounds": 14, "draws": 32, "thin": 8}
#: The last rounds change only the size, so that the rate is measured with the final shape.
_SIZING_ROUNDS = 2
#: Outside these acceptance rates, a round's draws show the proposal more than the target.
_INFORMATIVE_RATES = (0.05, 0.9)
#: Beyond this dimension only the diagonal is tuned: a step's matrix product would cost more than a
#: typical density, and the 1,024 draws of a default round are under 16 for each dimension.
_MOST_DENSE = 64


class TunedWalk(NamedTuple):
    """The frozen kernel, where the chains ended, and what tuning cost."""

    kernel: RandomWalk
    positions: PyTree
    cost: Cost


def fitted_proposal(points: np.ndarray, *, dense: bool, ridge: float, floor: float) -> np.ndarray:
    """The best walk for a Gaussian with the covariance of points[point, coordinate].

    Args:
        points: Draws from the target, in float64.
        dense: Give a Cholesky factor, and not standard deviations.
        ridge: Added to the correlations' diagonal, to keep every direction open.
        floor: The least standard deviation, as a share of a coordinate's size.
    """
    size = points.shape[1]
    deviations = np.maximum(points.std(axis=0), floor * np.abs(points).mean(axis=0) + 1e-30)
    scales = BEST_SCALE / np.sqrt(size) * deviations
    if not dense:
        return scales
    standard = (points - points.mean(axis=0)) / deviations
    correlation = standard.T @ standard / len(points)
    np.fill_diagonal(correlation, 1 + ridge)
    return scales[:, None] * np.linalg.cholesky(correlation)


def tune_walk(key: jax.Array, walk: Kernel, positions: PyTree, progress: bool | None) -> TunedWalk:
    """Shape the proposal like the chains' pooled covariance, and size it by the acceptance rate."""
    if not isinstance(walk, RandomWalk):
        raise InputError("warm_up=True tunes a kernel made by mcjax.random_walk, and no other.")
    count, first = len(jax.tree.leaves(positions)[0]), take(positions, 0)
    factor = np.asarray(walk.factor(first), jax.dtypes.canonicalize_dtype(float)).astype(np.float64)
    if factor.ndim == 1 and len(factor) <= _MOST_DENSE:
        factor = np.diag(factor)
    batch = Batch(walk.with_factor, (factor, first), count, progress=progress)
    batch.assign(key, repeated(factor, count), positions)
    schedule = planned(key, "tuning", lambda: _SCHEDULE)
    keep = Keep(_flat_position, schedule["draws"])
    # How many times the Gaussian's best size suits this target. It is measured once there is a fit.
    correction, fitted = 1.0, False
    for number in range(schedule["rounds"]):
        stretch = batch.advance(keep.slots, "warm-up", thin=schedule["thin"], reducers=[keep])
        rate = stretch.tally.acceptance_rate or 0.0
        change = _resizing(rate, len(factor))
        factor, correction = factor * change, correction * (change if fitted else 1.0)
        recent = stretch.reduced[0][:, keep.slots // 2 :].reshape(-1, len(factor)).astype(float)
        informative = _INFORMATIVE_RATES[0] < rate < _INFORMATIVE_RATES[1]
        varied = np.all((recent.std(axis=0) > 0) & np.isfinite(recent.std(axis=0)))
        if informative and varied and number < schedule["rounds"] - _SIZING_ROUNDS:
            # With as few draws as dimensions, the fit is all noise and the ridge takes over.
            ridge = 1e-8 + (len(factor) / len(recent)) ** 2
            shape = fitted_proposal(recent, dense=factor.ndim == 2, ridge=ridge, floor=0)
            factor, fitted = correction * shape, True
        batch = batch.retuned(fold_in(key, number), factor)
    frozen = walk.with_factor(np.array(planned(key, "proposal", lambda: factor)))
    return TunedWalk(frozen, batch.own_positions(), batch.cost)


def _flat_position(draw: Draw) -> jax.Array:
    return ravel_pytree(draw.state.inner.position)[0]


def _resizing(rate: float, dimensions: int) -> float:
    """The multiple of a proposal that would bring its acceptance rate to the best one.

    On a Gaussian target, the normal quantile of half the rate is proportional to the size. In few
    dimensions a low rate falls only as a power of the size, so that one gets a further cut.
    """
    best = _BEST_RATE + _EXTRA_RATE_IN_ONE_DIMENSION / dimensions
    change = scipy.special.ndtri(best / 2) / scipy.special.ndtri(np.clip(rate, 1e-9, 0.98) / 2)
    return change * (0.3 if rate < 0.02 else 1.0)
