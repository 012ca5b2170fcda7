"""Any tail function solved for the half-width, or for the length."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax.common.arrays import Array, bisect, floats

#: Solutions are sought between exp(-reach) and exp(reach), whose squares the dtype can hold.
_REACH_FLOAT32, _REACH_FLOAT64 = 40.0, 300.0


def half_width(log_tail: Callable[..., Array], *, confidence: Array, **inputs: Any) -> Array:
    """Solve a tail bound for the deviation. The result assumes what that bound does.

    Args:
        log_tail: A tail function of this package, such as `bernstein_log_tail`.
        confidence: See `mcjax.bounds`.
        **inputs: The keyword arguments of `log_tail`.

    Returns:
        The smallest deviation whose tail is at most 1 - confidence, or infinity if there is none.
    """
    return _solve(lambda deviation: log_tail(deviation, **inputs), confidence)[1]


def steps_needed(
    log_tail: Callable[..., Array], *, half_width: Array, confidence: Array, **inputs: Any
) -> Array:
    """Solve a tail bound for the chains' length. The result assumes what that bound does.

    Args:
        log_tail: A tail function of this package, such as `hoeffding_log_tail`.
        half_width: The deviation to reach.
        confidence: See `mcjax.bounds`.
        **inputs: The keyword arguments of `log_tail`, other than `steps`.

    Returns:
        The fewest steps for each chain, as a whole float, or infinity if no length is enough.
    """
    xp, steps = _solve(lambda steps: log_tail(half_width, steps=steps, **inputs), confidence)
    return xp.ceil(steps)


def _solve(log_tail: Callable[[Array], Array], confidence: Array) -> tuple[Any, Array]:
    xp, confidence, _ = floats(confidence, log_tail(1.0))
    reach = _REACH_FLOAT64 if confidence.dtype == np.float64 else _REACH_FLOAT32
    too_likely = lambda log_value: ~(log_tail(xp.exp(log_value)) <= xp.log1p(-confidence))
    with np.errstate(over="ignore"):
        solution = bisect(too_likely, xp.asarray(-reach), xp.asarray(reach))
    return xp, xp.where(solution < reach, xp.exp(solution), xp.inf)[()]
