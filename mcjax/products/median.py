"""The median trick, and sample sizes for i.i.d. estimators.

This is section 2 of Niemiro and Pokarowski, "Fixed precision MCMC estimation by median of products
of averages". Z is an unbiased estimator of θ > 0. Each size ensures that |estimate - θ| ≤ ε θ with
probability at least 1 - α, where ε is `precision` and 1 - α is `confidence`. An argument outside
its range raises `InputError`.
"""

import math
from typing import Any

from scipy.optimize import brentq

from mcjax.common import validate
from mcjax.errors import InputError

#: A guard against mistakes: the cost grows as 1/ε², which is 1e12 here.
FINEST_PRECISION = 1e-6

#: a*, the chance of a miss that one repetition is allowed. It maximises -(a/2) ln(4a(1 - a)),
#: which makes the total cost least, and is found as the root of the derivative.
MISS_RATE: float = brentq(
    lambda a: math.log(4 * a * (1 - a)) + (1 - 2 * a) / (1 - a), 0.01, 0.4, xtol=1e-15
)
#: The paper's C1 = 8.355 and C2 = 2.315: an average needs C1 B/ε² copies, and the median C2
#: ln(1/(2α)) averages.
C1: float = 1 / MISS_RATE
C2: float = -2 / math.log(4 * MISS_RATE * (1 - MISS_RATE))


def checked_goal(precision: Any, confidence: Any) -> tuple[float, float]:
    """A relative precision ε and a confidence 1 - α, as plain numbers."""
    precision = validate.probability("precision", precision)
    if precision < FINEST_PRECISION:
        raise InputError(f"precision must be at least {FINEST_PRECISION:g}, not {precision:g}.")
    return precision, validate.probability("confidence", confidence)


def at_least_one(name: str, value: Any, reason: str) -> float:
    """A constant that cannot be below 1."""
    result = validate.number(name, value)
    if not 1 <= result <= 1e100:
        raise InputError(f"{name} must be between 1 and 1e100, not {result:g}: {reason}.")
    return result


def repetitions(confidence: float) -> int:
    """How many independent estimates to take the median of, by (2.4).

    It assumes that each one misses with probability at most `MISS_RATE`.

    Args:
        confidence: 1 - α, the least probability that the median does not miss.

    Returns:
        m, an odd number.
    """
    error = 1 - validate.probability("confidence", confidence)
    return max(1, math.ceil(C2 * math.log(1 / (2 * error)))) | 1


def chebyshev_size(bound: float, *, precision: float, confidence: float = 0.95) -> int:
    """The sample size that Chebyshev's inequality asks for, (2.10).

    Args:
        bound: B. It is assumed that var Z ≤ B θ².
        precision, confidence: The relative error ε, and 1 - α.

    Returns:
        How many i.i.d. copies of Z to average.
    """
    precision, confidence = checked_goal(precision, confidence)
    return math.ceil(validate.positive("bound", bound) / (precision**2 * (1 - confidence)))


def bernstein_size(bound: float, *, precision: float, confidence: float = 0.95) -> int:
    """The sample size that Bernstein's inequality asks for, (2.11).

    Args:
        bound: B. It is assumed that 0 ≤ Z ≤ B θ always.
        precision, confidence: The relative error ε, and 1 - α.

    Returns:
        How many i.i.d. copies of Z to average.
    """
    precision, confidence = checked_goal(precision, confidence)
    bound = at_least_one("bound", bound, "it is the largest value divided by the mean")
    return math.ceil(8 * bound / (3 * precision**2) * math.log(2 / (1 - confidence)))


def median_size(bound: float, *, precision: float, confidence: float = 0.95) -> tuple[int, int]:
    """The sample sizes that the median trick asks for, (2.12).

    Args:
        bound: B. It is assumed that var Z ≤ B θ².
        precision, confidence: The relative error ε, and 1 - α.

    Returns:
        (n, m). Take the median of m averages, each of n i.i.d. copies of Z.
    """
    precision, confidence = checked_goal(precision, confidence)
    return math.ceil(C1 * validate.positive("bound", bound) / precision**2), repetitions(confidence)
