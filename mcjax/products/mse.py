"""Bounds on the bias and mean-square error (MSE) of averages along a chain, and of their products.

These are sections 3 and 4 of Niemiro and Pokarowski, "Fixed precision MCMC estimation by median of
products of averages". They hold for any irreducible finite chain with λ < 1, reversible or not.
Each formula gives float64 for NumPy arguments, and works under `jit` and `vmap`. With μ the
stationary mean of f, these arguments mean the same throughout:

    singular_value: λ, the second largest singular value of the transition matrix P.
    relaxation: ρ = 1/(1 - λ).
    deviation: σ, the stationary standard deviation of f.
    reach: The largest value of |f - μ|.
    bound: B, such that 0 ≤ f ≤ B μ.
    distance: χ, the chi-squared distance from stationarity of the first state that is averaged.
"""

from typing import Any

import numpy as np

from mcjax.common.arrays import Array, floats
from mcjax.errors import InputError
from mcjax.mixing import exact


def second_singular_value(matrix: Any) -> float:
    """The norm of a transition matrix on functions of stationary mean zero.

    Args:
        matrix: P, whose rows sum to 1.

    Returns:
        λ, between 0 and 1.

    Raises:
        InputError: The matrix is not stochastic, or the chain is not irreducible.
    """
    matrix = exact.transition_matrix(matrix)
    if not exact.is_irreducible(matrix):
        raise InputError("The chain is not irreducible: some state cannot reach another.")
    operator = exact.centred_operator(matrix, exact.log_stationary_distribution(matrix))
    return min(1.0, float(np.linalg.norm(operator, 2)))


def product_mse(bias: Array, mse: Array) -> Array:
    """The exact relative MSE of a product of independent estimates (Lemma 3.2).

    Args:
        bias, mse: Each factor's relative bias and relative MSE, [..., factor].

    Returns:
        E (product / θ - 1)², where θ is the product of the true values.
    """
    xp, bias, mse = floats(bias, mse)
    excess = lambda terms: xp.expm1(xp.log1p(terms).sum(axis=-1))
    return excess(mse + 2 * bias) - 2 * excess(bias)


def product_mse_bound(total: Array) -> Array:
    """Bound the relative MSE of a product of k independent estimates (Proposition 3.1).

    Args:
        total: D. Each estimate is assumed to have a relative MSE of at most D/k, and a relative
            bias of at most D/(2k) in size.

    Returns:
        The bound D + (9/4) D² exp(2D).
    """
    xp, total = floats(total)
    return total + 9 / 4 * total**2 * xp.exp(2 * total)


def distance_bound(steps: Array, relaxation: Array, log_start_probability: Array) -> Array:
    """Bound the distance from stationarity after a burn-in from one state (Corollary 4.5).

    Args:
        steps: t, the length of the burn-in.
        relaxation: ρ.
        log_start_probability: A lower bound on the log stationary probability of that state.

    Returns:
        A bound on χ after t steps, which the other bounds take as `distance`.
    """
    xp, steps, relaxation, log_start = floats(steps, relaxation, log_start_probability)
    return xp.exp(-steps / relaxation - log_start / 2)


def bias_bound(steps: Array, singular_value: Array, deviation: Array, distance: Array) -> Array:
    """Bound the bias of f at a single step (Theorem 4.1).

    Args:
        steps: t, the number of steps made.
        singular_value, deviation: λ and σ.
        distance: χ at step 0.

    Returns:
        A bound on |E f(X_t) - μ|.
    """
    _, steps, value, deviation, distance = floats(steps, singular_value, deviation, distance)
    return value**steps * deviation * distance


def mse_remainder(
    steps: Array, singular_value: Array, deviation: Array, reach: Array, distance: Array
) -> Array:
    """Bound how far an average's MSE is from its limiting form (Theorem 4.2).

    Args:
        steps: n, the number of steps averaged.
        singular_value, deviation, reach, distance: See `mcjax.products.mse`.

    Returns:
        A bound on |MSE - τ²/n|, where τ² is the asymptotic variance.
    """
    _, steps, value, deviation, reach, distance = floats(
        steps, singular_value, deviation, reach, distance
    )
    terms = 2 * value * deviation**2 + (1 + value) * reach * deviation * distance
    return terms / (steps * (1 - value)) ** 2


def mse_bound(
    steps: Array, singular_value: Array, deviation: Array, reach: Array, distance: Array
) -> Array:
    """Bound the MSE of an average (Corollary 4.2).

    Args:
        steps: n, the number of steps averaged.
        singular_value, deviation, reach, distance: See `mcjax.products.mse`.

    Returns:
        A bound on E (average - μ)².
    """
    _, steps, value, deviation = floats(steps, singular_value, deviation)
    leading = deviation**2 * (1 + value) / ((1 - value) * steps)
    return leading + mse_remainder(steps, value, deviation, reach, distance)


def relative_bias_bound(steps: Array, relaxation: Array, bound: Array, distance: Array) -> Array:
    """Bound the relative bias of an average, assuming that 0 ≤ f ≤ B μ (Corollary 4.3).

    Args:
        steps: n, the number of steps averaged.
        relaxation, bound, distance: See `mcjax.products.mse`.

    Returns:
        A bound on |E average - μ| / μ.
    """
    xp, steps, relaxation, bound, distance = floats(steps, relaxation, bound, distance)
    return relaxation * xp.sqrt(bound) * distance / steps


def relative_mse_bound(steps: Array, relaxation: Array, bound: Array, distance: Array) -> Array:
    """Bound the relative MSE of an average, assuming that 0 ≤ f ≤ B μ (Corollary 4.4).

    With ``distance=sqrt(bound)``, this and `relative_bias_bound` give Corollary 4.6.

    Args:
        steps: n, the number of steps averaged.
        relaxation, bound, distance: See `mcjax.products.mse`.

    Returns:
        A bound on E (average - μ)² / μ².
    """
    _, steps, relaxation, bound = floats(steps, relaxation, bound)
    bias = relative_bias_bound(steps, relaxation, bound, distance)
    return 2 * relaxation * bound / steps * (1 + relaxation / steps + bias)
