"""A posterior on one unconstrained vector, as a base distribution times a tilt.

The distributions base · tilt^β lead from one that can be drawn from, at β = 0, to the posterior.
The base is the prior where that can be drawn from, and otherwise a wide *reference* distribution.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checks import MODEL
from mcjax.common import devices
from mcjax.common.arrays import Array, PyTree
from mcjax.common.randomness import fold_in, key_words, wrap
from mcjax.common.tracing import cached, trace
from mcjax.engine.clock import COMPILATION, phase
from mcjax.io.draws import Origin
from mcjax.io.export import as_draws
from mcjax.io.pytrees import named_arrays

#: The reference is Student's t in each coordinate. Its scale is that of the starts of Stan and
#: NumPyro, and its heavy tails let a posterior far outside pull the chains away from it.
REFERENCE_SCALE, REFERENCE_FREEDOM = 2.0, 4


@dataclasses.dataclass(frozen=True, eq=False)
class Flat:
    """The functions of one posterior, each for a single point.

    Attributes:
        names: The variable that each coordinate stands for. It is a whole array, such as a simplex,
            if that has more numbers than coordinates.
        transformed: Whether each coordinate is a logarithm or the like.
        parts: point -> (log base, log tilt), with the Jacobian of `constrain`.
        constrain, unconstrain: point -> the user's position, and back.
        draws: (key, count) -> points of the base distribution, on the host.
        hints: Points at which the user would start, if the base is no prior.
        order: The keys of a position that is a dictionary, in the user's order.
        no_evidence: Why the tilt's mean under the base is not the evidence, if it is not.
        source: What the caller has in hand, which decides the advice in a warning.
    """

    names: tuple[str, ...]
    transformed: np.ndarray
    parts: Callable[[jax.Array], tuple[jax.Array, jax.Array]]
    constrain: Callable[[jax.Array], PyTree]
    unconstrain: Callable[[PyTree], jax.Array]
    draws: Callable[[jax.Array, int], np.ndarray]
    hints: np.ndarray | None = None
    order: tuple[Any, ...] = ()
    no_evidence: str | None = None
    source: str = MODEL

    @property
    def size(self) -> int:
        """The length of a point."""
        return len(self.names)

    def positions(self, points: np.ndarray) -> PyTree:
        """The user's positions at points, as `at_each` takes them, on the host."""
        return self.in_order(at_each(self.constrain, points))

    def variable(self, points: np.ndarray, column: int, value: float) -> tuple[str, float]:
        """The scalar that a coordinate moves most, and its value if that coordinate has `value`.

        The others are at the median of the chains' `points`. As many are evaluated, since the table
        needs that program anyway.
        """
        trial = np.tile(np.median(points, axis=0), (len(points), 1, 1))
        trial[1:3, 0, column] = trial[0, 0, column] + 1, value
        found, name = as_draws(self.positions(trial), None, Origin(), ()), self.names[column]
        if name not in found:
            name = max(found.elements(name), key=lambda each: np.ptp(found[each][:2]))
        return name, float(found[name][2, 0])

    def in_order(self, position: PyTree) -> PyTree:
        """A position that has passed through JAX, with its keys as the user had them."""
        return {key: position[key] for key in self.order} if type(position) is dict else position


@phase(COMPILATION)
def is_differentiable(flat: Flat) -> bool:
    """Whether JAX can take the density's gradient. It cannot through a loop of unknown length."""
    point = np.zeros(flat.size, jax.dtypes.canonicalize_dtype(float))
    try:
        jax.eval_shape(jax.grad(lambda point: sum(flat.parts(point))), point)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@phase(COMPILATION)
def at_each(function: Callable[[jax.Array], PyTree], points: np.ndarray) -> PyTree:
    """A function at points[chain, coordinate] or [chain, draw, coordinate], as NumPy arrays.

    It takes one draw of all the chains at a time, so one compilation serves any number of draws.
    """

    def build() -> Any:
        batched = devices.in_full_precision(jax.vmap(function))
        return jax.jit(batched, compiler_options=devices.compiler_options("short"))

    example = points.reshape(-1, points.shape[-1])[0]
    compiled = cached(("at each", function, trace(function, example).digest), build)
    if points.ndim == 2:
        return jax.tree.map(np.array, compiled(points))
    found = [compiled(draw) for draw in points.swapaxes(0, 1)]
    return jax.tree.map(lambda *leaves: np.stack([*map(np.asarray, leaves)], axis=1), *found)


def drawing(draw: Callable[[jax.Array], jax.Array]) -> Callable[[jax.Array, int], np.ndarray]:
    """`Flat.draws` from a function of one key."""

    def draw_all(words: jax.Array, numbers: jax.Array) -> jax.Array:
        return jax.vmap(lambda number: draw(fold_in(wrap(words), number)))(numbers)

    compiled = jax.jit(draw_all, compiler_options=devices.compiler_options("once"))

    @phase(COMPILATION)
    def draws(key: jax.Array, count: int) -> np.ndarray:
        return np.asarray(compiled(key_words(key), np.arange(count, dtype=np.int32)))

    return draws


def reference_logdensity(point: Array, centre: Array = 0, scale: Array = REFERENCE_SCALE) -> Array:
    """The reference's log density, with its constant."""
    nu = REFERENCE_FREEDOM
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2
    each = -(nu + 1) / 2 * jnp.log1p(((point - centre) / scale) ** 2 / nu) - np.log(scale)
    return jnp.sum(each + constant)


def coordinate_names(shapes: PyTree) -> list[str]:
    """A name for each number in a pytree, in the order of its leaves, as `read_draws` gives it."""
    leaves, structure = jax.tree.flatten(shapes)
    marked = [np.broadcast_to(index, leaf.shape) for index, leaf in enumerate(leaves)]
    named = named_arrays(jax.tree.unflatten(structure, marked), lists_are_arrays=False)
    by_leaf = {int(array.flat[0]): name for name, array in named.items() if array.size}
    return [
        by_leaf[index] + f"[{','.join(map(str, place))}]" * bool(place)
        for index, leaf in enumerate(leaves)
        for place in np.ndindex(leaf.shape)
    ]


def keys_of(position: Any) -> tuple[Any, ...]:
    """`Flat.order`. JAX would sort a dictionary's keys."""
    return tuple(position) if isinstance(position, Mapping) else ()
