"""A validated question about E f, and its translation to an f in [0, 1]."""

import dataclasses
from typing import Any

import numpy as np

from mcjax.bounds.rules import METHODS, StoppingRule
from mcjax.common import validate
from mcjax.common.arrays import Array
from mcjax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Question:
    """Is E f above the threshold? The threshold, error and indifference may be grids."""

    threshold: Array
    error: Array
    indifference: Array
    method: str
    #: None if f is unbounded. The methods below then do not apply.
    value_range: Any

    def unit(self, value: Array) -> Array:
        """A value of f, on the scale where its range is [0, 1]."""
        low, high = self.value_range
        return (value - low) / (high - low)

    def original(self, value: Array) -> Array:
        """The reverse of `unit`."""
        low, high = self.value_range
        return low + value * (high - low)

    def rule(self, gap: Array, reversible: bool, chains: int = 1) -> StoppingRule:
        """The test, on the unit scale."""
        width = self.value_range[1] - self.value_range[0]
        return StoppingRule(
            method=self.method,
            reversible=reversible,
            threshold=self.unit(self.threshold),
            error=self.error,
            indifference=None if self.indifference is None else self.indifference / width,
            gap=gap,
            chains=chains,
        )


def ask_of_any_f(
    threshold: Any, error: Any, indifference: Any, method: Any, value_range: Any
) -> Question:
    """Check one question, about an f that may be unbounded.

    With no `value_range`, the question has the range (0, 1) if it fits inside that. The caller then
    drops the range if f is seen to leave it.
    """
    threshold = validate.number("threshold", threshold)
    reach = 0.0 if indifference is None else validate.positive("indifference", indifference)
    fits = 0 < threshold < 1 and reach < min(threshold, 1 - threshold) * (1 - 1e-12)
    if not validate.is_unbounded(value_range) and (
        value_range is not None or fits or method != "sharp"
    ):
        return ask(threshold, error, indifference, method, value_range)
    if validate.choice("method", method, METHODS) != "sharp":
        raise InputError(f"The {method!r} method needs a bounded f. Leave the method out.")
    return Question(threshold, _checked_error(error), reach or None, method, None)


def ask(threshold: Any, error: Any, indifference: Any, method: Any, value_range: Any) -> Question:
    """Check one question about a bounded f."""
    low, high = validate.value_range((0, 1) if value_range is None else value_range)
    threshold = validate.number("threshold", threshold)
    if not low < threshold < high:
        raise InputError(
            f"threshold must lie strictly inside f's range ({low:g}, {high:g}), not {threshold:g}. "
            "If f has another range, give it as value_range."
        )
    if indifference is not None:
        indifference = validate.positive("indifference", indifference)
        if indifference >= (room := min(threshold - low, high - threshold)) * (1 - 1e-12):
            raise InputError(
                f"The indifference region {threshold:g} ± {indifference:g} does not fit inside "
                f"f's range ({low:g}, {high:g}): indifference must be below {room:g}."
            )
    if validate.choice("method", method, METHODS) == "fixed" and indifference is None:
        raise InputError('The "fixed" method needs an indifference region: give indifference.')
    return Question(threshold, _checked_error(error), indifference, method, (low, high))


def _checked_error(error: Any) -> float:
    if (error := validate.probability("error", error)) > 0.5:
        raise InputError(
            f"error is the probability of a wrong answer, so {error:g} is worse than a coin toss. "
            f"For a confidence of {error:g}, use {1 - error:.6g}."
        )
    return error


def ask_grid(threshold: Any, error: Any, indifference: Any, method: Any, limits: Any) -> Question:
    """Check a grid of questions, whose three arrays broadcast together."""
    try:
        parts = np.broadcast_arrays(
            threshold, error, np.nan if indifference is None else indifference
        )
    except ValueError:
        raise InputError("threshold, error and indifference must broadcast together.") from None
    if not parts[0].size:
        raise InputError("The grid of thresholds is empty.")
    for r, eps, delta in zip(*(part.flat for part in parts), strict=True):
        one = ask(r, eps, None if indifference is None else delta, method, limits)
    grids = (part.astype(np.float64) for part in parts)
    return Question(
        next(grids), next(grids), one.indifference and next(grids), method, one.value_range
    )
