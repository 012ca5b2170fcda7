"""BlackJAX's Hamiltonian Monte Carlo, with a tuning that many chains share."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special

from mcjax.checks import CHECKS
from mcjax.common import devices
from mcjax.common.arrays import Array
from mcjax.common.phrases import counted
from mcjax.common.randomness import fold_in, uniforms
from mcjax.common.tracing import Partial
from mcjax.fitting.explorers import FOOTHOLD
from mcjax.fitting.flat import is_differentiable
from mcjax.fitting.mixture_fit import robust_spread
from mcjax.fitting.points import CONTRACT, Parts, Point, point_at, tempered
from mcjax.fitting.population import ROUND, Population, Round, TunableSampler, Tuned
from mcjax.fitting.tuning import settle
from mcjax.kernels.base import Kernel
from mcjax.kernels.contract import watched

#: Each trajectory's step size is drawn between this share of the tuned one and all of it. That
#: breaks up periodic orbits while every chain makes the same number of leapfrog steps, as `vmap`
#: needs.
LEAST_SHARE = 0.4
#: The mean acceptance wanted of trajectories, as in Stan, and the shares of them that may diverge
#: on the way to β = 1 and there. The last leaves room for noise below the check's limit.
_ACCEPTANCE, _DIVERGENT_ON_THE_WAY = 0.85, 0.2
_DIVERGENT_AT_THE_END = CHECKS["divergences"].limits["most"] / 4
#: On a Gaussian, a trajectory that turns through a right angle gives an independent draw.
_BEST_ANGLE = math.pi / 2
#: The most leapfrog steps on the way to β = 1, and there. Limits on cost.
_STEPS_ON_THE_WAY, _MOST_STEPS = 16, 128
#: A gradient costs about this many evaluations of the density.
GRADIENT_COST = 3
#: With gradients, the population descends from the base distribution this often, which finds a
#: basin with 1% of it nine times in ten.
_DESCENTS = 4
#: Beyond this dimension the matrix is diagonal: its product would cost more than a typical
#: gradient, and a round's draws are too few to fit it.
MOST_DENSE = 256
#: With fewer independent draws than this many for each dimension, no correlation is fitted.
_DRAWS_EACH = 2


class GradientTuning(NamedTuple):
    """The kernel's arrays."""

    beta: Array
    step_size: Array
    #: In one trajectory. It may be held as a float.
    leapfrog_steps: Array
    #: The target's variances, or its covariance matrix.
    inverse_mass: Array


class TrajectoryInfo(NamedTuple):
    """What happened in one trajectory."""

    acceptance_rate: jax.Array
    is_divergent: jax.Array


def with_fixed_length(length: int, parts: Parts, tuning: Any) -> Kernel:
    """`hamiltonian`, with the length of its loop known when it is compiled."""
    return hamiltonian(parts, tuning._replace(leapfrog_steps=length))


def hamiltonian(parts: Parts, tuning: GradientTuning) -> Kernel:
    """An exact, reversible kernel for the distribution at `tuning.beta`."""
    length = (
        tuning.leapfrog_steps
        if isinstance(tuning.leapfrog_steps, int)
        else tuning.leapfrog_steps.astype("int32")
    )

    def logdensity(position: jax.Array) -> jax.Array:
        return watched(lambda at: tempered(*parts(at), tuning.beta), position)

    def step(key: jax.Array, state: Point) -> tuple[Point, TrajectoryInfo]:
        from blackjax.mcmc import hmc  # It takes a while to import, and few fits need it.

        share = LEAST_SHARE + (1 - LEAST_SHARE) * uniforms(key, 1, state.position.dtype)[0]
        sizes = (share * tuning.step_size, tuning.inverse_mass, length)
        begun = hmc.init(state.position, logdensity)
        ended, info = hmc.build_kernel()(fold_in(key, 0), begun, logdensity, *sizes)
        return init(ended.position), TrajectoryInfo(info.acceptance_rate, info.is_divergent)

    init = lambda position: point_at(parts, position, tuning.beta)
    return Kernel(init, step, contract=CONTRACT)


class HamiltonianSampler(TunableSampler):
    """Annealing, with a mass matrix, a step size and a length from all the chains together."""

    name, Tuning = "hamiltonian", GradientTuning
    kernel, suits = staticmethod(hamiltonian), staticmethod(is_differentiable)

    def first(self, points: np.ndarray) -> GradientTuning:
        """The step of Beskos et al., "Optimal tuning of the hybrid Monte Carlo algorithm"."""
        step, points = points.shape[1] ** -0.25, points.astype(np.float64)
        inverse = inverse_mass(_without_outliers(points), len(points))
        return GradientTuning(*_floats(0, step, _leapfrog_steps(_BEST_ANGLE, step), inverse))

    def adapted(
        self, tuning: GradientTuning, last: Round, beta: float, rng: np.random.Generator
    ) -> GradientTuning:
        """Only at β = 1 is a round long enough to show how far a trajectory gets."""
        settling, step, angle = tuning.beta == 1, float(tuning.step_size), _BEST_ANGLE
        if last.acceptance is not None:
            # The normal quantile of half the rate grows as the square of the step.
            rate = np.clip(last.acceptance, 1e-6, 0.999)
            change = math.sqrt(scipy.special.ndtri(_ACCEPTANCE / 2) / scipy.special.ndtri(rate / 2))
            allowed = _DIVERGENT_AT_THE_END if settling else _DIVERGENT_ON_THE_WAY
            step *= min(change, 0.7 if last.divergence > allowed else 3)
        independent = float(len(last.points))
        if last.points.shape[1] == ROUND:
            turned = _slowest_angle(last)
            made = float(tuning.step_size * tuning.leapfrog_steps) * (1 + LEAST_SHARE) / 2
            angle = max(made * min(_BEST_ANGLE / turned, 2), _BEST_ANGLE)
            independent *= max(1, ROUND * math.sin(min(turned, _BEST_ANGLE) / 2) ** 2)
        length = min(_leapfrog_steps(angle, step), _MOST_STEPS if settling else _STEPS_ON_THE_WAY)
        inverse = inverse_mass(_without_outliers(last.rows), independent)
        return GradientTuning(*_floats(beta, step, length, inverse))

    def survivors(self, last: Round, step: float) -> np.ndarray:
        """Only chains that are far behind are replaced.

        These moves never cross between modes, so resampling would soon leave only one, and nothing
        would show that there had been others.
        """
        heights = last.logdensities[:, -1] + step * last.tilts[:, -1]
        behind = _far_behind(heights, heights, last.points.shape[2])
        rows = np.arange(len(heights))
        rows[behind] = np.resize(rows[heights >= np.median(heights)], behind.sum())
        return rows

    def steps_at_each_beta(self, last: Round) -> int:
        """Each trajectory is about one independent draw."""
        return 2

    def is_tuned(self, last: Round) -> bool:
        """Whether the step size is about right."""
        rate = last.acceptance or 0
        return rate > _ACCEPTANCE - 0.15 and last.divergence <= _DIVERGENT_AT_THE_END

    def explore(self, population: Population, tuned: Tuned) -> Tuned:
        """These moves cannot weigh modes, so the pilot will decline any that are found.

        Short trajectories at β = 1 lead straight down from the base distribution, each into its own
        basin.
        """
        tuning, home, found = tuned.tuning, tuned.last, list[np.ndarray]()
        short = tuning._replace(
            leapfrog_steps=np.ceil(tuning.leapfrog_steps / 3).astype(tuning.leapfrog_steps.dtype)
        )
        centre, spread = np.median(home.rows, axis=0), robust_spread(home.rows)
        distances = lambda points: (((points - centre) / spread) ** 2).sum(axis=-1)
        edge_of_home = distances(home.rows).max()
        for _ in range(_DESCENTS):
            last = population.run(short, population.from_the_base())
            away = distances(last.points).min(axis=1) > edge_of_home
            matters = ~_far_behind(
                last.logdensities[:, -1], home.logdensities, population.flat.size
            )
            found += [*last.states.position[away & matters]]
        if not found:
            return tuned
        points, share = home.states.position.copy(), int(FOOTHOLD * population.count)
        points[:share] = np.resize(found, points[:share].shape)
        return settle(population, tuning, population.run(tuning, population.states_at(points)))

    def frozen(self, tuning: GradientTuning) -> tuple[Any, GradientTuning]:
        """An accelerator compiles it again, or it would wait for the host at every step."""
        fixed = Partial(with_fixed_length, (int(tuning.leapfrog_steps),))
        return self.kernel if devices.on_cpu() else fixed, tuning

    def cost(self, tuning: GradientTuning) -> float:
        """A gradient for each leapfrog step and for the start."""
        return GRADIENT_COST * (float(tuning.leapfrog_steps) + 1) + 1

    def describe(self, tuning: GradientTuning) -> str:
        """With the number of leapfrog steps."""
        kind = "dense" if tuning.inverse_mass.ndim == 2 else "diagonal"
        length = counted(int(tuning.leapfrog_steps), "leapfrog step")
        return f"Hamiltonian Monte Carlo, with {length} and a {kind} mass matrix"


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


def _far_behind(heights: np.ndarray, typical: np.ndarray, size: int) -> np.ndarray:
    """Which log densities are ten standard deviations of a Gaussian's, and 10 more, too low."""
    return heights < np.median(typical) - 10 - 10 * math.sqrt(size / 2)


def _leapfrog_steps(angle: float, step: float) -> int:
    return max(1, round(angle / (step * (1 + LEAST_SHARE) / 2)))


def _without_outliers(points: np.ndarray) -> np.ndarray:
    """Without the points that are far out in some coordinate, unless most are."""
    far = np.abs(points - np.median(points, axis=0)) / robust_spread(points)
    worst = far.max(axis=1)
    return points[worst <= max(20, np.median(worst))]


def _slowest_angle(last: Round) -> float:
    """How far an accepted trajectory turns the slowest coordinate about its own chain's mean."""
    jumps = (np.diff(last.points, axis=1) ** 2).mean(axis=(0, 1)) / last.thin
    variances = last.points.var(axis=1).mean(axis=0) * max(last.acceptance or 0, 1e-3)
    return math.acos(np.clip(1 - (jumps / (2 * variances + 1e-300)).min(), -1, 1 - 1e-6))


def _floats(*values: object) -> list[np.ndarray]:
    return [np.asarray(value, jax.dtypes.canonicalize_dtype(float)) for value in values]
