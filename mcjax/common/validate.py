"""Argument checks shared by the public calls. Each returns the value in its plain form."""

import math
import operator
from collections.abc import Collection
from typing import Any

import numpy as np

from mcjax.errors import InputError, suggest


def number(name: str, value: Any) -> float:
    """A finite real number."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {value!r}.") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}.")
    return result


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be above 0, not {result:g}.")
    return result


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        hint = f" For {result:g}%, write {result / 100:g}." if 1 < result < 100 else ""
        raise InputError(f"{name} must be between 0 and 1, not {result:g}.{hint}")
    return result


def count(name: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """A whole number in a range. A float that is whole, such as 1e6, is accepted."""
    try:
        if isinstance(value, bool):
            raise TypeError
        whole = isinstance(value, float) and value.is_integer()
        result = int(value) if whole else operator.index(value)
    except TypeError:
        raise InputError(f"{name} must be a whole number, not {value!r}.") from None
    if result < least:
        raise InputError(f"{name} must be at least {least:,}, not {result:,}.")
    if most is not None and result > most:
        raise InputError(f"{name} must be at most {most:,}, not {result:,}.")
    return result


def flag(name: str, value: Any) -> bool:
    """True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def gap(value: Any) -> float:
    """A spectral gap, which lies in (0, 2]."""
    result = number("gap", value)
    if not 0 < result <= 2:
        raise InputError(f"gap must be above 0 and at most 2, not {result:g}.")
    return result


def value_range(value: Any) -> tuple[float, float]:
    """A pair of finite numbers, the lower first."""
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputError(f"value_range must be a pair (low, high), not {value!r}.") from None
    low, high = number("value_range[0]", first), number("value_range[1]", second)
    if low >= high:
        raise InputError(f"value_range must have low < high, not ({low:g}, {high:g}).")
    return low, high


def range_if_bounded(value: Any) -> tuple[float, float] | None:
    """`value_range`, or None for no range or one with an infinite end."""
    if value is None or is_unbounded(value):
        return None
    return value_range(value)


def is_unbounded(value: Any) -> bool:
    """Whether a pair (low, high) reaches to infinity on either side."""
    try:
        low, high = value
        return bool(low < high and (low == -math.inf or high == math.inf))
    except (TypeError, ValueError):
        return False


def holding_range(values: np.ndarray, limits: Any, name: str) -> tuple[float, float]:
    """The range, once every value is known to lie in it."""
    low, high = value_range(limits)
    # A limit such as 0.1 is rounded in float32 draws, perhaps outward.
    with np.errstate(over="ignore"):
        least, most = min(low, float(np.float32(low))), max(high, float(np.float32(high)))
    smallest, largest = float(values.min()), float(values.max())
    if smallest < least or largest > most:
        raise InputError(
            f"{name} takes the value {smallest if smallest < least else largest:.7g}, outside "
            f"value_range=({low:g}, {high:g}). Give a range that holds every value it can take."
        )
    return low, high


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """One of a fixed set of words."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise InputError(
            f"{name} must be one of {listed}, not {value!r}.{suggest(str(value), options)}"
        )
    return value
