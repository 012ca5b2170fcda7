"""The fast path: classical Runge-Kutta on a fixed grid, with chains on the last axis."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from mcjax.common import checks
from mcjax.common.arrays import Array, PyTree
from mcjax.common.lanes import Traced
from mcjax.ode.accuracy import FIXED_STEP_MARK
from mcjax.ode.grid import Steps, at_saves, make_grid, runge_kutta
from mcjax.ode.problem import Finish, OdeProblem, voided
from mcjax.ode.tiles import Wrapper, tiled


@dataclasses.dataclass(frozen=True)
class FixedStep:
    """Fourth-order Runge-Kutta with steps no longer than `step`, for systems that are not stiff.

    It has no error control of its own. A run that uses it compares a sample of its states with a
    more accurate solve, and reports the difference as `solver_check`.

    Attributes:
        step: The longest step. Steps are shortened to end on the wanted and the tabulated times,
            and may be 0.1% longer where that saves one.
    """

    step: float

    def __post_init__(self) -> None:
        checks.positive("step", self.step)

    def solve(self, problem: OdeProblem, y0: PyTree, parameters: PyTree, finish: Finish) -> PyTree:
        """As `Diffrax.solve`, with the same `problem`, `y0`, `parameters` and `finish`."""
        steps, saves = make_grid(problem, self.step, jax.tree.leaves(y0)[0].dtype)

        def solve_one(y0: PyTree, parameters: PyTree) -> PyTree:
            saved = jax.tree.map(
                lambda y: jax.ShapeDtypeStruct((len(saves), *y.shape), y.dtype), y0
            )
            field = Traced(
                lambda y, t, u: problem.rate(t, y, parameters, u),
                (y0, steps.times[0, 0], steps.inputs[0, 0]),
            )
            ending = Traced(finish, (saved,))
            solve = _solver(field, ending, steps, saves)
            return solve((y0, field.varying, ending.varying))

        solve_one.__name__ = FIXED_STEP_MARK
        return jax.jit(solve_one)(y0, parameters)


def _solver(
    field: Traced, ending: Traced, steps: Steps, saves: np.ndarray
) -> Callable[[PyTree], PyTree]:
    """The solve for one chain, with a fast rule for `vmap` and a plain one for derivatives."""

    def integrate(y0: PyTree, varying: list[Array]) -> PyTree:
        rate = lambda t, y, u: field.on_lanes(varying, y, t, u)

        def step(index: Array, y: PyTree) -> PyTree:
            row = (lax.dynamic_index_in_dim(jnp.asarray(a), index, keepdims=False) for a in steps)
            return runge_kutta(rate, y, Steps(*row))

        def segment(y: PyTree, span: tuple[Array, Array]) -> tuple[PyTree, PyTree]:
            y = lax.fori_loop(*span, step, y)
            return y, y

        _, ys = lax.scan(segment, y0, (np.append(np.int32(0), saves[:-1]), saves))
        return voided(ys, lanes=True)

    def solve_lanes(compiled: Wrapper, given: PyTree) -> PyTree:
        y0, for_field, for_ending = given
        return compiled(ending.on_lanes)(for_ending, compiled(integrate)(y0, for_field))

    @custom_vmap
    def solve_many(given: PyTree) -> PyTree:
        return tiled(solve_lanes, given)

    @solve_many.def_vmap
    def _(size: int, batched: Any, given: PyTree) -> tuple[PyTree, PyTree]:
        def merge(array: Array, has_batch: bool) -> Array:
            array = array if has_batch else jnp.broadcast_to(array, (size, *array.shape))
            array = jnp.moveaxis(array, 0, -1)
            return array.reshape(*array.shape[:-2], array.shape[-2] * size)

        def separate(array: Array) -> Array:
            lanes = array.shape[-1] // size
            return jnp.moveaxis(array.reshape(*array.shape[:-1], lanes, size), -1, 0)

        output = solve_many(jax.tree.map(merge, given, batched[0]))
        return jax.tree.map(separate, output), jax.tree.map(lambda _: True, output)

    def solve_plainly(given: PyTree) -> PyTree:
        y0, for_field, for_ending = given
        rate = lambda t, y, u: field.on_one(for_field, y, t, u)
        last, earlier = lax.scan(lambda y, row: (runge_kutta(rate, y, row), y), y0, steps)
        return ending.on_one(for_ending, voided(at_saves(earlier, last, saves)))

    @jax.custom_jvp
    def solve(given: PyTree) -> PyTree:
        output = solve_many(jax.tree.map(lambda array: array[..., None], given))
        return jax.tree.map(lambda array: array[..., 0], output)

    # Reverse mode needs loops of known length.
    solve.defjvp(lambda primals, tangents: jax.jvp(solve_plainly, primals, tangents))
    return solve
