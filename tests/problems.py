"""Small problems that many tests share, so that each is compiled once."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats

import mcjax
from mcjax.fitting.gradients.mass_matrix import Metric
from mcjax.fitting.gradients.trajectories import Differentiable, GradientTuning, hamiltonian
from mcjax.models.known_chains import two_state


class State(NamedTuple):
    position: object


def holds(interval, truth):
    return interval.guarantee == "estimated" and interval.low <= truth <= interval.high


def normal_density(x):
    return -0.5 * (x**2).sum()


def normal_start(key):
    return jax.random.normal(key, (2,))


def tail(x):
    return x[0] > 1.0


def first(x):
    return x[0]


def is_on(state):
    return state == 1


def two_modes_density(x):
    return jnp.logaddexp(normal_density(x - 20), normal_density(x + 20))


def in_either_mode(key):
    return jnp.full(2, 20.0) * jax.random.rademacher(key, ())


NORMAL = (mcjax.random_walk(normal_density, 1.5), normal_start, tail)
TAIL = scipy.stats.norm.sf(1)
TWO_MODES = (mcjax.random_walk(two_modes_density, 1.5), in_either_mode, tail)
FROZEN = (
    mcjax.Kernel(State, lambda key, state: (state, None), reversible=True),
    jnp.full(2, 2.0),
    tail,
)
SWITCH = two_state(0.3, 0.1)


def fitted_hamiltonian(density, metric=None, step_size=0.7, size=1):
    """`fit`'s gradient kernel, with the density as its tilt."""
    parts = lambda x, likelihoods: (jnp.zeros(()), density(x))
    with_gradient = lambda x, none, beta: (*parts(x, none), beta * jax.grad(density)(x))
    metric = metric or Metric.diagonal(np.ones(size))
    tuning = GradientTuning(1.0, step_size, np.array(3.0), 0.4, 0.0, *metric, np.zeros(0))
    return hamiltonian(Differentiable(parts, with_gradient), jax.tree.map(np.float32, tuning))
