"""Keys, and the few random numbers that one step needs.

On a CPU, JAX lowers Threefry as a loop, which keeps XLA from fusing it with the step and costs
more than a cheap density does. The same cipher written out is several times faster. It is
Threefry-2x32 with 20 rounds (Salmon et al., "Parallel random numbers: as easy as 1, 2, 3").
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.errors import InputError

_IMPLEMENTATION = "threefry2x32"
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
#: Above this many numbers, one call on an array beats a cipher call for every pair.
_MOST_UNROLLED = 12


def as_key(key: Any) -> jax.Array:
    """Return one typed Threefry key from any single JAX key, typed or legacy."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        if shape == ():
            if str(jax.random.key_impl(key)) == _IMPLEMENTATION:
                return key
            return wrap(jax.random.bits(key, (2,), jnp.uint32))
    elif dtype == np.uint32 and shape == (2,):
        return wrap(key)
    found = f"an array of shape {shape}" if shape else repr(key)
    raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {found}.")


def wrap(words: Any) -> jax.Array:
    """The Threefry key made of two 32-bit words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl=_IMPLEMENTATION)


@jax.jit
def _cipher(words: jax.Array, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    schedule = (words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + schedule[0], y + schedule[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = ((y << np.uint32(bits)) | (y >> np.uint32(32 - bits))) ^ x
        x = x + schedule[group % 3]
        y = y + schedule[(group + 1) % 3] + np.uint32(group)
    return x, y


def fold_in(key: jax.Array, index: Any) -> jax.Array:
    """The same key as `jax.random.fold_in` gives, in a form that XLA fuses."""
    words = jax.random.key_data(as_key(key))
    return wrap(jnp.stack(_cipher(words, np.uint32(0), jnp.asarray(index).astype(jnp.uint32))))


def random_words(key: jax.Array, count: int) -> list[jax.Array]:
    """A few independent uint32 scalars, unrelated to any key split or folded from `key`."""
    words = jax.random.key_data(as_key(key))
    blocks = (_cipher(words, np.uint32(1), np.uint32(j)) for j in range((count + 1) // 2))
    return [word for block in blocks for word in block][:count]


def uniforms(key: jax.Array, count: int, dtype: Any = float) -> list[jax.Array]:
    """A few independent uniform scalars on the open interval (0, 1), symmetric about 1/2."""
    if jax.dtypes.canonicalize_dtype(dtype) == jnp.float64:
        words = [word.astype(jnp.uint64) for word in random_words(key, 2 * count)]
        pairs = zip(words[::2], words[1::2], strict=True)
        return [((a << 20 | b >> 12).astype(jnp.float64) + 0.5) * 2.0**-52 for a, b in pairs]
    return [
        ((word >> np.uint32(9)).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-23
        for word in random_words(key, count)
    ]


def normals_and_uniform(key: jax.Array, count: int, dtype: Any) -> tuple[jax.Array, jax.Array]:
    """A standard normal vector and one uniform: the randomness of a Metropolis step."""
    if count >= _MOST_UNROLLED:
        return jax.random.normal(fold_in(key, 0), (count,), dtype), uniforms(key, 1, dtype)[0]
    *rest, last = uniforms(key, count + 1, dtype)
    normals = [math.sqrt(2) * jax.lax.erf_inv(2 * u - 1) for u in rest]
    return jnp.stack(normals).astype(dtype), last
