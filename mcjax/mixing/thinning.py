"""How often to evaluate a costly f: Gyori and Paulin's section 4.1, after Geyer."""

from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.common import validate
from mcjax.common.arrays import Array
from mcjax.errors import InputError
from mcjax.mixing.domains import FINITE_SIZE, checked
from mcjax.mixing.variances import centred_values


class Thinning(NamedTuple):
    """The result of `best_thinning`.

    Attributes:
        thin: The best number of steps between evaluations of f.
        speedup: How many times less work that needs than evaluating f at every step.
    """

    thin: Array
    speedup: Array


def best_thinning(values: Array, *, cost: Array, most: int = 1000) -> Thinning:
    """The spacing m that minimises variance times cost, σ_m² (cost + m).

    Here σ_m² is the asymptotic variance of every m-th value. Autocovariances count up to the first
    pair of lags whose sum is not positive, Geyer's rule for reversible chains. The choice affects
    efficiency only: any spacing gives a valid estimate.

    Args:
        values: f at every step of a pilot run, [chain, draw] or [draw].
        cost: The time of one evaluation of f, in units of one step's time.
        most: The widest spacing to consider. It is also at most half a chain.

    Returns:
        A `Thinning`, with the spacing `thin` and its `speedup`.
    """
    most = validate.count("most", most)
    xp, centred, _ = centred_values(values)
    _, cost = checked(cost=(cost, FINITE_SIZE))
    if cost.ndim:
        raise InputError(f"cost must be one number, not an array of shape {cost.shape}.")
    covariances = _initial_covariances(xp, centred)
    spacings = np.arange(1, min(most, max(1, centred.shape[1] // 2)) + 1)
    variances = covariances[0] + 2 * _sums_of_multiples(xp, covariances, spacings)
    # Noise can take an antithetic chain's sum below zero; a constant's is zero at every spacing.
    floor = xp.where(covariances[0] > 0, covariances[0] / centred.size, 1)
    work = (cost + spacings) * xp.maximum(variances, floor)
    return Thinning(work.argmin() + 1, work[0] / work.min())


def _initial_covariances(xp: Any, centred: Array) -> Array:
    draws = centred.shape[1]
    length, pairs = 1 << (3 * draws // 2).bit_length(), max(1, draws // 4)
    power = (xp.abs(xp.fft.rfft(centred, length)) ** 2).mean(axis=0)
    covariances = xp.fft.irfft(power, length)[: 2 * pairs] / draws
    ended = xp.cumsum(covariances[::2] + covariances[1::2] <= 0) > 0
    return xp.where(xp.repeat(ended & (xp.arange(pairs) > 0), 2), 0, covariances)


def _sums_of_multiples(xp: Any, covariances: Array, spacings: np.ndarray) -> Array:
    """For each m, the sum over lags m, 2m, ...: n log n terms in all."""
    if xp is np:
        return np.array([covariances[m::m].sum() for m in spacings])
    # Spacings within a factor of two share one table of lags, so little of it is padding.
    sums = []
    for level in range(len(spacings).bit_length()):
        group = xp.asarray(spacings[2**level - 1 : 2 ** (level + 1) - 1])
        lags = group[:, None] * jax.lax.iota(group.dtype, (len(covariances) >> level) + 1)[1:]
        sums.append(covariances.at[lags].get(mode="fill", fill_value=0).sum(axis=1))
    return xp.concatenate(sums)
