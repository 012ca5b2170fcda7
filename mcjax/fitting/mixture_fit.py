"""Fitting a mixture of Student's t distributions to weighted points, by EM with growing components.

Nothing here can make an answer wrong, since the kernel is exact for any mixture. The constants
affect its gap.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy.special

from mcjax.common.arrays import Array

#: Each component's degrees of freedom. Its tails must outlast the posterior's, and in 10 dimensions
#: this still has 6 in 10 of its proposals to a Gaussian accepted. It must be even.
FREEDOM = 6
#: A walk is shrunk by up to this, to move where the mixture is far too wide. A `Fit`'s kernel has
#: no short walks: a chain that they kept moving would hide that it is stuck.
SHORTEST_WALK = 0.01
#: A step costs about components × d² operations, and the components are at most this over d, within
#: these limits. That is 32 in two dimensions, and 8 in ten.
_COMPONENTS_BY_SIZE, _FEWEST_SLOTS, _MOST_SLOTS = 80, 6, 32
#: Slots that EM leaves free. One is for the wide component.
_SPARE_SLOTS = 3
#: The most modes that a search may add to a mixture. Four labels can be swapped in 24 ways.
MOST_MODES = 32
#: The share of independence moves. The walks bring back a chain that those cannot.
INDEPENDENT = 0.75
#: A point is in a component if it is nearer than all but this share of a normal one's points.
_OUTSIDE = 1e-4
#: There is at most one component for this many points, times d + 1.
_POINTS_EACH = 10
_ITERATIONS = 6
#: The wide component has this weight, and this many times the whole mixture's spread.
_WIDE_WEIGHT, _WIDE_SPREAD = 0.05, 2.0
#: This share of the weight is spread evenly, so that a small mode is proposed often enough.
_EVEN_SHARE = 0.1
#: A standard deviation is at least this share of its mean: about float64's resolution.
_FINEST = 1e-15
_NO_WEIGHT = -1e30


class MixtureTuning(NamedTuple):
    """The kernel's arrays. Those of the components are stacked, and a spare one has no weight."""

    beta: Array
    #: Half of the walks are shrunk, by a factor between this and 1.
    shortest: Array
    log_weights: Array
    means: Array
    #: Cholesky factors of the scale matrices, their inverses, and their log determinants.
    factors: Array
    inverses: Array
    log_volumes: Array
    #: The share of independence moves.
    independent: Array = INDEPENDENT


class Mixture(NamedTuple):
    """Components in float64, stacked. A factor is the Cholesky factor of a scale matrix."""

    weights: np.ndarray
    means: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, tuning: MixtureTuning) -> "Mixture":
        """The components of a kernel, without the wide one."""
        used = np.flatnonzero(tuning.log_weights > _NO_WEIGHT / 2)[1:]
        weights = np.exp(tuning.log_weights[used], dtype=float)
        arrays = (tuning.means[used], tuning.factors[used])
        return cls(weights / weights.sum(), *(array.astype(float) for array in arrays))

    def only(self, chosen: np.ndarray) -> "Mixture":
        """Some of the components."""
        return Mixture(*(array[chosen] for array in self))

    def plus(self, weight: float, mean: np.ndarray, factor: np.ndarray) -> "Mixture":
        """These and one more, which comes last."""
        return self.joined(Mixture(np.array([weight]), mean[None], factor[None]))

    def joined(self, other: "Mixture") -> "Mixture":
        """These and those."""
        return Mixture(*map(np.concatenate, zip(self, other, strict=True)))

    def scaled(self, total: float) -> "Mixture":
        """With weights that add up to this."""
        return self._replace(weights=total * self.weights / self.weights.sum())

    def evened(self, share: float) -> "Mixture":
        """With this share of the weight spread evenly."""
        return self._replace(weights=self.scaled(1 - share).weights + share / len(self.weights))

    def draws(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Independent points, [point, coordinate]."""
        chosen = rng.choice(len(self.weights), count, p=self.scaled(1).weights)
        noise = rng.standard_normal((count, self.means.shape[1], 1))
        noise *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1, 1)))
        return self.means[chosen] + (self.factors[chosen] @ noise)[..., 0]

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point is in some component."""
        reach = scipy.special.chdtri(points.shape[1], _OUTSIDE)
        return (self.distances(points) < reach).any(axis=0)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Each component's share of the density at each point, [component, point]."""
        return _shares(self, self.distances(points))

    def log_volumes(self) -> np.ndarray:
        """The log determinant of each factor."""
        return _log_volumes(self.factors)

    def distances(self, points: np.ndarray) -> np.ndarray:
        """Squared distances from each mean in its own metric, [component, point]."""
        white = np.linalg.inv(self.factors) @ (points.T - self.means[:, :, None])
        return np.einsum("kin,kin->kn", white, white)

    def log_parts(self, distances: np.ndarray) -> np.ndarray:
        """Each component's weighted log density at those distances, up to one constant."""
        power = (FREEDOM + self.means.shape[1]) / 2
        heights = np.log(self.weights) - _log_volumes(self.factors)
        return heights[:, None] - power * np.log1p(distances / FREEDOM)

    def logdensity(self, points: np.ndarray) -> np.ndarray:
        """The log density at points[point, coordinate], up to a constant."""
        return np.logaddexp.reduce(self.log_parts(self.distances(points)))

    def widened(self) -> "Mixture":
        """The proposal: a wide component over all of these, and then these."""
        weights = self.weights / self.weights.sum()
        centre = weights @ self.means
        offsets = self.means - centre
        scales = self.factors @ self.factors.mT + offsets[:, :, None] * offsets[:, None]
        wide = _WIDE_SPREAD * _cholesky(np.tensordot(weights, scales, 1), centre)
        both = self._replace(weights=(1 - _WIDE_WEIGHT) * weights).plus(_WIDE_WEIGHT, centre, wide)
        return both.only(np.arange(-1, len(weights)))

    def tuning(
        self,
        beta: float,
        shortest: float,
        room: int | None = None,
        independent: float = INDEPENDENT,
    ) -> MixtureTuning:
        """The arrays of the kernel with this mixture, with `room` slots or the usual number."""
        (weights, means, factors), dtype = self.widened(), jax.dtypes.canonicalize_dtype(float)
        rows = np.minimum(np.arange(room or slots(means.shape[1])), len(weights) - 1)
        log_weights = np.where(np.arange(len(rows)) == rows, np.log(weights[rows]), _NO_WEIGHT)
        factors = factors[rows].astype(dtype).astype(float)  # The inverse must be of what is used.
        arrays = (log_weights, means[rows], factors, np.linalg.inv(factors), _log_volumes(factors))
        return MixtureTuning(
            *(np.asarray(part, dtype) for part in (beta, shortest, *arrays, independent))
        )


def slots(size: int, modes: int = 0) -> int:
    """How many components a kernel has room for, in this many dimensions.

    With modes that must stay, it has half for those, and half for EM.
    """
    usual = int(np.clip(_COMPONENTS_BY_SIZE // size, _FEWEST_SLOTS, _MOST_SLOTS))
    return 2 ** math.ceil(math.log2(2 * max(usual, modes + 1, _MOST_SLOTS / 2))) if modes else usual


def robust_spread(points: np.ndarray) -> np.ndarray:
    """Each coordinate's standard deviation if it is normal, whatever its tails."""
    low, high = np.quantile(points, [0.16, 0.84], axis=0)
    # Points that all agree show no scale, and a hundredth of their size is a guess.
    return np.where(high > low, (high - low) / 2, np.where(high != 0, np.abs(high), 1) / 100)


def single(points: np.ndarray) -> Mixture:
    """One component with no correlations, from which to begin."""
    middle, factor = np.median(points, axis=0), np.diag(robust_spread(points))
    return Mixture(np.ones(1), middle[None].astype(float), factor[None].astype(float))


def refitted(
    mixture: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    neglect: np.ndarray | None,
    rng: np.random.Generator,
    points_each: int = _POINTS_EACH,
    *,
    room: int = 0,
) -> Mixture:
    """Drop unused components, add some where the fit is worst, and improve them all.

    Args:
        mixture: The fit to begin from.
        points, weights: Distinct points [point, coordinate], and their weights.
        neglect: How badly the mixture covers each point. By default, its squared distance.
        rng: It picks the points at which components are added.
        points_each: The points that each component needs, over d + 1.
        room: The slots that it may use, if they are more than usual.
    """
    size, weights = points.shape[1], weights / weights.sum()
    effective, room = 1 / (weights @ weights), max(slots(size), room) - _SPARE_SLOTS
    most = int(np.clip(effective // (points_each * (size + 1)), 2, room))
    mixture = _pruned(mixture, points, weights, keep=room - 1)
    # The count at most doubles, so that each split is made in a component that has been fitted.
    for _ in range(min(most - len(mixture.weights), len(mixture.weights))):
        mixture = _split(mixture, points, weights, neglect, rng)
    shapes = mixture.factors
    for _ in range(_ITERATIONS):
        mixture = _improved(mixture, shapes, points, weights)
    return mixture.evened(_EVEN_SHARE)


def fitted_afresh(points: np.ndarray) -> Mixture:
    """A mixture from one small population alone. It has many components, so as to miss no mode."""
    points, counts = np.unique(np.asarray(points, np.float64), axis=0, return_counts=True)
    mixture, rng = single(points), np.random.default_rng(0)
    for _ in range(slots(points.shape[1]).bit_length() + 2):
        mixture = refitted(mixture, points, counts.astype(float), None, rng, _POINTS_EACH // 2)
    return mixture


def fitted_one(points: np.ndarray, shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the factor of one component. A little of its earlier `shape` keeps it whole."""
    mean = points.mean(axis=0)
    seen = (points - mean).T @ (points - mean) / len(points)
    return mean, _cholesky(0.98 * seen + 0.02 * shape @ shape.T, mean)


def _shares(mixture: Mixture, distances: np.ndarray) -> np.ndarray:
    """Each component's share of the density at each point."""
    logs = mixture.log_parts(distances)
    odds = np.exp(logs - logs.max(axis=0))
    return odds / odds.sum(axis=0)


def _pruned(mixture: Mixture, points: np.ndarray, weights: np.ndarray, keep: int) -> Mixture:
    """Without the components that no point belongs to, and then the least missed."""
    shares = mixture.shares(points)
    held = shares @ weights
    used = held >= min(np.median(weights) / 2, held.max())
    mixture, shares = mixture.only(used), shares[used] + 1e-300
    while len(shares) > keep:
        shares = shares / shares.sum(axis=0)
        loss = -np.log1p(1e-15 - shares) @ weights + np.log1p(1e-15 - shares @ weights)
        # A component with points of its own stays, however few they are.
        kept = np.arange(len(shares)) != np.argmin(loss / (shares @ weights))
        mixture, shares = mixture.only(kept), shares[kept]
    return mixture


def _split(
    mixture: Mixture,
    points: np.ndarray,
    weights: np.ndarray,
    neglect: np.ndarray | None,
    rng: np.random.Generator,
) -> Mixture:
    """Add a component at a badly covered point, with the shape of the one that has it now."""
    distances = mixture.distances(points)
    chances = weights * (distances.min(axis=0) if neglect is None else neglect) + 1e-300
    seed = rng.choice(len(points), p=chances / chances.sum())
    parent = mixture.log_parts(distances[:, seed, None]).argmax()
    return mixture.plus(mixture.weights[parent] / 4, points[seed], mixture.factors[parent] / 2)


def _improved(
    mixture: Mixture, shapes: np.ndarray, points: np.ndarray, weights: np.ndarray
) -> Mixture:
    """One step of EM. With few points, a component keeps more of its first shape."""
    size, distances = points.shape[1], mixture.distances(points)
    held = _shares(mixture, distances) * weights + 1e-100
    masses = held.sum(axis=1)
    counts = masses**2 / np.einsum("kn,kn->k", held, held)
    pulls = held * (FREEDOM + size) / (FREEDOM + distances)
    means = pulls @ points / pulls.sum(axis=1)[:, None]
    offsets = points.T - means[:, :, None]
    seen = offsets * pulls[:, None] @ offsets.mT / masses[:, None, None]

    inverses = np.linalg.inv(shapes)
    growth = np.einsum("kij,kij->k", inverses @ seen, inverses) / size
    trust = counts / (counts + 2 * size + 2)
    # A few points fix a size sooner than a shape.
    growth = np.clip(growth, 1e-4, 1e4) ** np.clip((counts - 2) / 4, 0, 1)
    first = shapes @ shapes.mT * growth[:, None, None]
    scales = first + trust[:, None, None] * (seen - first)
    return Mixture(masses, means, _cholesky(scales, means))


def _cholesky(scales: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Factors of matrices that rounding may have left singular."""
    diagonals = np.diagonal(scales, axis1=-2, axis2=-1)
    ridge = 1e-12 * diagonals + (_FINEST * means) ** 2 + math.exp(-150)
    return np.linalg.cholesky(scales + ridge[..., None] * np.eye(means.shape[-1]))


def _log_volumes(factors: np.ndarray) -> np.ndarray:
    return np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
