"""Logistic regression of O-ring failure on launch temperature, before the Challenger accident.

This is section 5.1 of Gyori and Paulin, "Non-asymptotic confidence intervals for MCMC in practice".
The position is (α, β), and failure at x °F has log odds α + βx. The prior is flat in β and
exponential in e^α.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from mcjax.common.arrays import Array, floats
from mcjax.common.randomness import uniforms
from mcjax.kernels.metropolis import RandomWalk, random_walk

# Dalal, Fowlkes and Hoadley (1989), as tabulated by Robert and Casella.
_FAILED = (53, 57, 58, 63, 70, 70, 75)
_SOUND = (66, 67, 67, 67, 68, 69, 70, 70, 72, 73, 75, 76, 76, 78, 79, 81)
TEMPERATURES = np.array(_FAILED + _SOUND, float)
FAILURES = np.array([1.0] * len(_FAILED) + [0.0] * len(_SOUND))
#: The temperatures at which `f` gives the probability of failure.
FORECASTS = np.array([30.0, 65.0, 95.0])
SCALE = np.sqrt([4, 1e-3])


def _maximum_likelihood() -> np.ndarray:
    """Newton's method in float64, since the prior needs all the digits of α."""
    design, estimate = np.stack([np.ones_like(TEMPERATURES), TEMPERATURES]), np.zeros(2)
    for _ in range(12):
        p = expit(estimate @ design)
        estimate += np.linalg.solve(design * p * (1 - p) @ design.T, design @ (FAILURES - p))
    return estimate


MLE = _maximum_likelihood()
#: b, the prior mean of e^α, which puts the prior mean of α at its estimate.
PRIOR_MEAN = float(np.exp(MLE[0] + np.euler_gamma))
#: The box on which chains start.
START_BOX = (MLE - 0.2, MLE + 0.2)


def logdensity(position: Array) -> Array:
    """The log posterior at `position` = (α, β), up to a constant. Further axes are a batch."""
    xp, position = floats(position)
    alpha, beta = position
    total = (len(_FAILED) + 1) * alpha + sum(_FAILED) * beta - xp.exp(alpha) * (1 / PRIOR_MEAN)
    # One logarithm serves all launches. Each factor is at most 2, so nothing overflows.
    product = 1.0
    for temperature in sorted(set(_FAILED + _SOUND)):
        launches, odds = (_FAILED + _SOUND).count(temperature), alpha + temperature * beta
        total -= launches * xp.maximum(odds, 0)
        product *= (1 + xp.exp(-xp.abs(odds))) ** launches
    return total - xp.log(product)


def kernel() -> RandomWalk:
    """The paper's random walk on the posterior, with normal proposals of deviations `SCALE`."""
    return random_walk(logdensity, SCALE)


def start(key: jax.Array) -> jax.Array:
    """A position drawn uniformly from `START_BOX` with `key`."""
    low, high = START_BOX
    return low + (high - low) * jnp.stack(uniforms(key, 2))


def f(position: Array, temperature: Array = FORECASTS) -> jax.Array:
    """The probability of O-ring failure.

    Args:
        position: (α, β).
        temperature: In °F, a number or an array. The default is the three `FORECASTS`.

    Returns:
        The probability at each temperature.
    """
    return jax.nn.sigmoid(position[0] + position[1] * temperature)


def quadrature() -> dict[str, np.ndarray]:
    """Posterior moments, by Gauss-Legendre quadrature in float64.

    Returns:
        A dict. "position" is the mean of (α, β), "mean" and "variance" are those of `f` at the
        `FORECASTS`, and "start_probability" is the posterior probability of `START_BOX`.
    """
    nodes, along_one_axis = np.polynomial.legendre.leggauss(200)
    weights = np.outer(along_one_axis, along_one_axis)
    # α and β lie along a thin ridge, so integrate over α and the log odds at 70 °F.
    alpha, odds = np.meshgrid(5 + 15 * nodes, -1 + 7 * nodes)
    grid = np.stack([alpha, (odds - alpha) / 70])
    mass = weights * np.exp(logdensity(grid)) * (15 * 7 / 70)
    box = np.stack(np.meshgrid(*(MLE[:, None] + 0.2 * nodes)))
    values = expit(grid[0] + grid[1] * FORECASTS[:, None, None])
    expect = lambda quantity: (quantity * mass).sum(axis=(1, 2)) / mass.sum()
    return {
        "position": expect(grid),
        "mean": expect(values),
        "variance": expect((values - expect(values)[:, None, None]) ** 2),
        "start_probability": (weights * np.exp(logdensity(box))).sum() * 0.2**2 / mass.sum(),
    }
