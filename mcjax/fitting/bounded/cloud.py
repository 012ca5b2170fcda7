"""EM for hundreds of `Components`, on tens of thousands of points.

A squared distance is linear in a point's monomials of degree two, and so is a component's second
moment. So each half of a step is one matrix product, which is ten times quicker than whitening the
points for each component, as `mixture_fit` does. That one can hold components of any width. This
needs them to be over about 1e-6 of the points' spread, as float32 solves in a box do anyway.
"""

import functools

import numpy as np

from mcjax.common.cores import in_threads
from mcjax.fitting.bounded.components import FREEDOM, Components, scores_of
from mcjax.fitting.limits import Limits

#: A component moves halfway to the shape of its points if it has this many for each dimension, and
#: with the second number it may choose its coordinates anew.
_POINTS_FOR_A_SHAPE, _POINTS_TO_CHOOSE = 3, 5
#: It changes one for this gain in the mean log density. Less is mostly noise.
_WORTH_A_CHANGE = 0.05
#: No direction of a component is narrower than this share of the points' spread.
_NARROWEST = 1e-6
#: The steps of a fit, and the share of the weight that is then spread evenly.
_STEPS, _EVEN_SHARE = 3, 0.1
#: The monomials of at most this many numbers are held at once.
_MOST_NUMBERS = 2**24


def most_points(size: int) -> int:
    """How many a `Cloud` should have at most, in so many dimensions."""
    return _MOST_NUMBERS // ((size + 1) * (2 * size + 1))


def log_density(components: Components, points: np.ndarray, limits: Limits) -> np.ndarray:
    """At any number of points [point, coordinate], up to a constant."""
    blocks = np.array_split(points, -(-len(points) // min(most_points(points.shape[1]), 2048)))
    return np.concatenate(in_threads(lambda x: Cloud(x, limits).parts(components)[2], blocks))


class Cloud:
    """Points [point, coordinate], ready for any components. Its columns are those, then scores."""

    def __init__(self, points: np.ndarray, limits: Limits) -> None:
        scores, self._slopes = scores_of(points, limits)
        both, self._size = np.hstack([points, scores]), points.shape[1]
        self._centre, self._pairs = both.mean(axis=0), np.triu_indices(both.shape[1])
        self._offsets, self._can_score = both - self._centre, np.isfinite(limits.high - limits.low)

    @functools.cached_property
    def _monomials(self) -> np.ndarray:
        """[monomial, point]."""
        columns = np.ascontiguousarray(self._offsets.T)
        products = (columns[j] * columns[j:] for j in range(len(columns)))
        return np.vstack([*products, columns, np.ones(columns.shape[1])])

    def _columns(self, scored: np.ndarray) -> np.ndarray:
        return np.arange(self._size) + self._size * scored

    def parts(self, components: Components) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Squared distances and shares [component, point], in float32, and the log density."""
        columns, inverses = self._columns(components.scored), np.linalg.inv(components.factors)
        whitening = inverses @ np.eye(2 * self._size)[columns]
        centres = inverses @ (components.means - self._centre[columns])[..., None]
        products = (whitening.mT @ whitening)[:, *self._pairs] * (1 + np.not_equal(*self._pairs))
        rest = -2 * (whitening.mT @ centres)[..., 0], (centres**2).sum(axis=1)
        distances = np.hstack([products, *rest]) @ self._monomials
        distances = np.clip(distances, 0, 1e30, out=distances).astype(np.float32)
        logs = components.scored.astype(np.float32) @ self._slopes.T.astype(np.float32)
        logs += (np.log(components.weights) - components.log_volumes())[:, None]
        logs -= (FREEDOM + self._size) / 2 * np.log1p(distances / FREEDOM)
        top = logs.max(axis=0)
        logs -= top
        odds = np.exp(np.maximum(logs, -40, out=logs), out=logs)
        total = odds.sum(axis=0)
        return distances, np.divide(odds, total, out=odds), top + np.log(total, dtype=float)

    def most_needed(
        self, components: Components, importances: np.ndarray, count: int
    ) -> Components:
        """Those without which the points' importance weights would rise the most."""
        shares = np.minimum(self.parts(components)[1], 1)
        losses = (shares / (1 + 1e-6 - shares)) @ importances
        return components.only(np.sort(np.argsort(-losses)[:count]))

    def fitted(self, first: Components, weights: np.ndarray) -> Components:
        """With few points, a component stays near what it was at `first`."""
        components = first
        for step in range(_STEPS):
            masses, counts, means, seen, slopes = self._moments(components, weights)
            if step == 1:
                may_choose = counts > _POINTS_TO_CHOOSE * self._size
                scored = self._chosen(first.scored, seen, slopes)
                changes = may_choose & (scored != first.scored).any(axis=1)
                anew = Components(masses, *self._shapes(scored, means, seen), scored)
                first = first.plus(anew, 0.5).only(np.arange(len(masses)) + len(masses) * changes)
            trust = (counts / (counts + _POINTS_FOR_A_SHAPE * self._size))[:, None]
            means, factors = self._shapes(first.scored, means, seen)
            before, seen = first.factors @ first.factors.mT, factors @ factors.mT
            factors = _factors(before + trust[..., None] * (seen - before))
            shares = (1 - _EVEN_SHARE) * masses / masses.sum() + _EVEN_SHARE / len(masses)
            means = first.means + trust * (means - first.means)
            components = Components(shares, means, factors, first.scored)
        return components

    def _moments(self, components: Components, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each one's weight, number of points, mean and scale of all columns, and mean slopes."""
        distances, held, _ = self.parts(components)
        held *= (weights / weights.mean()).astype(np.float32)
        masses, width = held.sum(axis=1, dtype=float) + 1e-30, 2 * self._size
        counts = np.minimum(masses**2 / (np.einsum("kn,kn->k", held, held) + 1e-30), 100 * masses)
        sums = (held / (FREEDOM + distances)).astype(float) @ self._monomials.T
        moments = sums / (sums[:, -1:] + 1e-300)
        means, seen = moments[:, -width - 1 : -1], np.zeros((len(masses), width, width))
        seen[:, *self._pairs] = seen[:, *self._pairs[::-1]] = moments[:, : -width - 1]
        seen += np.diag((_NARROWEST * self._offsets.std(axis=0)) ** 2 + 1e-30)
        slopes = self._slopes.astype(np.float32)
        seen -= means[:, :, None] * means[:, None]
        return masses, counts, means + self._centre, seen, held @ slopes / masses[:, None]

    def _shapes(
        self, scored: np.ndarray, means: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and the factors in these coordinates."""
        return np.take_along_axis(means, self._columns(scored), 1), _factors(self._of(scored, seen))

    def _of(self, scored: np.ndarray, seen: np.ndarray) -> np.ndarray:
        columns = self._columns(scored)
        return seen[np.arange(len(seen))[:, None, None], columns[..., None], columns[:, None]]

    def _chosen(self, scored: np.ndarray, seen: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """One coordinate at a time, the form in which a normal distribution fits better."""
        fit = lambda x: (slopes * x).sum(axis=1) - np.linalg.slogdet(self._of(x, seen))[1] / 2
        for column in np.flatnonzero(self._can_score):
            other = scored ^ (np.arange(self._size) == column)
            scored = np.where((fit(other) > fit(scored) + _WORTH_A_CHANGE)[:, None], other, scored)
        return scored


def _factors(scales: np.ndarray) -> np.ndarray:
    """Cholesky factors of matrices that rounding may have left singular."""
    units = np.sqrt(np.abs(np.diagonal(scales, axis1=1, axis2=2)))[..., None] + 1e-30
    values, axes = np.linalg.eigh(scales / units / units.mT)
    return units * np.linalg.cholesky(axes * np.maximum(values, 1e-12)[:, None] @ axes.mT)
