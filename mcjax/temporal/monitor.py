"""Judging a property from its signals on a grid, in JAX.

Every part of the text is an array over the grid, with the three truth values of events. So a NaN
signal is undefined, and so is any verdict that depends on it. An operator costs one pass over the
times that it reads, however wide its window is.
"""

from collections.abc import Container, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcjax.common.arrays import Array
from mcjax.io.grammar import Value
from mcjax.temporal.grid import Grid
from mcjax.temporal.syntax import PropertyParser


def verdict(
    text: str, variables: Container[str], grid: Grid, values: Mapping[str, Array]
) -> jax.Array:
    """1 if the property holds at the start, 0 if it does not, and NaN if that is undefined.

    Args:
        text, variables: As `outline` took them.
        grid: One that was laid for that outline.
        values: For each of its names, a number or an array over the grid.
    """
    with np.errstate(all="ignore"):
        truth = jnp.ravel(_Monitor(text, variables, grid, values).whole())[0].astype(float)
    return jnp.where(truth == 0.5, jnp.nan, truth)


class _Monitor(PropertyParser):
    def __init__(
        self, text: str, variables: Container[str], grid: Grid, values: Mapping[str, Array]
    ) -> None:
        super().__init__(text, jnp, variables)
        self._grid, self._values = grid, values

    def _variable(self, name: str) -> Value:
        return Value(self._values[name], True, False)

    def _reached(self, number: int, goal: Any, meanwhile: Any = None) -> Any:
        reading, size = self._grid.readings[number], len(self._grid.times)

        def levels(truth: Any) -> jax.Array:
            """Whether it may hold, and whether it surely does, [2, time read]."""
            read = jnp.broadcast_to(truth, size)[reading.read]
            return jnp.stack([read > 0, read == 1])

        # If any time in the window will do, the first one at which the goal holds will.
        arrival = _first(levels(goal), reading.opens)
        holds = arrival <= reading.closes
        if meanwhile is not None:
            holds &= arrival <= _first(~levels(meanwhile), reading.own)
        # Nothing reads the result at times other than those at which the operator is judged.
        nearest = np.searchsorted(reading.judged, np.arange(size)).clip(max=len(reading.judged) - 1)
        return holds.astype(float).mean(axis=0)[nearest]


def _first(flags: jax.Array, starts: np.ndarray) -> jax.Array:
    """In each row, the first true place at or after each start; the row's length if none is."""
    length = flags.shape[1]
    places = jnp.where(flags, jnp.arange(length), length)
    if len(starts) == 1:
        return places[:, starts[0] :].min(axis=1, keepdims=True)
    return lax.cummin(places, axis=1, reverse=True)[:, starts]
