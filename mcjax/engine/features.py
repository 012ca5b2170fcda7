"""The numbers of a draw from which a gap is estimated, as one vector."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.engine.reducers import Draw

#: A larger position is represented by this many of its coordinates, evenly spaced.
_MOST_COORDINATES = 256


def coordinates_of(draw: Draw) -> jax.Array:
    """The position alone."""
    return _vector(draw.position)


def features_of(draw: Draw) -> jax.Array:
    """The position, f, the log density, and the state's other floats, such as hotter replicas.

    Its other integers are left out: a step counter would look like a chain that never mixes.
    """
    scalars = (draw.value, getattr(draw.state, "logdensity", ()))
    return jnp.concatenate([coordinates_of(draw), _vector(scalars), _others(draw, jnp.floating)])


def features_and_integers_of(draw: Draw) -> jax.Array:
    """`features_of`, and then the state's other integers, such as a lifted chain's direction."""
    return jnp.concatenate([features_of(draw), _others(draw, jnp.integer, jnp.bool_)])


def _others(draw: Draw, *kinds: Any) -> jax.Array:
    return _vector(
        [
            leaf
            for path, leaf in jax.tree.leaves_with_path(draw.state)
            if getattr(path[0], "name", None) not in ("position", "logdensity", "value")
            and any(jnp.issubdtype(leaf.dtype, kind) for kind in kinds)
        ]
    )


def _vector(tree: Any) -> jax.Array:
    parts = (jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree))
    flat = jnp.concatenate([jnp.zeros(0), *parts])
    return flat[:: max(1, -(-flat.size // _MOST_COORDINATES))]
