"""A function of one position, at many, without holding all their trajectories at once."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.common import devices
from mcjax.common.arrays import PyTree
from mcjax.errors import InputError

#: Saved states in one batch. With 30 species in float32 they take 60 MB.
_SAVED_STATES = 2**19
#: The fewest and the most positions in a batch. They affect only speed.
_BATCH = (8, 256)


def count_of(positions: PyTree) -> int:
    """The length of the axis that all the arrays have in front."""
    lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(positions)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise InputError("positions must have one axis in front of every array, for the states.")
    return lengths.pop()[0]


def at_positions(function: Callable[[PyTree], PyTree], positions: PyTree, times: int) -> Any:
    """`function` at each position, as NumPy arrays. It saves the state at so many `times`."""
    count = count_of(positions)
    size = min(count, int(np.clip(2 ** int(np.log2(_SAVED_STATES / times)), *_BATCH)))
    batched = devices.in_full_precision(jax.vmap(function))
    compiled = jax.jit(batched, compiler_options=devices.compiler_options("short"))
    found = []
    for first in range(0, count, size):
        rows = np.arange(first, first + size).clip(max=count - 1)
        batch = jax.tree.map(lambda leaf, rows=rows: np.asarray(leaf)[rows], positions)
        found.append(jax.device_get(compiled(batch)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
