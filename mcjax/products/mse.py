"""Bounds on bias and mean-square error (Niemiro and Pokarowski, sections 3 and 4).

They hold for any irreducible finite chain, reversible or not. `singular_value` is λ, the second
largest singular value of P, and `relaxation` is ρ = 1/(1 - λ). `distance` is χ, the chi-squared
distance from stationarity of the first state that is averaged. Each formula gives float64 for
NumPy arguments, and works under `jit` and `vmap`.
"""

from typing import Any

import numpy as np

from mcjax.common.arrays import Array, floats
from mcjax.errors import InputError
from mcjax.mixing import exact


def second_singular_value(matrix: Any) -> float:
    """λ for a transition matrix: the norm of P on functions of stationary mean zero."""
    matrix = exact.transition_matrix(matrix)
    if not exact.is_irreducible(matrix):
        raise InputError("The chain is not irreducible: some state cannot reach another.")
    operator = exact.centred_operator(matrix, exact.stationary_law(matrix))
    return min(1.0, float(np.linalg.norm(operator, 2)))


def product_mse(bias: Array, mse: Array) -> Array:
    """The exact relative MSE of a product of independent estimates (Lemma 3.2).

    The factors' relative biases and relative MSEs lie along the last axis.
    """
    xp, bias, mse = floats(bias, mse)
    excess = lambda terms: xp.expm1(xp.log1p(terms).sum(axis=-1))
    return excess(mse + 2 * bias) - 2 * excess(bias)


def product_mse_bound(total: Array) -> Array:
    """A bound on the relative MSE of a product of k independent estimates (Proposition 3.1).

    Each has a relative MSE of at most total/k, and a relative bias of at most total/(2k).
    """
    xp, total = floats(total)
    return total + 9 / 4 * total**2 * xp.exp(2 * total)


def distance_bound(steps: Array, relaxation: Array, log_start_probability: Array) -> Array:
    """A bound on χ after some steps from a state of this stationary probability (Corollary 4.5)."""
    xp, steps, relaxation, log_start = floats(steps, relaxation, log_start_probability)
    return xp.exp(-steps / relaxation - log_start / 2)


def bias_bound(steps: Array, singular_value: Array, deviation: Array, distance: Array) -> Array:
    """A bound on |E f(X_t) - μ| after t steps (Theorem 4.1). `deviation` is σ."""
    _, steps, value, deviation, distance = floats(steps, singular_value, deviation, distance)
    return value**steps * deviation * distance


def mse_remainder(
    steps: Array, singular_value: Array, deviation: Array, reach: Array, distance: Array
) -> Array:
    """A bound on |MSE - τ²/n| for an average of n steps (Theorem 4.2). `reach` is max |f - μ|."""
    _, steps, value, deviation, reach, distance = floats(
        steps, singular_value, deviation, reach, distance
    )
    terms = 2 * value * deviation**2 + (1 + value) * reach * deviation * distance
    return terms / (steps * (1 - value)) ** 2


def mse_bound(
    steps: Array, singular_value: Array, deviation: Array, reach: Array, distance: Array
) -> Array:
    """A bound on the MSE of an average of n steps (Corollary 4.2). `reach` is max |f - μ|."""
    _, steps, value, deviation = floats(steps, singular_value, deviation)
    leading = deviation**2 * (1 + value) / ((1 - value) * steps)
    return leading + mse_remainder(steps, value, deviation, reach, distance)


def relative_bias_bound(steps: Array, relaxation: Array, bound: Array, distance: Array) -> Array:
    """A bound on the relative bias of an average, if 0 ≤ f ≤ bound · μ (Corollary 4.3)."""
    xp, steps, relaxation, bound, distance = floats(steps, relaxation, bound, distance)
    return relaxation * xp.sqrt(bound) * distance / steps


def relative_mse_bound(steps: Array, relaxation: Array, bound: Array, distance: Array) -> Array:
    """A bound on the relative MSE of an average, if 0 ≤ f ≤ bound · μ (Corollary 4.4).

    With ``distance=sqrt(bound)``, this and `relative_bias_bound` give Corollary 4.6.
    """
    _, steps, relaxation, bound = floats(steps, relaxation, bound)
    bias = relative_bias_bound(steps, relaxation, bound, distance)
    return 2 * relaxation * bound / steps * (1 + relaxation / steps + bias)
