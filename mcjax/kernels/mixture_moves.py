"""Independence and walk moves from one mixture of Student's t laws. They need no gradient."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array
from mcjax.common.flags import NAN_DENSITY, flagged
from mcjax.common.randomness import uniform_vector
from mcjax.kernels.base import Info, Kernel, select
from mcjax.kernels.metropolis import BEST_SCALE
from mcjax.kernels.points import Parts, Point, point_at, point_contract, tempered

#: Each component's degrees of freedom. Its tails must outlast the posterior's, and in 10 dimensions
#: this still has 6 in 10 of its proposals to a Gaussian accepted. It must be even.
FREEDOM = 6
#: The share of independence moves. The walks bring back a chain that those cannot.
_INDEPENDENT = 0.75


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


def _log_parts(tuning: MixtureTuning, point: jax.Array) -> jax.Array:
    """Each component's weighted log density, up to one constant."""
    white = jnp.einsum("kij,kj->ki", tuning.inverses, point - tuning.means)
    spread = jnp.log1p(jnp.minimum((white**2).sum(axis=1), 1e30) / FREEDOM)
    return tuning.log_weights - tuning.log_volumes - (FREEDOM + len(point)) / 2 * spread


def mixture_moves(parts: Parts, names: tuple[str, ...], tuning: MixtureTuning) -> Kernel:
    """An exact, reversible kernel for the law at `tuning.beta`.

    A step is one of two Metropolis-Hastings moves, chosen at random. The first proposes a draw from
    the mixture. The second picks a component by its share of the mixture's density at the chain's
    point, and walks with that component's shape.
    """
    size, slots = len(names), len(tuning.log_weights)

    def step(key: jax.Array, state: Point) -> tuple[Point, Info]:
        point = state.position
        uniforms = uniform_vector(key, size + 4 + FREEDOM // 2, point.dtype)
        kind, pick, shrink, accept = uniforms[size : size + 4]
        independent, here = kind < _INDEPENDENT, _log_parts(tuning, point)
        odds = jnp.where(independent, tuning.log_weights, here)
        reached = jnp.dot(np.tri(slots, dtype=point.dtype), jnp.exp(odds - odds.max()))
        chosen = np.arange(slots) == (reached < pick * reached[-1]).sum()

        noise = math.sqrt(2) * jax.lax.erf_inv(2 * uniforms[:size] - 1)
        chi_squared = -2 * jnp.log(uniforms[size + 4 :]).sum()
        walk = BEST_SCALE / math.sqrt(size) * tuning.shortest ** jnp.maximum(2 * shrink - 1, 0)
        noise *= jnp.where(independent, jnp.sqrt(FREEDOM / chi_squared), walk)
        each = jnp.where(independent, tuning.means, point) + jnp.dot(tuning.factors, noise)
        proposed = point_at(parts, jnp.where(chosen[:, None], each, 0).sum(axis=0), tuning.beta)

        there = _log_parts(tuning, proposed.position)
        now = tempered(state.base, state.value, tuning.beta)
        state = state._replace(logdensity=now, log_weight=now - _log_sum(here))
        proposed = proposed._replace(log_weight=proposed.logdensity - _log_sum(there))
        # The walk's ratio is the density's, times that of the chances of picking its component.
        picking = jnp.where(chosen & ~independent, there - here, 0).sum()
        failed = ~(proposed.logdensity < jnp.inf)
        failed = flagged(failed, NAN_DENSITY, failed)
        accepted = ~failed & (jnp.log(accept) < proposed.log_weight - state.log_weight + picking)
        return select(accepted, proposed, state), Info(accepted, failed)

    init = lambda position: point_at(parts, position, tuning.beta)
    return Kernel(init, step, contract=point_contract(names)._replace(weighted=True))


def _log_sum(logs: jax.Array) -> jax.Array:
    return logs.max() + jnp.log(jnp.exp(logs - logs.max()).sum())
