"""One formula for two uses: float64 on the host, and traced under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

#: A number, a NumPy array or a JAX array.
Array = Any
#: Any nesting of tuples, lists and dicts of arrays.
PyTree = Any


def floats(*values: Array) -> tuple[Any, ...]:
    """Return ``(xp, *arrays)``: `jax.numpy` if any value is a JAX array, else float64 NumPy."""
    if any(isinstance(value, jax.Array) for value in values):
        plain = (float(v) if isinstance(v, int) else v for v in values)
        arrays = [jnp.asarray(value) for value in plain]
        dtype = jnp.result_type(float, *arrays)
        return jnp, *(array.astype(dtype) for array in arrays)
    return np, *(np.asarray(value, dtype=np.float64) for value in values)


def bisect(
    holds: Callable[[Array], Array], inside: Array, outside: Array, *, halvings: int = 60
) -> Array:
    """Find, elementwise, where `holds` stops being true between `inside` and `outside`.

    The result is on the side where it is false, so a boundary or a confidence limit found this
    way errs outward. If it holds all the way, the result is `outside`.
    """
    xp, inside, outside, verdict = floats(inside, outside, holds(inside))
    ends = tuple(xp.broadcast_arrays(inside, outside, verdict)[:2])

    def halve(_: Any, ends: tuple[Array, ...]) -> tuple[Array, ...]:
        middle = (ends[0] + ends[1]) / 2
        still = holds(middle)
        return xp.where(still, middle, ends[0]), xp.where(still, ends[1], middle)

    if xp is jnp:
        return jax.lax.fori_loop(0, halvings, halve, ends)[1]
    for _ in range(halvings):
        ends = halve(None, ends)
    return ends[1][()]


def two_sum(total: tuple[Array, Array], value: Array) -> tuple[Array, Array]:
    """Add to a running sum held as a pair (high, low), with about twice the dtype's digits."""
    high, low = total
    rounded = high + value
    recovered = rounded - high
    low = low + ((high - (rounded - recovered)) + (value - recovered))
    high = rounded + low
    return high, low - (high - rounded)
