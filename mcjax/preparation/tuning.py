"""Tuning a random walk's proposal on the whole batch, and then freezing it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.flatten_util import ravel_pytree

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.engine.chains import Chains
from mcjax.engine.reducers import Draw, Keep
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import RandomWalk, WalkState

_ROUNDS, _DRAWS, _THIN = 14, 32, 8
#: Beyond this dimension only the proposal's diagonal is tuned.
_MOST_DENSE = 64


class _Tunable(NamedTuple):
    """A state that carries its proposal, so that a new proposal needs no new compilation."""

    position: PyTree
    logdensity: jax.Array
    value: jax.Array | None
    factor: jax.Array


class WarmUp(NamedTuple):
    """The frozen kernel, where the chains ended, and the steps that all of them made."""

    kernel: Kernel
    positions: PyTree
    steps: int


def _flat_position(draw: Draw) -> jax.Array:
    return ravel_pytree(draw.position)[0]


def warm_up(key: jax.Array, kernel: Any, start: Any, count: int, progress: bool | None) -> WarmUp:
    """Shape the proposal like the chains' pooled covariance, and size it by the acceptance rate."""
    if not isinstance(kernel, RandomWalk):
        raise InputError("warm_up=True tunes a kernel made by mcjax.random_walk, and no other.")

    def init(position: PyTree) -> _Tunable:
        state = kernel.init(position)
        factor = jnp.asarray(kernel.factor(state.position), float)
        dense = factor.ndim == 1 and len(factor) <= _MOST_DENSE
        return _Tunable(**state._asdict(), factor=jnp.diag(factor) if dense else factor)

    def step(key: jax.Array, state: _Tunable) -> tuple[_Tunable, Any]:
        after, info = kernel.step_with(key, WalkState(*state[:3]), state.factor)
        return _Tunable(**after._asdict(), factor=state.factor), info

    chains = Chains(key, Kernel(init, step), start, None, count, progress=progress)
    factor = chains.states().factor[0].astype(np.float64)
    size, shaped = 2.38 / np.sqrt(len(factor)), False
    target = 0.234 + 0.2 / len(factor)
    for number in range(_ROUNDS):
        keep = Keep(_flat_position, _DRAWS)
        tally, (draws,), _ = chains.advance(_DRAWS, "warm-up", thin=_THIN, reducers=[keep])
        rate = np.clip(tally.acceptance_rate or 0.0, 1e-9, 0.98)
        # On a Gaussian target, the normal quantile of half the rate is proportional to the size.
        change = scipy.special.ndtri(target / 2) / scipy.special.ndtri(rate / 2)
        change = change * (0.3 if rate < 0.02 else 1.0)
        factor, size = factor * change, size * (change if shaped else 1.0)
        reshaping = 0.05 < rate < 0.9 and number < _ROUNDS - 2
        if reshaping and (root := _covariance_root(draws, factor.ndim)) is not None:
            factor, shaped = size * root, True
        states = chains.states()
        shared = np.broadcast_to(factor.astype(states.factor.dtype), states.factor.shape)
        chains = chains.branch(fold_in(key, number), states._replace(factor=shared))
    frozen = dataclasses.replace(
        kernel,
        step=lambda key, state: kernel.step_with(key, state, factor),
        adjoint=None,
        factor=lambda _: factor,
    )
    return WarmUp(frozen, chains.positions(), _ROUNDS * _DRAWS * _THIN * count)


def _covariance_root(draws: np.ndarray, dimensions: int) -> np.ndarray | None:
    """The standard deviations, or the Cholesky factor, of the later half of the draws."""
    recent = draws[:, _DRAWS // 2 :].reshape(-1, draws.shape[2]).astype(np.float64)
    spread = recent.std(axis=0)
    if not np.all((spread > 0) & np.isfinite(spread)):
        return None
    if dimensions == 1:
        return spread
    correlation = np.atleast_2d(np.corrcoef(recent, rowvar=False))
    ridge = 1e-8 + (len(spread) / len(recent)) ** 2
    return spread[:, None] * np.linalg.cholesky(correlation + ridge * np.eye(len(spread)))
