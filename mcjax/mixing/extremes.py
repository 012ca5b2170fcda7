"""The highest and lowest log density on a box, found by gradient search."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mcjax.common import validate
from mcjax.common.arrays import Array, PyTree
from mcjax.errors import InputError

#: Up to this many coordinates, every corner of the box is tried. A limit on cost: 2^12 = 4,096.
_MOST_FOR_CORNERS = 12


class Extremes(NamedTuple):
    """The extremes of a log density on a box.

    Attributes:
        lowest, highest: The least and greatest log density found.
        lowest_at, highest_at: The positions at which they were found.
    """

    lowest: Array
    highest: Array
    lowest_at: PyTree
    highest_at: PyTree

    @property
    def range(self) -> Array:
        """The highest minus the lowest value, which `log_contrast` takes."""
        return jnp.where(jnp.isfinite(self.lowest), self.highest - self.lowest, jnp.inf)


def density_extremes(
    logdensity: Callable[[PyTree], Any],
    low: PyTree,
    high: PyTree,
    *,
    starts: int = 32,
    steps: int = 1000,
) -> Extremes:
    """Search the box from `low` to `high` with optax's Adam, upwards and downwards.

    The search can miss a narrow peak or pit, so the range it finds is an estimate from below. The
    corners, where a log-concave density is lowest, are all tried in up to 12 dimensions. A NaN
    density counts as zero, which makes the range infinite: choose a box inside the support.

    Args:
        logdensity: position -> log density up to a constant, differentiable by JAX.
        low: The box's lowest corner, shaped like the position.
        high: Its highest corner.
        starts: How many searches to make in each direction, from fixed scattered points.
        steps: The length of each search.

    Returns:
        An `Extremes`, with `lowest`, `highest`, `lowest_at`, `highest_at` and `range`.

    Raises:
        InputError: The box is not finite and ordered, or `logdensity` does not return one number.
    """
    import optax

    starts = validate.count("starts", starts, most=10_000)
    steps = validate.count("steps", steps, most=1_000_000)
    first, last, unravel = _box(low, high)

    def position(unit: jax.Array) -> PyTree:
        return unravel(first * (1 - unit) + last * unit)

    def height(unit: jax.Array) -> jax.Array:
        value = logdensity(position(unit))
        if isinstance(value, tuple) or jnp.shape(value) != ():
            raise InputError("logdensity must return one number. Sum over the coordinates.")
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    # Conventional settings. The moves shrink from 5% of the box's side to a thousandth of that.
    optimiser = optax.adam(optax.exponential_decay(0.05, steps, 1e-3), b2=0.99)

    def descend(sign: jax.Array, unit: jax.Array) -> jax.Array:
        def improve(_: Any, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            unit, state, best, best_at = carry
            loss, slope = jax.value_and_grad(lambda unit: sign * height(unit))(unit)
            best, best_at = jnp.minimum(loss, best), jnp.where(loss < best, unit, best_at)
            move, state = optimiser.update(jnp.nan_to_num(slope).clip(-1e15, 1e15), state)
            return optax.projections.projection_hypercube(unit + move), state, best, best_at

        carry = (unit, optimiser.init(unit), jnp.inf, unit)
        return jax.lax.fori_loop(0, steps, improve, carry)[-1]

    scattered = np.random.default_rng(0).random((starts, first.size))
    scattered[0] = 0.5
    corners = np.zeros((0, first.size))
    if first.size <= _MOST_FOR_CORNERS:
        corners = np.array(list(itertools.product((0, 1), repeat=first.size)))

    @jax.jit
    def search(signs: jax.Array, origins: jax.Array, corners: jax.Array) -> Extremes:
        found = jnp.concatenate([jax.vmap(descend)(signs, origins), corners])
        heights = jax.vmap(height)(found)
        lowest, highest = heights.argmin(), heights.argmax()
        return Extremes(
            heights[lowest], heights[highest], position(found[lowest]), position(found[highest])
        )

    given = (np.repeat([1, -1], starts), np.tile(scattered, (2, 1)), corners)
    return search(*(part.astype(first.dtype) for part in given))


def _box(low: PyTree, high: PyTree) -> tuple[jax.Array, jax.Array, Callable[[jax.Array], PyTree]]:
    is_vector = lambda node: isinstance(node, list) and all(map(jnp.isscalar, node))
    low, high = (
        jax.tree.map(lambda leaf: jnp.asarray(leaf, float), side, is_leaf=is_vector)
        for side in (low, high)
    )
    if jax.tree.map(jnp.shape, low) != jax.tree.map(jnp.shape, high):
        raise InputError("low and high must both be shaped like the position.")
    (first, unravel), (last, _) = ravel_pytree(low), ravel_pytree(high)
    proper = jnp.all(jnp.isfinite(last - first) & (first <= last))
    if not isinstance(proper, jax.core.Tracer) and not proper:
        raise InputError("The box must be finite, with low at most high in every coordinate.")
    return first, last, unravel
