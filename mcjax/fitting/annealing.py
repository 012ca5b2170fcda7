"""Moving a weighted population from one inverse temperature to the next."""

import jax
import numpy as np

from mcjax.common.arrays import Array, bisect

#: The next rung is the furthest at which f/μ keeps within this bound, which is that of Jerrum and
#: Sinclair's ladder.
_BOUND = 10.0


def representable(betas: Array) -> np.ndarray:
    """Round to what the kernels will be given, so that the steps between rungs are exact."""
    return np.asarray(betas, jax.dtypes.canonicalize_dtype(float)).astype(np.float64)


def next_beta(energies: np.ndarray, beta: float, last: float, variance: float) -> float:
    """The furthest β at which the weights have at most this relative variance.

    An infinite energy gives no weight for any step, so only the finite ones have a say.
    """
    excess = energies[np.isfinite(energies)] - energies.min()

    def too_far(log_step: float) -> np.bool_:
        weights = np.exp(-np.exp(log_step) * excess)
        mean = weights.mean()
        return (weights.var() > variance * mean**2) | (mean * _BOUND < 1)

    if not too_far(rest := np.log(last - beta)):
        return last
    return min(last, float(representable(beta + np.exp(bisect(too_far, rest, rest - 200)))))


def resampled(energies: np.ndarray, step: float) -> np.ndarray:
    """Systematic resampling. The chains are in random order, so a fixed offset will do."""
    reached = np.cumsum(np.exp(-step * (energies - energies.min())))
    return np.searchsorted(reached, (np.arange(len(reached)) + 0.5) * reached[-1] / len(reached))
