"""What the search asks of a way to climb."""

import abc

import jax
import numpy as np

from mcjax.engine.folder import Record


class Optimiser(abc.ABC):
    """It advances many starts at once.

    Their state is a dict of arrays [start, ...], with `point`, `log_density` and `log_likelihood`
    among them. Where a density is unusable it is -inf, and it never falls.

    Attributes:
        evaluations: Those of the density so far.
        work: About how many numbers they have computed.
    """

    #: What a result calls it.
    name: str
    #: The most starts that climb together on a CPU, and the most in all by default.
    width, most_starts = 64, 1024
    #: Whether later starts are made from the best optima so far. That pays where a fit is a set of
    #: parts, each of which may be right or wrong by itself.
    recombines = False
    evaluations, work = 0, 0.0

    @abc.abstractmethod
    def draws(self, key: jax.Array, count: int) -> np.ndarray:
        """Points of the prior."""

    @abc.abstractmethod
    def begun(self, points: np.ndarray) -> Record:
        """The state of starts at these points."""

    def begun_with_care(self, points: np.ndarray) -> Record:
        """The same for points that must not be lost for being costly."""
        return self.begun(points)

    @abc.abstractmethod
    def advanced(self, state: Record) -> Record:
        """The state after some work, about as much as a Newton step's."""


def usable(log_densities: np.ndarray) -> np.ndarray:
    """In float64, with -inf for any that is not finite."""
    return np.where(np.isfinite(log_densities), log_densities, -np.inf).astype(np.float64)
