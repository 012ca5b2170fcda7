"""The iterative gap estimator of Gyori and Paulin, for one chain at a time.

It is kept to reproduce the papers. It looks at single coordinates of a single chain, so it
overstates the gap when the slow direction is oblique or the chain stays in one mode.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import Array
from mcjax.errors import InputError

#: The paper accepts an estimate from a chain of more than this many relaxation times (its step 5).
_ENOUGH_RELAXATIONS = 100


class IterativeGap(NamedTuple):
    """The result of `iterative_gap`. Each array has one entry for each chain.

    Attributes:
        value: The estimated absolute spectral gap.
        lag: η, the lag that gave the estimate, in steps.
        enough: Whether the chain is longer than 100 / value steps. If not, the paper runs 200 /
            value steps and tries again.
    """

    value: Array
    lag: Array
    enough: Array


def gap_at_lag(draws: Array, lag: Array, *, thin: int = 1) -> jax.Array:
    """1 - |autocorrelation|^(1/η) for each coordinate of one chain's draws[draw, coordinate].

    `lag` counts draws, and the draws are `thin` steps apart. A constant coordinate carries no
    information, and gives infinity.
    """
    series = jnp.asarray(draws, jnp.result_type(float)).T
    length = series.shape[1]
    centred = series - series[:, :1]
    centred -= centred.mean(axis=1, keepdims=True)
    variance = (centred**2).mean(axis=1)
    later = jax.lax.dynamic_slice_in_dim(jnp.pad(centred, ((0, 0), (0, length))), lag, length, 1)
    correlation = jnp.abs((centred * later).sum(axis=1)) / (length - lag) / variance
    gap = -jnp.expm1(jnp.log(jnp.minimum(correlation, 1.0)) / (lag * thin))
    return jnp.where(variance > 0, gap, jnp.inf)


def iterative_gap(draws: Array, *, thin: int = 1) -> IterativeGap:
    """Estimate each chain's absolute spectral gap as Gyori and Paulin do.

    This is section 5.1 of "Hypothesis testing for Markov chain Monte Carlo", with the lag (5.2)
    rounded up. It assumes a stationary, reversible chain whose slowest direction is a coordinate,
    and overstates the gap otherwise. For anything but reproducing the paper, use
    `mcjax.spectral_gap`. It works under `jit` and `vmap`.

    Args:
        draws: Draws after the burn-in, [chain, draw] or [chain, draw, coordinate].
        thin: The steps between draws. The gap is for one step.

    Returns:
        An `IterativeGap`, with each chain's `value`, `lag` and `enough`. A chain that never moves
        has the value 0.

    Raises:
        InputError: `draws` has another shape, or fewer than 4 draws a chain.
    """
    draws = jnp.asarray(draws)
    draws = draws[..., None] if draws.ndim == 2 else draws
    if draws.ndim != 3 or draws.shape[1] < 4:
        raise InputError(f"draws must be [chain, draw(, coordinate)] with 4 draws: {draws.shape}.")
    return _all_chains(draws, thin)


@functools.partial(jax.jit, static_argnums=1)
def _all_chains(draws: jax.Array, thin: int) -> IterativeGap:
    steps = float(draws.shape[1] * thin)

    def one_chain(chain: jax.Array) -> IterativeGap:
        def estimate(lag: Array) -> jax.Array:
            gap = gap_at_lag(chain, lag, thin=thin).min()
            return jnp.where(jnp.isfinite(gap), gap, 0.0)

        def improve(state: tuple[Any, ...]) -> tuple[Any, ...]:
            gap, lag, _ = state
            wanted = jnp.log(steps * gap) / (-4 * jnp.log1p(-gap))
            longer = jnp.clip(jnp.ceil(jnp.nan_to_num(wanted) / thin), 1, len(chain) // 2)
            longer = longer.astype(jnp.int32)
            better = (lower := estimate(longer)) < gap
            return jnp.where(better, lower, gap), jnp.where(better, longer, lag), better

        first = (estimate(1), jnp.int32(1), jnp.array(True))
        gap, lag, _ = jax.lax.while_loop(lambda state: state[2], improve, first)
        return IterativeGap(gap, lag * thin, steps * gap > _ENOUGH_RELAXATIONS)

    return jax.lax.map(one_chain, draws)
