"""The temporal operators, in RTAMT's spelling, added to the grammar of events.

From the tightest to the loosest: comparisons; `not`, `always` and `eventually`; `until`; `and`;
`or`; `implies`. A text is read twice: once for its `Outline`, which fixes the time grid, and then
by the monitor, with arrays over that grid.
"""

import abc
import re
from collections.abc import Container
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from mcjax.errors import InputError, suggest
from mcjax.io.grammar import MAX_LENGTH, Parser, Token, Value

#: Temporal operators in one property: a choice that bounds the time to compile it.
MAX_WINDOWS = 64

_OPERATOR = re.compile(
    r"""\s*(?P<whole>
        (?P<windowed>always|eventually|until)(?:\s*\[[^\[\]]*\]|(?![\w.:]))
      | implies(?![\w.:])
      | ->
    )""",
    re.VERBOSE,
)
_NUMBER = r"\s*([-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*"
_WINDOW = re.compile(rf"\w+\s*\[{_NUMBER}[,:]{_NUMBER}\]")
OPERATORS = ("always", "eventually", "until", "implies")


def exact(time: float) -> Fraction:
    """A time as the decimal that was meant, so that 0.1 + 0.2 is 0.3."""
    return Fraction(f"{time:.15g}")


class Window(NamedTuple):
    """One temporal operator. At the time t it looks from t + `first` to t + `last`."""

    first: Fraction
    last: Fraction
    #: The left side of `until` is also read before the window opens.
    is_until: bool
    #: The numbers of the operators directly inside it. They are numbered as they end in the text.
    inner: tuple[int, ...]


class Outline(NamedTuple):
    """What a property reads."""

    #: As they are spelt in the text, in order.
    names: tuple[str, ...]
    windows: tuple[Window, ...]
    #: The numbers of the operators that are inside no other.
    outermost: tuple[int, ...]
    #: Whether it is true or false, and not a number.
    is_truth: bool


class PropertyParser(Parser):
    """The grammar of properties.

    Args:
        text, xp: As for `Parser`.
        variables: Known names. One that is spelt like an operator stays a name.
    """

    noun = "property"

    def __init__(self, text: str, xp: Any, variables: Container[str]) -> None:
        if len(text) > MAX_LENGTH:
            raise InputError(f"The text is longer than the limit of {MAX_LENGTH:,} characters.")
        self.windows = list[Window]()
        #: The operators that have been read, and that no other has yet enclosed.
        self.outermost = list[int]()
        super().__init__(text, xp, variables)

    @abc.abstractmethod
    def _reached(self, number: int, goal: Any, meanwhile: Any = None) -> Any:
        """Whether `goal` holds at some time in a window, with `meanwhile` holding up to then."""

    def _token_at(self, position: int) -> tuple[Token, int] | None:
        found = _OPERATOR.match(self.text, position)
        if not found or found["whole"] in self.variables:
            return super()._token_at(position)
        kind = found["windowed"] or "implies"
        return Token(kind, found["whole"], found.start("whole")), found.end()

    def _either(self) -> Value:
        left = super()._either()
        if not self._take("implies"):
            return left
        premise, conclusion = self._truth(left), self._truth(super()._either())
        self._refuse_another("implies")
        return Value(self.xp.maximum(1 - premise, conclusion), False, True)

    def _both(self) -> Value:
        return self._chain(self._until, {"and": "minimum"}, logical=True)

    def _until(self) -> Value:
        before, left = len(self.outermost), self._negation()
        if not (token := self._take("until")):
            return left
        ends, meanwhile, goal = self._ends(token), self._truth(left), self._truth(self._negation())
        self._refuse_another("until")
        number = self._enclose(token, ends, before)
        return Value(self._reached(number, goal, meanwhile), False, True)

    def _negation(self) -> Value:
        if not (token := self._take("always", "eventually")):
            return super()._negation()
        ends, before = self._ends(token), len(self.outermost)
        truth = self._truth(self._nested(self._negation))
        number = self._enclose(token, ends, before)
        if token.kind == "eventually":
            return Value(self._reached(number, truth), False, True)
        return Value(1 - self._reached(number, 1 - truth), False, True)

    def _call(self, function: Token) -> Value:
        stem, bracket, _ = function.text.partition("[")
        if bracket:
            hint = suggest(stem, OPERATORS[:3]) or " They are always, eventually and until."
            self._fail(f"{stem.strip()!r} is not a temporal operator.{hint}", function.position)
        return super()._call(function)

    def _refuse_another(self, kind: str) -> None:
        """Tools differ on which way a chain of these groups."""
        if self.tokens[-1].kind == kind:
            self._fail(f"put parentheses to show which {kind} comes first.")

    def _ends(self, token: Token) -> tuple[Fraction, Fraction]:
        found = _WINDOW.fullmatch(token.text)
        if not found or not np.isfinite(ends := [float(found[1]), float(found[2])]).all():
            problem = f"{token.kind} needs a window of two numbers, as in {token.kind}[0,30]."
            self._fail(problem, token.position)
        if ends[0] < 0:
            self._fail(f"the window of {token.text} starts before 0.", token.position)
        if ends[0] > ends[1]:
            self._fail(f"the window of {token.text} ends before it starts.", token.position)
        return exact(ends[0]), exact(ends[1])

    def _enclose(self, token: Token, ends: tuple[Fraction, Fraction], before: int) -> int:
        """Number an operator whose operands began when there were `before` outermost ones."""
        if (number := len(self.windows)) == MAX_WINDOWS:
            self._fail(f"it has more than the limit of {MAX_WINDOWS} windows.", token.position)
        self.windows.append(Window(*ends, token.kind == "until", tuple(self.outermost[before:])))
        self.outermost[before:] = [number]
        return number


class _Outliner(PropertyParser):
    """Checks the grammar and notes the names. What it computes means nothing."""

    def __init__(self, text: str, variables: Container[str]) -> None:
        super().__init__(text, np, variables)
        self.names = dict[str, None]()

    def _reached(self, number: int, goal: Any, meanwhile: Any = None) -> Any:
        return goal

    def _variable(self, name: str) -> Value:
        self.names[name] = None
        return Value(np.float64(1), True, False)


def outline(text: str, variables: Container[str]) -> Outline:
    """Check a property's grammar, and find its names and windows."""
    reader = _Outliner(text, variables)
    with np.errstate(all="ignore"):
        is_truth = reader.value().is_truth
    return Outline(tuple(reader.names), tuple(reader.windows), tuple(reader.outermost), is_truth)


def tokens_of(text: str, variables: Container[str]) -> list[Token]:
    """A text's tokens, in order, without the end."""
    return _Outliner(text, variables).tokens[:0:-1]
