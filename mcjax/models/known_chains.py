"""Chains whose gaps, means and variances are known exactly, for checking methods against."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.randomness import normals_and_uniform
from mcjax.kernels.base import Kernel
from mcjax.kernels.finite import FiniteChain, finite_chain


def redrawing(law: Any, gap: float) -> FiniteChain:
    """Redraw the state from `law` with probability `gap`. A gap above 1 is antithetic."""
    law = np.asarray(law, dtype=np.float64)
    return finite_chain((1 - gap) * np.eye(len(law)) + gap * law)


def two_state(mean: float, gap: float) -> FiniteChain:
    """The chain on 0 and 1 with this mean and gap. It is the worst case of the sharp bound."""
    return redrawing([1 - mean, mean], gap)


def rotation(states: int, forward: float) -> FiniteChain:
    """Move one place round a circle with probability `forward`, or stay. It is not reversible."""
    stay = np.eye(states)
    return finite_chain((1 - forward) * stay + forward * np.roll(stay, 1, axis=1))


def path_walk(states: int, gap: float) -> FiniteChain:
    """A lazy walk along a line, with the step probability that gives this gap."""
    chance = gap / (2 - 2 * np.cos(np.pi / states))
    moves = chance * (np.eye(states, k=1) + np.eye(states, k=-1))
    return finite_chain(moves + np.diag(1 - moves.sum(axis=1)))


class _State(NamedTuple):
    position: jax.Array


def autoregression(gaps: Any, mixing: Any) -> tuple[Kernel, Callable[[jax.Array], jax.Array]]:
    """A Gaussian autoregression and its stationary start. Its gap is the least of `gaps`.

    Independent standard components relax at those rates, and the position is `mixing` times them.
    """
    keep, mixing = 1 - np.asarray(gaps, dtype=np.float64), np.asarray(mixing, dtype=np.float64)
    transition = mixing * keep @ np.linalg.inv(mixing)
    apply = lambda matrix, vector: (matrix * vector).sum(axis=1)
    noise = lambda key: normals_and_uniform(key, len(keep), jnp.result_type(float))[0]

    def step(key: jax.Array, state: _State) -> tuple[_State, None]:
        shock = apply(mixing * np.sqrt(1 - keep**2), noise(key))
        return _State(apply(transition, state.position) + shock), None

    return Kernel(_State, step, reversible=True), lambda key: apply(mixing, noise(key))
