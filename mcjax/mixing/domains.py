"""Range checks for the arguments of the formulas in this package."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.common.arrays import Array, floats
from mcjax.errors import InputError

Domain = tuple[str, Callable[[np.ndarray], Any]]

POSITIVE: Domain = ("finite and above 0", lambda x: (x > 0) & (x < np.inf))
FINITE_SIZE: Domain = ("finite and at least 0", lambda x: (x >= 0) & (x < np.inf))
NOT_NEGATIVE: Domain = ("at least 0", lambda x: x >= 0)
AT_LEAST_ONE: Domain = ("finite and at least 1", lambda x: (x >= 1) & (x < np.inf))
SHARE: Domain = ("above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
UNIT: Domain = ("between 0 and 1", lambda x: (x >= 0) & (x <= 1))
GAP: Domain = ("above 0 and at most 2", lambda x: (x > 0) & (x <= 2))
LOG_PROBABILITY: Domain = ("the logarithm of a probability, so at most 0", lambda x: x <= 0)


def checked(**arguments: tuple[Array, Domain]) -> tuple[Any, ...]:
    """`floats` of the arguments, after checking each one that is not being traced."""
    for name, (value, (wording, holds)) in arguments.items():
        if isinstance(value, jax.core.Tracer):
            continue
        try:
            if value is None or isinstance(value, str):
                raise TypeError
            array = np.asarray(value, np.float64)
        except (TypeError, ValueError, OverflowError):
            raise InputError(f"{name} must be a number or an array, not {value!r}.") from None
        if not np.all(valid := holds(array)):
            raise InputError(f"{name} must be {wording}, not {array[~valid].flat[0]:g}.")
    return floats(*(value for value, _ in arguments.values()))


def log_decay(xp: Any, gap: Array, steps: Array) -> Array:
    """The logarithm of (1 - gap)^steps, accurate for a tiny gap and defined for a gap of 1."""
    rate = xp.log1p(-xp.where(gap < 1, gap, 0))
    at_once = xp.where(steps > 0, -xp.inf, xp.where(steps < 0, xp.inf, 0.0))
    return xp.where(gap < 1, steps * rate, at_once)
