"""Exact spectral quantities of a finite chain, in float64, from its transition matrix."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from mcjax.errors import InputError

#: A limit on cost: the dense linear algebra here grows as the cube of the number of states.
MAX_STATES = 2048
#: Eigenvalues within this distance of the unit circle cannot be told from it in float64.
_RESOLUTION = 1e-13
#: Rows written in float32, or to six decimals, sum to 1 within about this. They are then rescaled.
_ROW_SUM_TOLERANCE = 1e-5


def transition_matrix(matrix: Any) -> np.ndarray:
    """Check that a matrix is stochastic, and return it with exact row sums."""
    try:
        result = np.array(matrix, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError("The transition matrix must be a square array of numbers.") from None
    if result.ndim != 2 or result.shape[0] != result.shape[1]:
        raise InputError(f"The transition matrix must be square, not of shape {result.shape}.")
    if not 2 <= len(result) <= MAX_STATES:
        raise InputError(f"A finite chain has 2 to {MAX_STATES} states, not {len(result)}.")
    result[(result < 0) & (result > -1e-12)] = 0  # As 1 - p - q can round.
    if not np.all(result >= 0):
        row, column = np.argwhere(~(result >= 0))[0]
        raise InputError(f"Transition probability [{row}, {column}] is {result[row, column]}.")
    sums = result.sum(axis=1)
    if (off := np.abs(sums - 1)).max() > _ROW_SUM_TOLERANCE:
        hint = " Its columns do: transpose it." if np.allclose(result.sum(axis=0), 1) else ""
        raise InputError(
            f"Row {off.argmax()} of the transition matrix sums to {sums[off.argmax()]:g}; "
            f"every row must sum to 1.{hint}"
        )
    return result / sums[:, None]


def is_irreducible(matrix: np.ndarray) -> bool:
    """Whether every state can reach every other."""
    return connected_components(matrix > 0, connection="strong")[0] == 1


def log_stationary_distribution(matrix: np.ndarray) -> np.ndarray:
    """The log stationary distribution of an irreducible chain, accurate in its least entries.

    This is the elimination of Grassmann, Taksar and Heyman, which never subtracts. The far end of a
    long queue is too unlikely for float64, hence the logarithms.
    """
    work = matrix.copy()
    for last in range(len(work) - 1, 0, -1):
        work[:last, last] /= work[last, :last].sum()
        work[:last, :last] += np.outer(work[:last, last], work[last, :last])
    log_pi, log_work = np.zeros(len(work)), _log(work)
    for state in range(1, len(work)):
        log_pi[state] = np.logaddexp.reduce(log_pi[:state] + log_work[:state, state])
    return log_pi - np.logaddexp.reduce(log_pi)


def stationary_distribution(matrix: np.ndarray) -> np.ndarray:
    """The stationary distribution of an irreducible chain."""
    return np.exp(log_stationary_distribution(matrix))


def long_run_distribution(matrix: np.ndarray) -> np.ndarray:
    """The share of time that any chain, started uniformly, spends in each state."""
    power = (matrix + np.eye(len(matrix))) / 2
    # 2^60 lazy steps are far more than the relaxation time of any gap above `_RESOLUTION`.
    for _ in range(60):
        power = power @ power
        power /= power.sum(axis=1, keepdims=True)
    return power.mean(axis=0)


def time_reversal(matrix: np.ndarray, log_pi: np.ndarray) -> np.ndarray:
    """The transition matrix of the adjoint chain."""
    return np.exp(_log(matrix.T) + log_pi - log_pi[:, None])


def _orthonormal(matrix: np.ndarray, log_pi: np.ndarray) -> np.ndarray:
    """P, in a basis that is orthonormal under the stationary distribution."""
    return np.exp(_log(matrix) + (log_pi[:, None] - log_pi) / 2)


def centred_operator(matrix: np.ndarray, log_pi: np.ndarray) -> np.ndarray:
    """P minus its stationary part, in a basis that is orthonormal under π."""
    return _orthonormal(matrix, log_pi) - np.exp((log_pi[:, None] + log_pi) / 2)


def reversible_gap(matrix: np.ndarray, log_pi: np.ndarray) -> float:
    """One minus the second largest eigenvalue of a reversible chain. It can exceed 1."""
    return _resolved(1 - np.linalg.eigvalsh(_orthonormal(matrix, log_pi))[-2])


def absolute_gap(matrix: np.ndarray, log_pi: np.ndarray) -> float:
    """One minus the second largest modulus of an eigenvalue."""
    return _resolved(1 - np.abs(np.linalg.eigvals(centred_operator(matrix, log_pi))).max())


def pseudo_gap(matrix: np.ndarray, log_pi: np.ndarray) -> float:
    """The maximum over k of gap((P*)^k P^k) / k (Paulin's pseudo spectral gap).

    Every k up to 64 is tried, then doublings. If the maximum lies between two of those the
    result is a lower bound, which keeps every bound valid.
    """
    operator = centred_operator(matrix, log_pi)
    power, k, best = operator, 1, 0.0
    while k * best < 1 and k < 2**40:
        best = max(best, _resolved(1 - np.linalg.norm(power, 2) ** 2, k) / k)
        power, k = (power @ operator, k + 1) if k < 64 else (power @ power, 2 * k)
    return best


def asymptotic_variance(matrix: np.ndarray, pi: np.ndarray, values: np.ndarray) -> float:
    """The limit of n times the variance of the mean of f over n steps."""
    centred = values - pi @ values
    solution = np.linalg.solve(np.eye(len(pi)) - matrix + pi, centred)
    return max(0.0, float(pi @ (centred * (2 * solution - centred))))


def _log(array: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(array)


def _resolved(gap: float, products: int = 1) -> float:
    return float(gap) if gap > _RESOLUTION * products else 0.0
