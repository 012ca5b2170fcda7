"""Levenberg-Marquardt steps within bounds, for many starts as one batch of solves.

The curvature is the Fisher matrix, from finite differences. Each step tries three radii, and bends
each along the valley by a second step with the same Jacobian. That is the geodesic acceleration of
Transtrum and Sethna, "Improvements to the Levenberg-Marquardt algorithm for nonlinear least-squares
minimization".
"""

from typing import NamedTuple

import jax
import numpy as np

from mcjax.common.randomness import wrap
from mcjax.engine.folder import Record
from mcjax.fitting.box import Box
from mcjax.fitting.optima.misfits import Misfits, Solves
from mcjax.fitting.optima.optimiser import Optimiser

#: Lengths are shares of the prior's range. The first radius, the largest, and the three that a step
#: tries as multiples of its own.
_FIRST_RADIUS, _MOST_RADIUS, _TRIED = 0.1, 0.3, np.array([1 / 4, 1, 3])
#: A coordinate is on a bound if it is nearer than this.
_ON_A_BOUND = 1e-5
#: A difference aims to move the residuals by this much, or by this share of their own size, and is
#: between these lengths. A shorter one would show mostly the solver's error.
_EFFECT, _SHARE_OF_RESIDUALS, _DIFFERENCES = 0.3, 0.005, (1e-6, 1e-3)
#: Once a step gains less than this, differences are central.
_SLOW_GAIN = 0.3
#: Laplace noise has no curvature, so a residual counts as a normal one of at least this size.
_LEAST_LAPLACE = 0.03
#: The starts that climb together have at most this many numbers in their Jacobians, and take about
#: this much work for one step of their solves. So a turn is short beside any time limit.
_MOST_NUMBERS, _MOST_WORK = 1e7, 3e8
#: A start's budget of solver steps may grow to this many times the first.
_MOST_RAISED = 8
#: For a point that must not be lost, these multiples of it are tried.
_CAREFUL_FACTORS = 2.0 ** np.arange(1, 9)


class _Linear(NamedTuple):
    """The log density about each start, with lengths as shares of the prior's range."""

    #: The errors' derivatives in units of the noise, [start, coordinate, measurement].
    jacobian: np.ndarray
    #: Each measurement's weight in the curvature.
    weights: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Marquardt(Optimiser):
    """For a model with measurements."""

    name, recombines, most_starts = "Levenberg-Marquardt", True, 8192

    def __init__(self, box: Box) -> None:
        self._box, self._solves, (self._low, self._high) = box, Solves(box), box.limits
        ends = np.quantile(box.draws(wrap(np.zeros(2, np.uint32)), 256), [0.05, 0.95], axis=0)
        self._ranges = np.maximum((ends[1] - ends[0]) / 0.9, 1e-30)
        numbers = len(self._ranges) * len(box.is_laplace)
        work = box.step_work * (box.needs_solve.sum() + 8)
        self.width = int(np.clip(min(_MOST_NUMBERS / numbers, _MOST_WORK / work), 8, self.width))

    @property
    def evaluations(self) -> int:  # type: ignore[override]
        """Those that needed a solve."""
        return self._solves.count

    @property
    def work(self) -> float:  # type: ignore[override]
        """If each solve took its whole budget."""
        return self._solves.steps * self._box.step_work

    def draws(self, key: jax.Array, count: int) -> np.ndarray:
        """In the box."""
        return self._box.draws(key, count)

    def begun(self, points: np.ndarray) -> Record:
        """Each gets twice the budget of solver steps that most of them need."""
        each, budget = np.ones(len(points)), self._solves.usual_budget
        found = self._solves.misfits(points, budget * each)
        return {
            "point": points.astype(np.float64),
            "log_density": found.log_density,
            "log_likelihood": found.log_likelihood,
            "radius": _FIRST_RADIUS * each,
            "differences": np.full(points.shape, _DIFFERENCES[1]),
            "is_slow": each == 0,
            "budget": budget * each,
        }

    def begun_with_care(self, points: np.ndarray) -> Record:
        """Each that needs a larger budget gets it. One that no budget solves keeps the usual."""
        state = self.begun(points)
        for factor in _CAREFUL_FACTORS:
            if not len(lost := np.flatnonzero(np.isneginf(state["log_density"]))):
                break
            found = self._solves.misfits(points[lost], factor * state["budget"][lost])
            state["log_density"][lost] = found.log_density
            state["log_likelihood"][lost] = found.log_likelihood
            state["budget"][lost] *= np.where(np.isfinite(found.log_density), 2 * factor, 1)
        return state

    def advanced(self, state: Record) -> Record:
        """One step."""
        points, starts = state["point"], np.arange(len(state["point"]))
        with np.errstate(all="ignore"):
            here, linear = self._linearised(state)
            radii = np.minimum(state["radius"][:, None] * _TRIED, _MOST_RADIUS)
            tried, found = self._tried(state, here, linear, radii)
            sizes = np.sqrt(np.einsum("sdm,sdm->sd", linear.jacobian, linear.jacobian))
            whole = np.linalg.norm(here.errors / here.noise, axis=1, keepdims=True)
            differences = np.fmax(_EFFECT, _SHARE_OF_RESIDUALS * whole) / (sizes + 1e-30)
        best = found.log_density.argmax(axis=1)
        gain = found.log_density[starts, best] - state["log_density"]
        rose, step = gain > 0, (tried[starts, best] - points) / self._ranges
        radius = np.minimum(radii[starts, best % len(_TRIED)], 4 * np.linalg.norm(step, axis=1))
        # One of the leaders may be held back only by the budget of its solves.
        is_held = found.failed[:, : len(_TRIED)].all(axis=1)
        is_held &= state["log_density"] >= np.quantile(state["log_density"], 0.75)
        is_held &= state["budget"] < _MOST_RAISED * self._solves.usual_budget
        chosen = lambda new, name: np.where(rose, new[starts, best].T, state[name].T).T
        return {
            "point": chosen(tried, "point"),
            "log_density": chosen(found.log_density, "log_density"),
            "log_likelihood": chosen(found.log_likelihood, "log_likelihood"),
            "radius": np.where(rose, radius, state["radius"] / np.where(is_held, 1, 20)),
            "differences": np.clip(np.nan_to_num(differences, nan=1), *_DIFFERENCES),
            "is_slow": ~(gain > _SLOW_GAIN),
            "budget": state["budget"] * (1 + is_held),
        }

    def shapes(self, points: np.ndarray, widest: float = 12**-0.5) -> tuple[np.ndarray, float]:
        """The Cholesky factor of the normal approximation at each of some ends, and their budget.

        A normal prior is added whose spread is `widest` times the range, which by default is that
        of a uniform one. A slope that presses on a bound counts as its exponential distribution.
        """
        curvatures, most = [], 0.0
        for some in np.array_split(points, -(-len(points) // self.width)):
            state = self.begun_with_care(some)
            with np.errstate(all="ignore"):
                linear = self._linearised(state | {"is_slow": np.ones(len(some), bool)})[1]
            is_bound = np.minimum(some - self._low, self._high - some) < _ON_A_BOUND * self._ranges
            added = widest**-2 + is_bound * linear.gradient**2
            curvatures.append(linear.curvature + added[:, None] * np.eye(points.shape[1]))
            most = max(most, state["budget"].max())
        values, axes = np.linalg.eigh(np.concatenate(curvatures))
        values = np.clip(values, widest**-2, 1e13)
        factors = np.linalg.cholesky(axes / values[:, None] @ axes.mT)
        return self._ranges[:, None] * factors, most

    def _linearised(self, state: Record) -> tuple[Misfits, _Linear]:
        points, lengths = state["point"], state["differences"] * self._ranges
        lengths = np.maximum(lengths, 32 * np.finfo(self._solves.dtype).eps * np.abs(points))
        is_central = state["is_slow"][:, None] | (points + lengths > self._high)
        ends = np.minimum(points + lengths, self._high), points - lengths * is_central
        here, by_error, by_noise = self._solves.slopes(
            points, ends[0], np.maximum(ends[1], self._low), state["budget"]
        )
        finite = lambda x: np.nan_to_num(x, posinf=0, neginf=0)
        jacobian = finite(by_error * self._ranges[:, None] / here.noise[:, None])
        by_noise = finite(by_noise * self._ranges[:, None])
        residuals = finite(here.errors / here.noise)
        weights = np.where(self._box.is_laplace, 1 / np.maximum(abs(residuals), _LEAST_LAPLACE), 1)
        pulls = weights * residuals
        gradient = by_noise @ (pulls * residuals - 1)[..., None] - jacobian @ pulls[..., None]
        # With this curvature, one step gives a noise the size of its residual, however large.
        squares = np.maximum(pulls * residuals, 1 + 1e-6)
        of_noise = np.where(self._box.is_laplace, 1, 2) * (squares - 1) / np.log(squares)
        curvature = jacobian * weights[:, None] @ jacobian.mT
        curvature += by_noise * of_noise[:, None] @ by_noise.mT
        of_prior = np.maximum(finite(here.prior_curvatures), 0) * self._ranges**2
        curvature += of_prior[:, None] * np.eye(len(self._ranges))
        gradient = gradient[..., 0] + finite(here.prior_slopes) * self._ranges
        return here, _Linear(jacobian, weights, finite(gradient), finite(curvature))

    def _tried(
        self, state: Record, here: Misfits, linear: _Linear, radii: np.ndarray
    ) -> tuple[np.ndarray, Misfits]:
        """The straight steps and then the bent ones, [start, trial, ...]."""
        points, gradient = state["point"], linear.gradient
        room = np.array([points - self._low, self._high - points]) / self._ranges
        presses = lambda way: np.where(way > 0, room[1], room[0]) < _ON_A_BOUND
        is_free = ~presses(gradient)
        is_free &= ~presses(_Damped(linear, is_free, radii).steps(gradient[:, None])[:, 1])
        damped = _Damped(linear, is_free, radii)

        def at(steps: np.ndarray) -> tuple[np.ndarray, Misfits]:
            tried = np.clip(points[:, None] + steps * self._ranges, self._low, self._high)
            return tried, self._solves.misfits(tried, state["budget"][:, None])

        straight, first = at(steps := damped.steps(gradient[:, None]))
        missed = (first.errors - here.errors[:, None]) / here.noise[:, None]
        missed = np.nan_to_num(missed - steps @ linear.jacobian, posinf=0, neginf=0)
        bends = damped.steps(-(missed * linear.weights[:, None]) @ linear.jacobian.mT)
        lengths = np.linalg.norm([steps, bends], axis=3, keepdims=True)
        bent, second = at(steps + np.nan_to_num(bends * np.minimum(1, lengths[0] / lengths[1])))
        both = (np.concatenate(pair, axis=1) for pair in zip(first, second, strict=True))
        return np.concatenate([straight, bent], axis=1), Misfits(*both)


class _Damped:
    """The free coordinates' curvature, with the least damping that keeps a step in each radius."""

    def __init__(self, linear: _Linear, is_free: np.ndarray, radii: np.ndarray) -> None:
        curvatures, axes = np.linalg.eigh(linear.curvature * is_free[:, None] * is_free[..., None])
        self._axes, curvatures = axes * is_free[..., None], np.maximum(curvatures, 0)[:, None]
        slopes = linear.gradient[:, None] @ self._axes
        # Rounding hides any curvature below a share of the largest.
        dampings = 1e-3 + 1e-14 * curvatures[..., -1:] + 0 * radii[..., None]
        for _ in range(8):  # Newton's method on the reciprocal of the length, which is near linear.
            steps = slopes / (curvatures + dampings)
            squares = (steps**2).sum(axis=2, keepdims=True)
            change = (steps**2 / (curvatures + dampings)).sum(axis=2, keepdims=True)
            excess = np.sqrt(squares) / radii[..., None] - 1
            dampings = dampings + np.fmax(excess * squares / change, 0)
        self._curvatures = curvatures + dampings

    def steps(self, gradients: np.ndarray) -> np.ndarray:
        """[start, radius, coordinate]."""
        return np.nan_to_num((gradients @ self._axes / self._curvatures) @ self._axes.mT)
