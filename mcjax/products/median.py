"""The median trick, and sample sizes for i.i.d. estimators (Niemiro and Pokarowski, section 2)."""

import math
from typing import Any

from scipy.optimize import brentq

from mcjax.common import checks
from mcjax.errors import InputError

FINEST_PRECISION = 1e-6

#: a*, the chance of a miss that one repetition is allowed. It maximises -(a/2) ln(4a(1 - a)),
#: which makes the total cost least, and is found as the root of the derivative.
MISS_RATE: float = brentq(
    lambda a: math.log(4 * a * (1 - a)) + (1 - 2 * a) / (1 - a), 0.01, 0.4, xtol=1e-15
)
C1: float = 1 / MISS_RATE
C2: float = -2 / math.log(4 * MISS_RATE * (1 - MISS_RATE))


def checked_goal(precision: Any, confidence: Any) -> tuple[float, float]:
    """A relative precision ε and a confidence 1 - α, as plain numbers."""
    precision = checks.probability("precision", precision)
    if precision < FINEST_PRECISION:
        raise InputError(f"precision must be at least {FINEST_PRECISION:g}, not {precision:g}.")
    return precision, checks.probability("confidence", confidence)


def at_least_one(name: str, value: Any, reason: str) -> float:
    """A constant that cannot be below 1."""
    result = checks.number(name, value)
    if not 1 <= result <= 1e100:
        raise InputError(f"{name} must be between 1 and 1e100, not {result:g}: {reason}.")
    return result


def repetitions(confidence: float) -> int:
    """m, the odd number of repetitions whose median has this confidence (2.4)."""
    error = 1 - checks.probability("confidence", confidence)
    return max(1, math.ceil(C2 * math.log(1 / (2 * error)))) | 1


def chebyshev_size(bound: float, *, precision: float, confidence: float = 0.95) -> int:
    """How many i.i.d. copies of Z to average, if var Z ≤ bound · θ² (2.10)."""
    precision, confidence = checked_goal(precision, confidence)
    return math.ceil(checks.positive("bound", bound) / (precision**2 * (1 - confidence)))


def bernstein_size(bound: float, *, precision: float, confidence: float = 0.95) -> int:
    """How many i.i.d. copies of Z to average, if 0 ≤ Z ≤ bound · θ always (2.11)."""
    precision, confidence = checked_goal(precision, confidence)
    bound = at_least_one("bound", bound, "it is the largest value divided by the mean")
    return math.ceil(8 * bound / (3 * precision**2) * math.log(2 / (1 - confidence)))


def median_size(bound: float, *, precision: float, confidence: float = 0.95) -> tuple[int, int]:
    """(n, m): take the median of m averages of n copies of Z, if var Z ≤ bound · θ² (2.12)."""
    precision, confidence = checked_goal(precision, confidence)
    return math.ceil(C1 * checks.positive("bound", bound) / precision**2), repetitions(confidence)
