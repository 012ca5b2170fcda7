"""The grammar that events and temporal properties share. A text is parsed, and never run as code.

Truth has three values, 0, 1/2 (undefined, as in ``log(-1) > 0``) and 1, so that
``x > 0 and log(x) < 1`` means what it says.
"""

import abc
import functools
import re
from collections.abc import Callable, Container, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from mcjax.errors import InputError, suggest

#: Characters in an event: a choice, far beyond what anyone types, that bounds the work.
MAX_LENGTH = 10_000
#: A level of parentheses takes up to 17 Python frames, so this is well inside Python's 1,000.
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


class Token(NamedTuple):
    """One word of a text."""

    kind: str  # "number", "name", "end", or the operator itself.
    text: str
    position: int


class Value(NamedTuple):
    """What a part of a text comes to, and how it may be used."""

    array: Any
    is_number: bool
    is_truth: bool


class Parser(abc.ABC):
    """Recursive descent, from the loosest operator to the tightest, computing as it goes.

    Args:
        text: What is to be read.
        xp: The array module that computes: NumPy or `jax.numpy`.
        variables: Known names. One that is spelt like true or false stays a name.
    """

    #: What messages call the text.
    noun = "event"

    def __init__(self, text: str, xp: Any, variables: Container[str]) -> None:
        self.text, self.xp, self.variables, self.depth = text, xp, variables, 0
        #: Those still to be read. The next one is last.
        self.tokens = self._scan()[::-1]

    @abc.abstractmethod
    def _variable(self, name: str) -> Value:
        """What a name stands for."""

    def _scan(self) -> list[Token]:
        tokens, position = [], 0
        while found := self._token_at(position):
            token, position = found
            tokens.append(token)
        if rest := self.text[position:].lstrip():
            hint = _HINTS.get(rest[0], "Put a name with unusual characters in `backticks`.")
            self._fail(f"{rest[0]!r} is not understood. {hint}", len(self.text) - len(rest))
        return [*tokens, Token("end", "", len(self.text))]

    def _token_at(self, position: int) -> tuple[Token, int] | None:
        """The next token and where it ends, if there is one."""
        if not (found := _TOKEN.match(self.text, position)):
            return None
        kind = str(found.lastgroup)
        text, start = found[kind], found.start(kind)
        if kind in ("word", "symbol"):
            kind = _SYNONYMS.get(text, text.lower())
        return Token("name" if kind == "quoted" else kind, text, start), found.end()

    def _fail(self, problem: str, position: int | None = None) -> NoReturn:
        position = self.tokens[-1].position if position is None else position
        shown = self.text if len(self.text) <= 200 else f"{self.text[:200]}..."
        raise InputError(f"In the {self.noun} {shown!r}, at character {position + 1}: {problem}")

    def _expected(self, what: str) -> NoReturn:
        token = self.tokens[-1]
        found = f"the {self.noun} ends" if token.kind == "end" else f"found {token.text!r}"
        self._fail(f"expected {what}, but {found}. {_HINTS.get(token.kind, '')}".rstrip())

    def _take(self, *kinds: str) -> Token | None:
        return self.tokens.pop() if self.tokens[-1].kind in kinds else None

    def _nested(self, rule: Callable[[], Value]) -> Value:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            self._fail(f"it is nested deeper than the limit of {MAX_DEPTH}.")
        value = rule()
        self.depth -= 1
        return value

    def _truth(self, value: Value) -> Any:
        if not value.is_truth:
            self._fail('a number is not true or false. Compare it with another, as in "tau > 2".')
        return value.array

    def _number(self, value: Value) -> Any:
        if not value.is_number:
            self._fail("a condition cannot be used as a number.")
        return value.array

    def whole(self) -> Any:
        """The truth of the whole text, which must be a condition."""
        return self._truth(self.value())

    def value(self) -> Value:
        """The whole text, which may also be a number."""
        value = self._either()
        if self.tokens[-1].kind != "end":
            self._expected("an operator")
        return value

    def _chain(self, rule: Callable[[], Value], operations: _Operations, logical: bool) -> Value:
        value, read = rule(), self._truth if logical else self._number
        while token := self._take(*operations):
            array = getattr(self.xp, operations[token.kind])(read(value), read(rule()))
            value = Value(array, not logical, logical)
        return value

    def _either(self) -> Value:
        return self._chain(self._both, {"or": "maximum"}, logical=True)

    def _both(self) -> Value:
        return self._chain(self._negation, {"and": "minimum"}, logical=True)

    def _negation(self) -> Value:
        if self._take("not"):
            return Value(1 - self._truth(self._nested(self._negation)), False, True)
        return self._comparison()

    def _comparison(self) -> Value:
        left, truth = self._sum(), None
        while token := self._take(*_COMPARISONS):
            right = self._sum()
            a, b = self._number(left), self._number(right)
            xp, compare = self.xp, getattr(self.xp, _COMPARISONS[token.kind])
            holds = xp.where(xp.isnan(a) | xp.isnan(b), 0.5, compare(a, b))
            left, truth = right, holds if truth is None else xp.minimum(truth, holds)
        return left if truth is None else Value(truth, False, True)

    def _sum(self) -> Value:
        return self._chain(self._product, {"+": "add", "-": "subtract"}, logical=False)

    def _product(self) -> Value:
        return self._chain(self._power, {"*": "multiply", "/": "divide"}, logical=False)

    def _power(self) -> Value:
        if sign := self._take("-", "+"):
            array = self._number(self._nested(self._power))
            return Value(-array if sign.kind == "-" else array, True, False)
        base = self._atom()
        if not self._take("^"):
            return base
        return Value(self._number(base) ** self._number(self._nested(self._power)), True, False)

    def _atom(self) -> Value:
        if token := self._take("number"):
            return Value(np.float64(token.text), True, False)
        if token := self._take("name"):
            if self._take("("):
                return self._call(token)
            if token.text not in self.variables and token.text.lower() in ("true", "false"):
                return Value(np.float64(token.text.lower() == "true"), True, True)
            return self._variable(token.text)
        if not self._take("("):
            self._expected("a variable or a number")
        value = self._nested(self._either)
        if not self._take(")"):
            self._expected("')'")
        return value

    def _call(self, function: Token) -> Value:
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
            return Value(getattr(self.xp, _OF_ONE[name])(arguments[0]), True, False)
        return Value(functools.reduce(getattr(self.xp, _OF_MANY[name]), arguments), True, False)
