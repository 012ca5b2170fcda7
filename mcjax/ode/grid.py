"""The fixed-step time grid, and the Runge-Kutta step along it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.errors import InputError
from mcjax.ode.schedule import Stretches

#: The grid is a constant of the compiled program, so this limits its size.
MAX_STEPS = 10**6
#: A step may be this much longer than asked, so that a step of 0.3333 cuts 1 into three, not four.
STEP_SLACK = 1e-3


class Steps(NamedTuple):
    """For each step: its size, and the time and input at its start, middle and end."""

    size: Array
    times: Array
    inputs: Array


def step_counts(stretches: Stretches, largest: float) -> np.ndarray:
    """How many steps no longer than `largest` each stretch takes. One of no length takes one."""
    counts = np.maximum(np.ceil(stretches.span / largest * (1 - STEP_SLACK)), 1)
    if counts.sum() > MAX_STEPS:
        raise InputError(
            f"A step of {largest:g} makes {counts.sum():,.0f} steps; the limit is {MAX_STEPS:,}."
        )
    return counts.astype(np.int32)


def divided(stretches: Stretches, counts: np.ndarray) -> Stretches:
    """Each stretch cut into equal parts."""
    parts = Stretches(*(np.repeat(each, counts, axis=0) for each in stretches))
    span = parts.span / np.repeat(counts, counts)
    offset = span * (np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts))
    start, level = parts.start + offset, parts.level + (parts.slope.T * offset).T
    return parts._replace(start=start, end=start + span, span=span, level=level)


def as_steps(parts: Stretches, dtype: Any) -> Steps:
    """One step for each stretch."""
    offsets = np.array([0, 0.5, 1])[:, None] * parts.span
    times = np.clip(parts.start + offsets, parts.earliest, parts.latest).T
    inputs = np.stack([parts.level + (parts.slope.T * offset).T for offset in offsets], axis=1)
    return Steps(*(each.astype(dtype) for each in (parts.span, times, inputs)))


def at_saves(earlier: PyTree, last: PyTree, slots: np.ndarray) -> PyTree:
    """The states at the wanted times, from the state before every step and after the last."""
    ends = np.searchsorted(slots, np.arange(slots[-1] + 1), side="right")
    return jax.tree.map(lambda ys, y: jnp.concatenate([ys, y[None]])[ends], earlier, last)


def runge_kutta(field: Callable[[PyTree, Array, Array], PyTree], y: PyTree, step: Steps) -> PyTree:
    """The change of the state in one step of the classical fourth-order method."""
    size, times, inputs = step

    def slope(point: int, reach: Array, direction: PyTree) -> PyTree:
        ahead = jax.tree.map(lambda y, d: y + reach * d, y, direction)
        return field(ahead, times[point], inputs[point])

    first = field(y, times[0], inputs[0])
    second = slope(1, size / 2, first)
    third = slope(1, size / 2, second)
    fourth = slope(2, size, third)
    return jax.tree.map(
        lambda a, b, c, d: size / 6 * (a + 2 * (b + c) + d), first, second, third, fourth
    )
