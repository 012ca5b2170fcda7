"""Streaming statistics: the protocol, and the reducer that keeps draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import PyTree


class Draw(NamedTuple):
    """One chain's draw, as a reducer sees it.

    Attributes:
        position: Where the chain is.
        value: f at the position.
        state: The kernel's whole state.
        chain: The chain's number.
        number: How many draws the reducer has seen before this one.
    """

    position: PyTree
    value: jax.Array
    state: Any
    chain: jax.Array
    number: jax.Array


class Reducer(NamedTuple):
    """A streaming statistic, written for one chain.

    Attributes:
        init: ``init(draw) -> carry``. The draw is the state before the first counted step; use it
            for shapes.
        update: ``update(carry, draw) -> carry``, traced by JAX.
        finalize: ``finalize(carry) -> result``, on the host. Every leaf of the carry is a NumPy
            array with chains on its first axis.
    """

    init: Callable[[Draw], PyTree]
    update: Callable[[PyTree, Draw], PyTree]
    finalize: Callable[[PyTree], Any] = lambda carry: carry


def position_of(draw: Draw) -> PyTree:
    """The draw's position."""
    return draw.position


def value_of(draw: Draw) -> jax.Array:
    """f at the draw."""
    return draw.value


class Keep(NamedTuple):
    """A reducer that stores ``part(draw)`` in slot ``draw.number % slots``.

    Equal instances share a compiled program, which closures would not.
    """

    part: Callable[[Draw], PyTree]
    slots: int

    def init(self, draw: Draw) -> PyTree:
        """Empty slots."""
        return jax.tree.map(lambda x: jnp.zeros((self.slots, *x.shape), x.dtype), self.part(draw))

    def update(self, carry: PyTree, draw: Draw) -> PyTree:
        """Fill the next slot."""
        slot = draw.number % self.slots
        return jax.tree.map(
            lambda kept, x: jax.lax.dynamic_update_index_in_dim(kept, x, slot, 0),
            carry,
            self.part(draw),
        )

    def finalize(self, carry: PyTree) -> PyTree:
        """The kept arrays, [chain, slot, ...]."""
        return carry
