"""BlackJAX's Hamiltonian Monte Carlo, with a tuning that many chains share."""

from typing import Any, NamedTuple

import jax

from mcjax.common.arrays import Array
from mcjax.common.randomness import fold_in, uniforms
from mcjax.kernels.base import Kernel
from mcjax.kernels.contract import watched
from mcjax.kernels.points import Parts, Point, point_at, point_contract, tempered

#: Each trajectory's step size is drawn between this share of the tuned one and all of it. That
#: breaks up periodic orbits while every chain makes the same number of leaps, as `vmap` needs.
LEAST_SHARE = 0.4


class GradientTuning(NamedTuple):
    """The kernel's arrays."""

    beta: Array
    step_size: Array
    #: Leapfrog steps in a trajectory. It may be held as a float.
    leaps: Array
    #: The target's variances, or its covariance matrix.
    inverse_mass: Array


class TrajectoryInfo(NamedTuple):
    """What happened in one trajectory."""

    acceptance_rate: jax.Array
    is_divergent: jax.Array


def with_fixed_leaps(leaps: int, parts: Parts, names: tuple[str, ...], tuning: Any) -> Kernel:
    """`hamiltonian`, with the length of its loop known when it is compiled."""
    return hamiltonian(parts, names, tuning._replace(leaps=leaps))


def hamiltonian(parts: Parts, names: tuple[str, ...], tuning: GradientTuning) -> Kernel:
    """An exact, reversible kernel for the law at `tuning.beta`."""
    leaps = tuning.leaps if isinstance(tuning.leaps, int) else tuning.leaps.astype("int32")

    def logdensity(position: jax.Array) -> jax.Array:
        return watched(lambda at: tempered(*parts(at), tuning.beta), position)

    def step(key: jax.Array, state: Point) -> tuple[Point, TrajectoryInfo]:
        from blackjax.mcmc import hmc  # It takes a while to import, and few fits need it.

        share = LEAST_SHARE + (1 - LEAST_SHARE) * uniforms(key, 1, state.position.dtype)[0]
        sizes = (share * tuning.step_size, tuning.inverse_mass, leaps)
        begun = hmc.init(state.position, logdensity)
        ended, info = hmc.build_kernel()(fold_in(key, 0), begun, logdensity, *sizes)
        return init(ended.position), TrajectoryInfo(info.acceptance_rate, info.is_divergent)

    init = lambda position: point_at(parts, position, tuning.beta)
    return Kernel(init, step, contract=point_contract(names))
