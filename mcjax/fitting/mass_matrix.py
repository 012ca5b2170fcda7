"""Fitting Hamiltonian Monte Carlo's mass matrix to the chains' own covariance."""

import numpy as np

#: Beyond this dimension the matrix is diagonal: its product would cost more than a typical
#: gradient, and a round's draws are too few to fit it.
MOST_DENSE = 256
#: With fewer independent draws than this many for each dimension, no correlation is fitted.
_DRAWS_EACH = 2


def inverse_mass(points: np.ndarray, independent: float) -> np.ndarray:
    """The covariance of points[point, coordinate], without what noise alone would give.

    The eigenvalues of a sample's correlation matrix spread over Marchenko and Pastur's interval
    even if the truth has none. Those inside it are replaced by their mean.

    Args:
        points: Draws from the target, in float64.
        independent: About how many independent draws they amount to.
    """
    size, spread = points.shape[1], points.std(axis=0) + 1e-15 * np.abs(points[0]) + 1e-18
    if size > MOST_DENSE:
        return spread**2
    if len(points) < _DRAWS_EACH * size:
        return np.diag(spread**2)
    standard = (points - points.mean(axis=0)) / spread
    values, vectors = np.linalg.eigh(standard.T @ standard / len(points))
    reach, middle = np.sqrt(min(size / independent, 1 / _DRAWS_EACH)), np.median(values)
    noise = (values > middle * (1 - reach) ** 2) & (values < middle * (1 + reach) ** 2)
    values[noise] = values[noise].sum() / max(noise.sum(), 1)
    # A matrix with a smaller eigenvalue would have no Cholesky factor in float32.
    values = np.maximum(values, 1e-6 * values.max() + 1e-12)
    return vectors * values @ vectors.T * np.outer(spread, spread)
