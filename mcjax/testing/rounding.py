"""Telling a real difference between two floats from rounding.

A rejected step of a sampler that works on another scale returns ``exp(log(x))``, which is not
quite x. Taken at face value, that marks out the starting state, and a correct sampler fails.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree

#: Floats that differ by at most this many times their type's precision are the same number. Over a
#: million float32 values, exp(log(x)) was off by at most 3, 5 and 9 of those for x within a factor
#: of 1e3, 1e6 and 1e12 of 1. The rest is room for longer transformations.
_ROUNDINGS = 32
#: The replications from which the usual size of a value is taken.
_PILOT = 64


class Resolution(NamedTuple):
    """How close two values must be to count as tied."""

    relative: float
    absolute: float = 0.0

    def margin(self, values: Array, usual: Array = 0.0) -> Array:
        """The margin around each value. Near zero, it is set by the `usual` size of such values."""
        xp = namespace(values)
        finite = lambda size: xp.where(xp.isfinite(size), size, 0)
        return self.relative * xp.maximum(finite(abs(values)), finite(usual)) + self.absolute


def namespace(array: Array) -> Any:
    """The array library that made this array."""
    return jnp if isinstance(array, jax.Array) else np


def resolution_of(tree: PyTree, working: Any, absolute: float = 0.0) -> Resolution:
    """The resolution of the coarsest float type among a pytree's arrays and the `working` type."""
    types = [working, *(leaf.dtype for leaf in jax.tree.leaves(tree))]
    precision = max(float(jnp.finfo(t).eps) for t in types if jnp.issubdtype(t, jnp.floating))
    return Resolution(_ROUNDINGS * precision, absolute)


def merge_ties(paths: Array, resolution: Resolution) -> Array:
    """Make values that are tied along a path equal. `paths` is [position, ..., replication].

    Each value becomes the least one within the margin below it. No position is treated
    differently from another, which is all that the rank test's exactness asks.
    """
    xp = namespace(paths)
    sizes = abs(paths).max(axis=0)
    pilot = xp.sort(sizes[..., :_PILOT], axis=-1)
    floor = paths - resolution.margin(sizes, pilot[..., 3 * pilot.shape[-1] // 4, None])
    merged = paths
    for other in paths:
        merged = xp.where((other >= floor) & (other < merged), other, merged)
    return merged
