"""Events such as ``tau > 2 and theta[1] < mu``, judged at draws. `grammar` reads them.

An event that is undefined at some draw is an error.
"""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mcjax.errors import InputError
from mcjax.io.draws import Draws
from mcjax.io.grammar import MAX_LENGTH, Parser, Value


def evaluate(event: str, draws: Draws) -> np.ndarray:
    """Whether the event holds at each draw, as booleans [chain, draw]."""
    return quantity(event, draws, must_be_event=True)


def quantity(text: str, draws: Draws, *, must_be_event: bool = False) -> np.ndarray:
    """An event as booleans, or else a formula such as ``a - b`` as numbers, [chain, draw]."""
    if not isinstance(text, str):
        raise InputError(f'event must be text, such as "tau > 2", not {type(text).__name__}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"The event is longer than the limit of {MAX_LENGTH:,} characters.")
    with np.errstate(all="ignore"):
        parser = _EventParser(text, draws)
        array, _, is_truth = Value(parser.whole(), False, True) if must_be_event else parser.value()
    kind = "event" if is_truth else "formula"
    if np.ndim(array) == 0:
        raise InputError(f"The {kind} {text!r} names no variable.")
    if (undefined := array == 0.5 if is_truth else ~np.isfinite(array)).any():
        raise InputError(
            f"The {kind} {text!r} is undefined (as 0/0 or the logarithm of a negative number is) "
            f"{draws.places(undefined)}."
        )
    return array == 1 if is_truth else array


def is_event(text: str, draws: Draws) -> bool:
    """Whether a text is a condition and no number. Only the draws' names matter."""
    with np.errstate(all="ignore"):
        return not _EventParser(text[: MAX_LENGTH + 1], draws).value().is_number


def traced(text: str, draws: Draws, value_of: Callable[[str], Any]) -> Any:
    """`quantity` in JAX, at one position. It is a float, and NaN where it is undefined.

    Args:
        text: One that `quantity` accepts.
        draws: They give the names, and show which variables are true or false.
        value_of: A variable's stored name -> its value at the position.
    """
    import jax.numpy as jnp

    array, is_number, _ = _EventParser(text, draws, xp=jnp, value_of=value_of).value()
    return array if is_number else jnp.where(array == 0.5, jnp.nan, array)


def share_in_doubt(event: str, draws: Draws) -> float:
    """The share of draws at which the event could be otherwise, had the file not been rounded."""
    if not draws.rounding:
        return 0.0
    with np.errstate(all="ignore"):
        parser = _EventParser(event, draws)
        truth, doubt = parser.whole(), np.zeros(draws.values.shape[:2], bool)
        rounded = [name for name in parser.names if name in draws.rounding]
        # One variable at a time covers a difference, and all together a sum.
        for names, sign in itertools.product([*([name] for name in rounded), rounded], (-1, 1)):
            shifts = {name: sign * draws.rounding[name].error(draws[name]) for name in names}
            doubt |= _EventParser(event, draws, shifts).whole() != truth
    return float(doubt.mean())


class _EventParser(Parser):
    """Reads a text whose names are those of some draws."""

    def __init__(
        self,
        event: str,
        draws: Draws,
        shifts: Mapping[str, Any] | None = None,
        xp: Any = np,
        value_of: Callable[[str], Any] | None = None,
    ) -> None:
        super().__init__(event, xp, draws)
        #: The draws, and what gives a variable's value if they do not.
        self.draws, self.value_of = draws, value_of
        #: What to add to some variables, and the names that have been read.
        self.shifts, self.names = shifts or {}, set[str]()

    def _variable(self, name: str) -> Value:
        array = np.asarray(self.draws.complete(name), dtype=np.float64)
        self.names.add(name := self.draws.resolve(name))
        is_truth = bool(((array == 0) | (array == 1)).all())
        array = self.value_of(name) if self.value_of else array
        shifted = name in self.shifts and not is_truth
        return Value(array + self.shifts[name] if shifted else array, True, is_truth)
