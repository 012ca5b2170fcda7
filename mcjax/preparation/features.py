"""The numbers of a draw from which a gap is estimated, as one vector."""

from typing import Any

import jax
import jax.numpy as jnp

from mcjax.engine.reducers import Draw
from mcjax.kernels.contract import Contract

#: A larger position is represented by this many of its coordinates, evenly spaced. It is twice
#: the number that `spectral_gap` combines.
_MOST_COORDINATES = 256


def coordinates_of(draw: Draw) -> jax.Array:
    """The position alone."""
    return _vector(draw.position)


def features_of(contract: Contract, draw: Draw) -> jax.Array:
    """The position, f, the log density, and what else the kernel says may be slow."""
    scalars, rest = (draw.value, contract.logdensity(draw.state)), contract.auxiliary(draw.state)
    return jnp.concatenate([coordinates_of(draw), _vector(scalars), _vector(rest)])


def state_features(draw: Draw) -> jax.Array:
    """Every number in the kernel's state, and f. No integer or coordinate is left out."""
    leaves = jax.tree.leaves((draw.state, draw.value))
    numbers = (x for x in leaves if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key))
    return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in numbers])


def _vector(tree: Any) -> jax.Array:
    parts = (jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree))
    flat = jnp.concatenate([jnp.zeros(0), *parts])
    return flat[:: max(1, -(-flat.size // _MOST_COORDINATES))]
