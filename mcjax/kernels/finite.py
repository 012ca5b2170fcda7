"""A Markov chain on finitely many states, with its exact spectral quantities."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.randomness import random_words
from mcjax.errors import InputError
from mcjax.kernels.base import BareState, Kernel, Step
from mcjax.kernels.contract import direct
from mcjax.mixing import exact


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FiniteChain(Kernel):
    """The kernel that `finite_chain` returns. Its positions are the integers 0 to n - 1.

    Attributes:
        matrix: The transition matrix.
        stationary: The stationary distribution.
        log_stationary: Its logarithm, which also holds probabilities too small for a float.
        gap: The spectral gap if the chain is reversible, and otherwise the pseudo spectral gap.
        absolute_gap: One minus the second largest modulus of an eigenvalue.
        start: key -> a state drawn from the stationary distribution.
    """

    matrix: np.ndarray
    stationary: np.ndarray
    log_stationary: np.ndarray
    absolute_gap: float
    start: Callable[[jax.Array], jax.Array]

    def in_support(self, state: Any) -> jax.Array:
        """Whether the position is one of the states."""
        return (state.position >= 0) & (state.position < len(self.matrix))

    def mean(self, f: Any) -> float:
        """The exact stationary mean of f, given as a function or as one value for each state."""
        return float(self.stationary @ self._values(f))

    def variance(self, f: Any) -> float:
        """The exact stationary variance of f."""
        return float(self.stationary @ (self._values(f) - self.mean(f)) ** 2)

    def asymptotic_variance(self, f: Any) -> float:
        """The exact limit of n times the variance of the mean of f over n steps."""
        return exact.asymptotic_variance(self.matrix, self.stationary, self._values(f))

    def _values(self, f: Any) -> np.ndarray:
        states = len(self.matrix)
        values = np.asarray(jax.vmap(f)(jnp.arange(states)) if callable(f) else f, np.float64)
        if values.shape != (states,):
            raise InputError(f"f must have one value for each of {states} states: {values.shape}.")
        return values


def finite_chain(matrix: Any) -> FiniteChain:
    """The chain with this transition matrix, whose row i is the distribution of the state after i.

    A matrix that is not irreducible still gives a kernel. Its gap is 0, and its `stationary` is
    the long-run distribution from a uniform start, so no call will certify a result from it.

    Args:
        matrix: A square matrix whose rows sum to 1, with at most 2,048 states.

    Returns:
        A kernel on the integers 0 to n - 1 that knows its `gap`, `stationary` distribution,
        stationary `start`, and the exact `mean`, `variance` and `asymptotic_variance` of any f.
    """
    matrix = exact.transition_matrix(matrix)
    step = _stepper(matrix)
    if exact.is_irreducible(matrix):
        log_pi = exact.log_stationary_distribution(matrix)
        pi, backwards = np.exp(log_pi), exact.time_reversal(matrix, log_pi)
        # Detailed balance to float32's precision, in which the matrix may have been written.
        reversible = bool(np.allclose(matrix, backwards, rtol=1e-6, atol=0))
        gap = (exact.reversible_gap if reversible else exact.pseudo_gap)(matrix, log_pi)
        absolute_gap = exact.absolute_gap(matrix, log_pi)
        adjoint = step if reversible else _stepper(backwards)
    else:
        pi = exact.long_run_distribution(matrix)
        log_pi = np.log(pi, out=np.full(len(pi), -np.inf), where=pi > 0)
        reversible, gap, absolute_gap, adjoint = False, 0.0, 0.0, None
    matrix.flags.writeable = pi.flags.writeable = False
    draw_stationary = _sampler(pi[None])
    return FiniteChain(
        _init,
        step,
        contract=direct(reversible=reversible),
        adjoint=adjoint,
        gap=gap,
        matrix=matrix,
        stationary=pi,
        log_stationary=log_pi,
        absolute_gap=absolute_gap,
        start=lambda key: draw_stationary(key, jnp.int32(0)),
    )


def _init(position: Any) -> BareState:
    position = jnp.asarray(position)
    if position.shape != () or jnp.issubdtype(position.dtype, jnp.floating):
        raise InputError(
            f"A finite chain starts at one integer, not {position.dtype} of shape {position.shape}."
        )
    return BareState(position.astype(jnp.int32))


def _stepper(matrix: np.ndarray) -> Step:
    draw = _sampler(matrix)
    return lambda key, state: (BareState(draw(key, state.position)), None)


def _sampler(chances: np.ndarray) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Draw from a row of `chances` by binary search, with 64 random bits.

    A float32 uniform would round every probability to a multiple of 1e-7.
    """
    rows, states = chances.shape
    depth = (states - 1).bit_length()
    # State j is reached when the random number is at least edge j, the mass below j.
    edges = np.ones((rows, 2**depth))
    edges[:, :states] = np.cumsum(chances, axis=1) - chances
    last = states - 1 - np.argmax(chances[:, ::-1] > 0, axis=1)
    edges[np.arange(2**depth) > last[:, None]] = 1
    scaled = np.minimum(edges.ravel(), 1) * 2.0**32
    high = np.minimum(np.floor(scaled), 2**32 - 1)
    low = np.minimum((scaled - high) * 2.0**32, 2**32 - 1)

    def draw(key: jax.Array, row: jax.Array) -> jax.Array:
        first, second = random_words(key, 2)
        state = jnp.int32(0)
        for level in reversed(range(depth)):
            index = row * 2**depth + state + 2**level
            edge, fraction = (
                jnp.asarray(words.astype(np.uint32)).at[index].get(mode="clip")
                for words in (high, low)
            )
            state += 2**level * ((first > edge) | ((first == edge) & (second > fraction)))
        return state.astype(jnp.int32)

    return draw
