"""A change of variables that makes a posterior nearly a standard normal, from draws and gradients.

It minimises the Fisher divergence, as nutpie's does (Seyboldt, Carlson and Carpenter,
"Preconditioning Hamiltonian Monte Carlo by minimizing Fisher divergence"). For a normal posterior
it is exact from a few more points than dimensions, wherever they lie, so it works long before the
chains have mixed.
"""

from typing import NamedTuple

import numpy as np

from mcjax.common.arrays import Array

#: The most directions that get a scale of their own. Each costs a leapfrog step 8 d operations.
MOST_DIRECTIONS = 64
#: In more dimensions than this, they are sought among those in which the draws, or the gradients,
#: vary most. This many of each are found, in so many steps of the power method.
_MOST_DENSE, _SOUGHT, _POWER_STEPS = 128, 48, 3
#: A direction keeps the diagonal's scale if its variance is within this factor of that.
_NEAR_ENOUGH = 1.5
#: A number counts as at most this many robust standard deviations, so that no outlier decides.
_FARTHEST = 8


class Metric(NamedTuple):
    """The matrix A = diag(scales) (I + U diag(stretches) Uᵀ). The inverse mass matrix is A Aᵀ."""

    scales: Array
    #: U, [coordinate, direction].
    directions: Array
    stretches: Array

    @classmethod
    def diagonal(cls, scales: np.ndarray) -> "Metric":
        """It has the shapes of any other."""
        rank = min(len(scales), MOST_DIRECTIONS)
        return cls(scales, np.zeros((len(scales), rank)), np.zeros(rank))

    def _stretched(self, vectors: Array) -> Array:
        return vectors + (vectors @ self.directions * self.stretches) @ self.directions.T

    def velocity(self, momentum: Array) -> Array:
        """A times each vector on the last axis."""
        return self.scales * self._stretched(momentum)

    def force(self, gradient: Array) -> Array:
        """Aᵀ times each."""
        return self._stretched(self.scales * gradient)

    def whitened(self, offsets: Array) -> Array:
        """A⁻¹ times each."""
        inverse = self._replace(stretches=1 / (1 + self.stretches) - 1)
        return inverse._stretched(offsets / self.scales)


def fitted_metric(points: np.ndarray, gradients: np.ndarray) -> Metric:
    """From finite draws [draw, coordinate], and the log density's gradients there, in float64."""
    (points, spreads), (gradients, slopes) = _centred(points), _centred(gradients)
    # Along a straight slope, the draws alone give the scale. With no spread, neither does.
    scales = np.sqrt(spreads / np.where(slopes > 0, slopes, 1 / np.maximum(spreads, 1e-30)))
    plain = Metric.diagonal(np.clip(np.where(spreads > 0, scales, 1), 1e-18, 1e18))
    points, gradients = points / plain.scales, gradients * plain.scales
    basis = np.eye(points.shape[1])
    if len(basis) > _MOST_DENSE or len(points) < 2 * len(basis):
        count = min(_SOUGHT, len(points) // 4, len(basis) // 2)
        basis = np.linalg.qr(np.hstack([_widest(points, count), _widest(gradients, count)]))[0]
        points, gradients = points @ basis, gradients @ basis
    variances, axes = np.linalg.eigh(_geometric_mean(_covariance(points), _covariance(gradients)))
    logs = np.log(np.clip(variances, 1e-12, 1e12))
    order = np.argsort(-np.abs(logs))[: len(plain.stretches)]
    chosen = order[np.abs(logs[order]) > np.log(_NEAR_ENOUGH)]
    plain.directions[:, : len(chosen)] = basis @ axes[:, chosen]
    plain.stretches[: len(chosen)] = np.expm1(logs[chosen] / 2)
    return plain


def _centred(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows about their mean, with outliers brought in, and each column's spread."""
    low, middle, high = np.quantile(rows[:: 1 + len(rows) // 256], [0.16, 0.5, 0.84], axis=0)
    reach, offsets = _FARTHEST * np.where(high > low, (high - low) / 2, np.inf), rows - middle
    # A whole row is scaled, which keeps a narrow direction narrow.
    offsets /= np.maximum(np.abs(offsets / reach).max(axis=1, keepdims=True), 1)
    offsets -= offsets.mean(axis=0)
    return offsets, np.sqrt(np.einsum("nd,nd->d", offsets, offsets) / len(rows))


def _widest(rows: np.ndarray, count: int) -> np.ndarray:
    """About the leading principal axes."""
    axes = rows[:: len(rows) // count][:count].T
    for _ in range(_POWER_STEPS):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    return axes


def _covariance(rows: np.ndarray) -> np.ndarray:
    """With a ridge, so that a direction in which nothing varies keeps its scale."""
    matrix = rows.T @ rows / len(rows)
    return matrix + (1e-12 * np.trace(matrix) + 1e-9) * np.eye(len(matrix))


def _geometric_mean(covariance: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """The M with M · precision · M = covariance."""
    root = np.linalg.cholesky(precision)
    values, vectors = np.linalg.eigh(root.T @ covariance @ root)
    half = np.linalg.solve(root.T, vectors * np.maximum(values, 1e-30) ** 0.25)
    return half @ half.T
