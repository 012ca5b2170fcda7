"""Running a chains-last computation in the way that suits the device.

An accelerator takes all chains at once. A CPU takes them in tiles small enough to stay in its
first-level cache, and compiles a tile's whole time loop as one function, since dispatching each
small operation would cost as much as its arithmetic.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import jaxprs_in_params

from mcjax.common.arrays import Array, PyTree

#: Chains in a tile. One float32 array of 14 states then takes 3.5 KiB, so the stages of a
#: Runge-Kutta step fit in a 32 KiB cache. It affects only speed.
_TILE = 64

#: Operations that XLA can always compile inline. Others may become library calls, which it cannot.
_INLINE = frozenset(
    """abs add add_any and atan2 broadcast_in_dim cbrt clamp concatenate convert_element_type copy
    cos div dynamic_slice eq exp exp2 expm1 ge gt integer_pow iota is_finite jit le log log1p
    logistic lt max min mul ne neg not or pad pow reduce_and reshape rev rsqrt scan select_n sign
    sin slice split sqrt square squeeze sub tan tanh transpose while""".split()  # noqa: SIM905
)

Wrapper = Callable[[Callable[..., Any]], Callable[..., Any]]


def tiled(compute: Callable[[Wrapper, PyTree], PyTree], arguments: PyTree) -> PyTree:
    """Apply `compute`, all of whose inputs and outputs have chains on the last axis.

    It is passed a decorator to put on each of its costly parts.
    """
    width = jax.tree.leaves(arguments)[0].shape[-1]
    tiles = -(-width // _TILE)
    # XLA does not vectorise a loop over fewer than 32 chains, so padding is quicker.
    tile = width if width <= 4 else 32 if width <= 32 else _TILE

    def split(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, tiles * tile - width)]
        padded = jnp.pad(array, padding, mode="edge")
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], tiles, tile), -2, 0)

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], tiles * tile)[..., :width]

    def in_tiles(arguments: PyTree) -> PyTree:
        parts = lax.map(
            lambda part: compute(_as_one_function, part), jax.tree.map(split, arguments)
        )
        return jax.tree.map(join, parts)

    def at_once(arguments: PyTree) -> PyTree:
        return compute(lambda function: function, arguments)

    return lax.platform_dependent(arguments, cpu=in_tiles, default=at_once)


def _as_one_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a call as XLA marks its own small loops. Where that cannot be, it is only slower."""
    try:
        from jax.experimental.scheduling_groups import xla_metadata_call
    except ImportError:
        return function

    def call(*arguments: Any) -> Any:
        if not _INLINE.issuperset(_operations(jax.make_jaxpr(function)(*arguments))):
            return function(*arguments)
        # The spare output makes the function end in a tuple. If it ended in one large operation,
        # XLA would split that over threads and then fail to compile the call.
        paired = lambda *given: (function(*given), jnp.int32(0))
        marked = xla_metadata_call(paired, xla_cpu_small_call="true", inlineable="false")
        return marked(*arguments)[0]

    return call


def _operations(program: Any) -> Iterator[str]:
    for equation in program.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)
