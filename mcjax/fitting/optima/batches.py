"""Evaluating a function at any number of points, with one compilation and on all the cores."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.common import devices
from mcjax.common.arrays import PyTree
from mcjax.common.cores import in_threads
from mcjax.common.tracing import in_float64
from mcjax.engine.compiler import awaited, compiling


class Batched:
    """A function of one point, which XLA begins to compile at once.

    Args:
        identity: Equal ones share a program.
        function, example: The function, and arguments for one point.
        size: The points of one call on a CPU.
    """

    def __init__(
        self, identity: Any, function: Callable[..., PyTree], example: tuple[Any, ...], size: int
    ) -> None:
        self._size, self._example = size * devices.chain_factor(), example
        many = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct((self._size, *x.shape), x.dtype), example
        )
        exact = devices.in_full_precision(jax.vmap(function))
        self._program = compiling(identity, exact, many, "short")

    def __call__(self, *arguments: PyTree) -> PyTree:
        """The results [point, ...] for arguments [point, ...], as NumPy arrays."""
        program, count = awaited(self._program), len(jax.tree.leaves(arguments)[0])
        is_wide = jax.config.values["jax_enable_x64"]

        def batch(first: int) -> PyTree:
            rows = np.minimum(np.arange(first, first + self._size), count - 1)
            with np.errstate(over="ignore"):
                given = jax.tree.map(
                    lambda x, like: x[rows].astype(like.dtype), arguments, self._example
                )
            with in_float64(is_wide):  # Each thread has its own setting.
                return jax.tree.map(np.asarray, program(*given))

        found = in_threads(batch, range(0, count, self._size))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *found)
