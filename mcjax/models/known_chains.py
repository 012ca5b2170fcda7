"""Chains whose gaps, means and variances are known exactly, for checking methods against."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.randomness import normals_and_uniform
from mcjax.kernels.base import BareState, Kernel
from mcjax.kernels.contract import direct
from mcjax.kernels.finite import FiniteChain, finite_chain


def redrawing(law: Any, gap: float) -> FiniteChain:
    """A reversible chain that redraws its state from a distribution, or else stays.

    Args:
        law: The stationary probability of each state.
        gap: The probability of redrawing, which is the spectral gap. Above 1 the chain is
            antithetic, which is possible up to 1 / (1 - min(law)).

    Returns:
        The `finite_chain`.
    """
    law = np.asarray(law, dtype=np.float64)
    return finite_chain((1 - gap) * np.eye(len(law)) + gap * law)


def two_state(mean: float, gap: float) -> FiniteChain:
    """The reversible chain on 0 and 1, which is the worst case of the sharp bound.

    Args:
        mean: The stationary probability of 1.
        gap: The spectral gap, as for `redrawing`.

    Returns:
        The `finite_chain`.
    """
    return redrawing([1 - mean, mean], gap)


def rotation(states: int, forward: float) -> FiniteChain:
    """A chain that moves one place round a circle, or else stays.

    Args:
        states: The number of places. With more than two, the chain is not reversible.
        forward: The probability of moving.

    Returns:
        The `finite_chain`, whose stationary distribution is uniform.
    """
    stay = np.eye(states)
    return finite_chain((1 - forward) * stay + forward * np.roll(stay, 1, axis=1))


def path_walk(states: int, gap: float) -> FiniteChain:
    """A reversible walk along a line, which moves to either neighbour or stays.

    Args:
        states: The number of places.
        gap: The spectral gap, which sets the chance of a move. With more than two places it must be
            at most 1 - cos(π / states).

    Returns:
        The `finite_chain`, whose stationary distribution is uniform.
    """
    chance = gap / (2 - 2 * np.cos(np.pi / states))
    moves = chance * (np.eye(states, k=1) + np.eye(states, k=-1))
    return finite_chain(moves + np.diag(1 - moves.sum(axis=1)))


def autoregression(gaps: Any, mixing: Any) -> tuple[Kernel, Callable[[jax.Array], jax.Array]]:
    """A reversible Gaussian autoregression, whose gap is the least of `gaps`.

    Args:
        gaps: One minus the lag-1 correlation of each of some independent standard components.
        mixing: An invertible matrix. The position is this times the components.

    Returns:
        The kernel, and a start (key -> position) that is stationary.
    """
    keep, mixing = 1 - np.asarray(gaps, dtype=np.float64), np.asarray(mixing, dtype=np.float64)
    transition = mixing * keep @ np.linalg.inv(mixing)
    apply = lambda matrix, vector: (matrix * vector).sum(axis=1)
    noise = lambda key: normals_and_uniform(key, len(keep), jnp.result_type(float))[0]

    def step(key: jax.Array, state: BareState) -> tuple[BareState, None]:
        shock = apply(mixing * np.sqrt(1 - keep**2), noise(key))
        return BareState(apply(transition, state.position) + shock), None

    kernel = Kernel(BareState, step, contract=direct(reversible=True))
    return kernel, lambda key: apply(mixing, noise(key))
