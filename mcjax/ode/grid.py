"""The fixed-step time grid, and the Runge-Kutta step along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.errors import InputError
from mcjax.ode.problem import OdeProblem

#: The grid is a constant of the compiled program, so this limits its size.
MAX_STEPS = 10**6
#: A step may be this much longer than asked, so that a step of 0.3333 cuts 1 into three, not four.
_STEP_SLACK = 1e-3


class Steps(NamedTuple):
    """For each step: its size, and the time and input at its start, middle and end."""

    size: Array
    times: Array
    inputs: Array


def make_grid(problem: OdeProblem, largest: float, dtype: Any) -> tuple[Steps, np.ndarray]:
    """Steps no longer than `largest`, and how many of them come before each wanted time.

    Steps end exactly on the wanted times and on the input's corners, which keeps the fourth order.
    """
    knots = np.unique([problem.t0, *problem.times, *problem.corners])
    counts = np.maximum(np.ceil(np.diff(knots) / largest * (1 - _STEP_SLACK)), 1)
    if counts.sum() > MAX_STEPS:
        raise InputError(
            f"A step of {largest:g} makes {counts.sum():,.0f} steps; the limit is {MAX_STEPS:,}."
        )
    ends = np.concatenate([[0], np.cumsum(counts)])
    edges = np.interp(np.arange(ends[-1] + 1), ends, knots)
    times = np.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2, edges[1:]], axis=1)
    steps = Steps(*(part.astype(dtype) for part in (np.diff(edges), times, problem.inputs(times))))
    return steps, ends[np.searchsorted(knots, problem.times)].astype(np.int32)


def at_saves(earlier: PyTree, last: PyTree, saves: np.ndarray) -> PyTree:
    """The states at the wanted times, from the state before every step and after the last."""
    return jax.tree.map(lambda ys, y: jnp.concatenate([ys, y[None]])[saves], earlier, last)


def runge_kutta(rate: Callable[[Array, PyTree, Array], PyTree], y: PyTree, step: Steps) -> PyTree:
    """One step of the classical fourth-order method."""
    size, times, inputs = step

    def slope(point: int, reach: Array, direction: PyTree) -> PyTree:
        ahead = jax.tree.map(lambda y, d: y + reach * d, y, direction)
        return rate(times[point], ahead, inputs[point])

    first = rate(times[0], y, inputs[0])
    second = slope(1, size / 2, first)
    third = slope(1, size / 2, second)
    fourth = slope(2, size, third)
    return jax.tree.map(
        lambda y, a, b, c, d: y + size / 6 * (a + 2 * (b + c) + d), y, first, second, third, fourth
    )
