"""Inputs to an ODE that are given as a table."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.common import validate
from mcjax.common.arrays import Array, floats
from mcjax.errors import InputError


def increasing_times(name: str, times: Any) -> np.ndarray:
    """Check a vector of times."""
    try:
        result = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a vector of fixed numbers.") from None
    if result.ndim != 1 or not result.size or not np.isfinite(result).all():
        raise InputError(f"{name} must be a non-empty vector of finite numbers.")
    if np.any(stalls := np.diff(result) <= 0):
        at = int(np.argmax(stalls))
        raise InputError(f"{name} must increase, but {result[at + 1]:g} follows {result[at]:g}.")
    return result


class Table:
    """An input that is given at some times, and is constant beyond the first and last.

    Call it with a time, or an array of times, for its value there.

    Args:
        times: The increasing times.
        values: The input at those times, [time] for one input or [time, input] for several.
        interpolation: "linear" between the times, or "step" to hold each value from its own time
            until the next, as for an infusion.

    Raises:
        InputError: The times do not increase, a number is not finite, or the lengths differ.
    """

    def __init__(self, times: Any, values: Any, *, interpolation: str = "linear") -> None:
        self.interpolation = validate.choice("interpolation", interpolation, ("linear", "step"))
        self.times = increasing_times("The table's times", times)
        self.values = np.array(values, dtype=np.float64)
        if self.values.ndim not in (1, 2) or len(self.values) != len(self.times):
            raise InputError(
                f"The table has {len(self.times)} times but values of shape {self.values.shape}."
            )
        if not np.isfinite(self.values).all():
            raise InputError("The table's values must be finite.")

    def __call__(self, t: Array) -> Array:
        """The input at the time or times `t`."""
        xp, t = floats(t)
        options = {"method": "compare_all"} if xp is jnp else {}
        times, values = xp.asarray(self.times, t.dtype), xp.asarray(self.values, t.dtype)
        if self.interpolation == "step":
            return values[xp.maximum(xp.searchsorted(times, t, side="right", **options) - 1, 0)]
        after = xp.searchsorted(times, t, **options)
        right, left = xp.minimum(after, len(times) - 1), xp.maximum(after - 1, 0)
        share = (t - times[left]) / xp.where(right > left, times[right] - times[left], 1)
        share = share[..., None] if values.ndim == 2 else share
        return values[left] + share * (values[right] - values[left])
