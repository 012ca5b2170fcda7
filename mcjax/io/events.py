"""Events such as ``tau > 2 and theta[1] < mu``, read by a small parser and never run as code.

Truth has three values, 0, 1/2 (undefined, as in ``log(-1) > 0``) and 1, so that
``x > 0 and log(x) < 1`` means what it says. An event that stays undefined is an error.
"""

import functools
import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mcjax.errors import InputError, suggest
from mcjax.io.draws import Draws

#: Characters in an event: a choice, far beyond what anyone types, that bounds the work.
MAX_LENGTH = 10_000
#: A level of parentheses takes 13 Python frames, so this stays well inside Python's limit of 1,000.
MAX_DEPTH = 32

_TOKEN = re.compile(
    r"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
      | (?P<word>(?:and|or|not|AND|OR|NOT)(?![\w.]))
      | (?P<name>[^\W\d][\w.:]*(?:\s*\[[^\[\]]*\][\w.:]*)*)
      | `(?P<quoted>[^`]+)`
      | (?P<symbol>\*\*|&&|\|\||[<>=!]=|[-+*/^()<>,&|!~≤≥≠−])
    )""",
    re.VERBOSE,
)
_SYNONYMS = {
    **dict.fromkeys(("&", "&&"), "and"),
    **dict.fromkeys(("|", "||"), "or"),
    **dict.fromkeys(("!", "~"), "not"),
    "**": "^",
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "−": "-",
}
#: Each operation's name in NumPy and in `jax.numpy`.
_Operations = Mapping[str, str]
_COMPARISONS: _Operations = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
_OF_ONE: _Operations = {"abs": "abs", "exp": "exp", "log": "log", "sqrt": "sqrt"}
_OF_MANY: _Operations = {"min": "minimum", "max": "maximum"}
_HINTS = {
    "=": "To test equality, write ==.",
    ",": "Write decimals with a point, and join conditions with `and`.",
    "[": "A bracket is not closed, or follows no name.",
}


class _Token(NamedTuple):
    kind: str  # "number", "name", "end", or the operator itself.
    text: str
    position: int


class _Value(NamedTuple):
    array: Any
    is_number: bool
    is_truth: bool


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
        array, _, is_truth = (
            _Value(parser.whole(), False, True) if must_be_event else parser.value()
        )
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

    array, is_number, _ = _EventParser(text, draws, live=(jnp, value_of)).value()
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


class _EventParser:
    """Recursive descent, from the loosest operator to the tightest, computing as it goes."""

    def __init__(
        self,
        event: str,
        draws: Draws,
        shifts: Mapping[str, Any] | None = None,
        live: tuple[Any, Callable[[str], Any]] | None = None,
    ) -> None:
        self.event, self.draws, self.depth = event, draws, 0
        #: The array module, and what gives a variable's value if the draws do not.
        self.xp: Any = live[0] if live else np
        self.value_of = live[1] if live else None
        #: What to add to some variables, and the names that have been read.
        self.shifts, self.names = shifts or {}, set[str]()
        self.tokens = self._scan()[::-1]

    def _scan(self) -> list[_Token]:
        tokens, position = [], 0
        while found := _TOKEN.match(self.event, position):
            kind = str(found.lastgroup)
            text, start, position = found[kind], found.start(kind), found.end()
            if kind in ("word", "symbol"):
                kind = _SYNONYMS.get(text, text.lower())
            tokens.append(_Token("name" if kind == "quoted" else kind, text, start))
        if rest := self.event[position:].lstrip():
            hint = _HINTS.get(rest[0], "Put a name with unusual characters in `backticks`.")
            self._fail(f"{rest[0]!r} is not understood. {hint}", len(self.event) - len(rest))
        return [*tokens, _Token("end", "", len(self.event))]

    def _fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.tokens[-1].position if position is None else position
        shown = self.event if len(self.event) <= 200 else f"{self.event[:200]}..."
        raise InputError(f"In the event {shown!r}, at character {position + 1}: {problem}")

    def _expected(self, what: str) -> NoReturn:
        token = self.tokens[-1]
        found = "the event ends" if token.kind == "end" else f"found {token.text!r}"
        self._fail(f"expected {what}, but {found}. {_HINTS.get(token.kind, '')}".rstrip())

    def _take(self, *kinds: str) -> _Token | None:
        return self.tokens.pop() if self.tokens[-1].kind in kinds else None

    def _nested(self, rule: Callable[[], _Value]) -> _Value:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self._fail(f"it is nested deeper than the limit of {MAX_DEPTH}.")
        value = rule()
        self.depth -= 1
        return value

    def _truth(self, value: _Value) -> Any:
        if not value.is_truth:
            self._fail('a number is not true or false. Compare it with another, as in "tau > 2".')
        return value.array

    def _number(self, value: _Value) -> Any:
        if not value.is_number:
            self._fail("a condition cannot be used as a number.")
        return value.array

    def whole(self) -> Any:
        return self._truth(self.value())

    def value(self) -> _Value:
        value = self._either()
        if self.tokens[-1].kind != "end":
            self._expected("an operator")
        return value

    def _chain(self, rule: Callable[[], _Value], operations: _Operations, logical: bool) -> _Value:
        value, read = rule(), self._truth if logical else self._number
        while token := self._take(*operations):
            array = getattr(self.xp, operations[token.kind])(read(value), read(rule()))
            value = _Value(array, not logical, logical)
        return value

    def _either(self) -> _Value:
        return self._chain(self._both, {"or": "maximum"}, logical=True)

    def _both(self) -> _Value:
        return self._chain(self._negation, {"and": "minimum"}, logical=True)

    def _negation(self) -> _Value:
        if self._take("not"):
            return _Value(1 - self._truth(self._nested(self._negation)), False, True)
        return self._comparison()

    def _comparison(self) -> _Value:
        left, truth = self._sum(), None
        while token := self._take(*_COMPARISONS):
            right = self._sum()
            a, b = self._number(left), self._number(right)
            xp, compare = self.xp, getattr(self.xp, _COMPARISONS[token.kind])
            holds = xp.where(xp.isnan(a) | xp.isnan(b), 0.5, compare(a, b))
            left, truth = right, holds if truth is None else xp.minimum(truth, holds)
        return left if truth is None else _Value(truth, False, True)

    def _sum(self) -> _Value:
        return self._chain(self._product, {"+": "add", "-": "subtract"}, logical=False)

    def _product(self) -> _Value:
        return self._chain(self._power, {"*": "multiply", "/": "divide"}, logical=False)

    def _power(self) -> _Value:
        if sign := self._take("-", "+"):
            array = self._number(self._nested(self._power))
            return _Value(-array if sign.kind == "-" else array, True, False)
        base = self._atom()
        if not self._take("^"):
            return base
        return _Value(self._number(base) ** self._number(self._nested(self._power)), True, False)

    def _atom(self) -> _Value:
        if token := self._take("number"):
            return _Value(np.float64(token.text), True, False)
        if token := self._take("name"):
            return self._call(token) if self._take("(") else self._variable(token.text)
        if not self._take("("):
            self._expected("a variable or a number")
        value = self._nested(self._either)
        if not self._take(")"):
            self._expected("')'")
        return value

    def _call(self, function: _Token) -> _Value:
        name, known = function.text, [*_OF_ONE, *_OF_MANY]
        if name not in known:
            problem = f"{name!r} is not one of the functions {', '.join(known)}."
            self._fail(problem + suggest(name, known), function.position)
        arguments = [self._number(self._nested(self._sum))]
        while self._take(","):
            arguments.append(self._number(self._nested(self._sum)))
        if not self._take(")"):
            self._expected("')'")
        if (len(arguments) == 1) != (name in _OF_ONE):
            wanted = "one argument" if name in _OF_ONE else "two or more arguments"
            self._fail(f"{name} takes {wanted}.", function.position)
        if name in _OF_ONE:
            return _Value(getattr(self.xp, _OF_ONE[name])(arguments[0]), True, False)
        return _Value(functools.reduce(getattr(self.xp, _OF_MANY[name]), arguments), True, False)

    def _variable(self, name: str) -> _Value:
        if name not in self.draws and name.lower() in ("true", "false"):
            return _Value(np.float64(name.lower() == "true"), True, True)
        array = np.asarray(self.draws.complete(name), dtype=np.float64)
        self.names.add(name := self.draws.resolve(name))
        is_truth = bool(((array == 0) | (array == 1)).all())
        array = self.value_of(name) if self.value_of else array
        shifted = name in self.shifts and not is_truth
        return _Value(array + self.shifts[name] if shifted else array, True, is_truth)
