"""The rules by which each of the two samplers is tuned. `population.Tuner` describes the methods.

No rule can make an answer wrong, since every tuning gives an exact kernel. They decide its gap.
"""

import math
from typing import Any

import jax
import numpy as np
import scipy.special

from mcjax.common import devices
from mcjax.common.phrases import counted
from mcjax.common.tracing import Partial
from mcjax.fitting import mixture_fit
from mcjax.fitting.annealing import resampled
from mcjax.fitting.mass_matrix import inverse_mass
from mcjax.fitting.mixture_fit import SHORTEST_WALK, Mixture
from mcjax.fitting.population import ROUND, Seen
from mcjax.kernels.hamiltonian import LEAST_SHARE, GradientTuning, hamiltonian, with_fixed_leaps
from mcjax.kernels.mixture_moves import MixtureTuning, mixture_moves

#: A mixture is fitted to at most this many points, on the way to β = 1 and there. Limits on cost.
_POINTS_ON_THE_WAY, _POINTS_AT_THE_END = 1536, 6144
#: At each β, a chain makes about this many moves, in at least so many steps.
_MOVES_A_RUNG, _FEWEST_STEPS = 3, 6
#: A point's weight in the fit grows as this power of its importance weight, up to this many times
#: the median's. The gap is set by the worst covered points, which a plain fit would neglect.
_EMPHASIS, _MOST_EMPHASIS = 0.5, 10.0

#: The mean acceptance wanted of trajectories, as in Stan, and the shares of them that may diverge
#: on the way to β = 1 and there. The second is a quarter of what withdraws a guarantee.
_ACCEPTANCE, _DIVERGENT_ON_THE_WAY, _DIVERGENT_AT_THE_END = 0.85, 0.2, 5e-4
#: On a Gaussian, a trajectory that turns through a right angle gives an independent draw.
_BEST_ANGLE = math.pi / 2
#: The most leaps on the way to β = 1, and there. Limits on cost.
_LEAPS_ON_THE_WAY, _MOST_LEAPS = 16, 128
#: A gradient costs about this many evaluations of the density.
GRADIENT_COST = 3


def _floats(*values: object) -> list[np.ndarray]:
    return [np.asarray(value, jax.dtypes.canonicalize_dtype(float)) for value in values]


class MixtureTuner:
    """Sequential Monte Carlo, with the mixture fitted again at every β."""

    make, arrays = staticmethod(mixture_moves), MixtureTuning

    def first(self, points: np.ndarray) -> MixtureTuning:
        """One component."""
        return mixture_fit.single(points).tuning(0, SHORTEST_WALK)

    def adapted(
        self, tuning: MixtureTuning, seen: Seen, beta: float, rng: np.random.Generator
    ) -> MixtureTuning:
        """Fit the round's distinct points, weighted as the law at `beta` would have them."""
        step, mixture = beta - float(tuning.beta), Mixture.of(tuning)
        moved = np.ones(seen.tilts.shape, bool)
        moved[:, 1:] = (seen.points[:, 1:] != seen.points[:, :-1]).any(axis=2)
        rows = np.flatnonzero(moved)
        waits = np.diff(rows, append=moved.size)
        chosen = rng.permutation(len(rows))[: _POINTS_ON_THE_WAY if step else _POINTS_AT_THE_END]
        rows, points = rows[chosen], seen.rows[rows[chosen]]
        tilts = seen.tilts.ravel()[rows]
        weights, neglect = waits[chosen] * np.exp(step * (tilts - tilts.max())) + 1e-100, None
        if not step:
            logs = seen.logdensities.ravel()[rows] - mixture.widened().logdensity(points)
            neglect = np.exp(np.minimum(logs - np.median(logs), 30))
            weights *= np.minimum(neglect**_EMPHASIS, _MOST_EMPHASIS) + 1e-100
        fitted = mixture_fit.refitted(mixture, points, weights, neglect, rng)
        return fitted.tuning(beta, SHORTEST_WALK)

    def survivors(self, seen: Seen, step: float) -> np.ndarray:
        """Resample them."""
        return resampled(-seen.tilts[:, -1], step)

    def rung_steps(self, seen: Seen) -> int:
        """Enough to part the copies."""
        wanted = _MOVES_A_RUNG / max(seen.acceptance or 1 / 4, 1e-3)
        return int(np.clip(math.ceil(wanted), _FEWEST_STEPS, ROUND))

    def is_tuned(self, seen: Seen) -> bool:
        """Only its gap says how good a mixture is."""
        return True

    def frozen(self, tuning: MixtureTuning) -> tuple[Any, MixtureTuning]:
        """With no short walks."""
        return self.make, tuning._replace(shortest=np.ones_like(tuning.shortest))

    def cost(self, tuning: MixtureTuning) -> float:
        """One evaluation."""
        return 1

    def describe(self, tuning: MixtureTuning) -> str:
        """With the number of components."""
        count = counted(len(Mixture.of(tuning).weights) + 1, "t law")
        return f"independence and walk moves from a fitted mixture of {count}"


class GradientTuner:
    """Annealing, with masses, a step size and a length from all the chains together."""

    make, arrays = staticmethod(hamiltonian), GradientTuning

    def first(self, points: np.ndarray) -> GradientTuning:
        """The step of Beskos et al., "Optimal tuning of the hybrid Monte Carlo algorithm"."""
        step, points = points.shape[1] ** -0.25, points.astype(np.float64)
        masses = inverse_mass(_without_outliers(points), len(points))
        return GradientTuning(*_floats(0, step, _leaps(_BEST_ANGLE, step), masses))

    def adapted(
        self, tuning: GradientTuning, seen: Seen, beta: float, rng: np.random.Generator
    ) -> GradientTuning:
        """Only at β = 1 is a round long enough to show how far a trajectory gets."""
        settling, step, angle = tuning.beta == 1, float(tuning.step_size), _BEST_ANGLE
        if seen.acceptance is not None:
            # The normal quantile of half the rate grows as the square of the step.
            rate = np.clip(seen.acceptance, 1e-6, 0.999)
            change = math.sqrt(scipy.special.ndtri(_ACCEPTANCE / 2) / scipy.special.ndtri(rate / 2))
            allowed = _DIVERGENT_AT_THE_END if settling else _DIVERGENT_ON_THE_WAY
            step *= min(change, 0.7 if seen.divergence > allowed else 3)
        independent = float(len(seen.points))
        if seen.points.shape[1] == ROUND:
            turned = _slowest_angle(seen)
            made = float(tuning.step_size * tuning.leaps) * (1 + LEAST_SHARE) / 2
            angle = max(made * min(_BEST_ANGLE / turned, 2), _BEST_ANGLE)
            independent *= max(1, ROUND * math.sin(min(turned, _BEST_ANGLE) / 2) ** 2)
        leaps = min(_leaps(angle, step), _MOST_LEAPS if settling else _LEAPS_ON_THE_WAY)
        masses = inverse_mass(_without_outliers(seen.rows), independent)
        return GradientTuning(*_floats(beta, step, leaps, masses))

    def survivors(self, seen: Seen, step: float) -> np.ndarray:
        """Only chains that are far behind are replaced.

        These moves never cross between modes, so resampling would soon leave only one, and nothing
        would show that there had been others.
        """
        heights = seen.logdensities[:, -1] + step * seen.tilts[:, -1]
        behind = far_behind(heights, heights, seen.points.shape[2])
        rows = np.arange(len(heights))
        rows[behind] = np.resize(rows[heights >= np.median(heights)], behind.sum())
        return rows

    def rung_steps(self, seen: Seen) -> int:
        """Each trajectory is about one independent draw."""
        return 2

    def is_tuned(self, seen: Seen) -> bool:
        """Whether the step size is about right."""
        rate = seen.acceptance or 0
        return rate > _ACCEPTANCE - 0.15 and seen.divergence <= _DIVERGENT_AT_THE_END

    def frozen(self, tuning: GradientTuning) -> tuple[Any, GradientTuning]:
        """An accelerator compiles it again, or it would wait for the host at every leap."""
        fixed = Partial(with_fixed_leaps, (int(tuning.leaps),))
        return self.make if devices.on_cpu() else fixed, tuning

    def cost(self, tuning: GradientTuning) -> float:
        """A gradient for each leap and for the start."""
        return GRADIENT_COST * (float(tuning.leaps) + 1) + 1

    def describe(self, tuning: GradientTuning) -> str:
        """With the number of leaps."""
        masses = "dense" if tuning.inverse_mass.ndim == 2 else "diagonal"
        leaps = counted(int(tuning.leaps), "leapfrog step")
        return f"Hamiltonian Monte Carlo, with {leaps} and {masses} masses"


def far_behind(heights: np.ndarray, typical: np.ndarray, size: int) -> np.ndarray:
    """Which log densities are ten standard deviations of a Gaussian's, and 10 more, too low."""
    return heights < np.median(typical) - 10 - 10 * math.sqrt(size / 2)


def _leaps(angle: float, step: float) -> int:
    return max(1, round(angle / (step * (1 + LEAST_SHARE) / 2)))


def _without_outliers(points: np.ndarray) -> np.ndarray:
    """Without the points that are far out in some coordinate, unless most are."""
    far = np.abs(points - np.median(points, axis=0)) / mixture_fit.robust_spread(points)
    worst = far.max(axis=1)
    return points[worst <= max(20, np.median(worst))]


def _slowest_angle(seen: Seen) -> float:
    """How far an accepted trajectory turns the slowest coordinate about its own chain's mean."""
    jumps = (np.diff(seen.points, axis=1) ** 2).mean(axis=(0, 1)) / seen.thin
    variances = seen.points.var(axis=1).mean(axis=0) * max(seen.acceptance or 0, 1e-3)
    return math.acos(np.clip(1 - (jumps / (2 * variances + 1e-300)).min(), -1, 1 - 1e-6))
