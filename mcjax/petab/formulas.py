"""Formulas as small trees, whether they came from SBML or from a table, and their evaluation.

A tree can name only the operations listed here, so nothing in a file is ever run as Python.
"""

import functools
import graphlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from mcjax.errors import InputError

#: Limits on one formula, once its functions are written out. They are choices, far beyond published
#: models and within Python's stack. A sum or a product of any length is one level.
MAX_DEPTH, MAX_TERMS = 100, 100_000
#: The name of time. Like every name that is ours, it has a space, which no id can have.
TIME = "the time"


class Call(NamedTuple):
    """An operation on formulas. Make one with `call`."""

    operation: str
    arguments: tuple[Any, ...]
    depth: int
    terms: int


#: A number, a name or an operation. After `evaluated`, a leaf may also be an array.
Formula: TypeAlias = float | str | Call

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq", "ne"})
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
#: Functions of one number, which NumPy and JAX know by these names.
_PLAIN = {"exp", "log", "log10", "log2", "sqrt", "abs", "sign", "floor", "ceil", "trunc"}
_PLAIN |= {*_TRIGONOMETRIC, *(f"arc{name}" for name in _TRIGONOMETRIC)}
_CHAINED = {"min": "minimum", "max": "maximum", "rem": "fmod"}
_LOGICAL = {"and": "logical_and", "or": "logical_or", "xor": "logical_xor"}
_ARITHMETIC = {"add", "sub", "mul", "truediv", "neg"}
UNARY = frozenset({*_PLAIN, *_RECIPROCALS, *(f"arc{name}" for name in _RECIPROCALS)})
_ARGUMENTS = dict.fromkeys([*UNARY, "neg", "not", "factorial"], 1)
_ARGUMENTS |= dict.fromkeys([*COMPARISONS, "sub", "truediv", "pow", "rem"], 2)
_EMPTY = {"add": 0.0, "mul": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0}


def check_depth(depth: int) -> None:
    """Refuse a formula that is nested this deeply, if that is over the limit."""
    if depth > MAX_DEPTH:
        raise InputError(f"a formula is nested more deeply than the limit of {MAX_DEPTH} levels.")


def call(operation: str, *arguments: Any) -> Formula:
    """An operation. That of "piecewise" takes value, condition, ..., and the value otherwise."""
    if not arguments and operation in _EMPTY:
        return _EMPTY[operation]
    if not arguments or len(arguments) != _ARGUMENTS.get(operation, len(arguments)):
        raise InputError(f"{operation} cannot take {len(arguments)} arguments.")
    inner = [each for each in arguments if isinstance(each, Call)]
    depth = 1 + max((each.depth for each in inner), default=0)
    terms = len(arguments) + sum(each.terms for each in inner)
    check_depth(depth)
    if terms > MAX_TERMS:
        raise InputError(f"a formula has more than the limit of {MAX_TERMS:,} terms.")
    return Call(operation, arguments, depth, terms)


def parts_of(formula: Formula) -> Iterator[Formula]:
    """A formula, and every formula within it."""
    waiting = [formula]
    while waiting:
        yield (part := waiting.pop())
        waiting += part.arguments if isinstance(part, Call) else ()


def names_in(*formulas: Formula) -> list[str]:
    """The names that formulas use, once each and in an order that is the same in every process."""
    parts = (part for formula in formulas for part in parts_of(formula))
    return list(dict.fromkeys(part for part in parts if isinstance(part, str)))


def substituted(formula: Formula, replacements: Mapping[str, Formula]) -> Formula:
    """With formulas in place of some names."""
    if isinstance(formula, Call):
        return call(formula.operation, *(substituted(x, replacements) for x in formula.arguments))
    return replacements.get(formula, formula) if isinstance(formula, str) else formula


def needed(names: Iterable[str], definitions: Mapping[str, Formula]) -> list[str]:
    """These names and all that they are defined by, each after those that it uses."""
    uses, waiting = dict[str, list[str]](), list(names)
    while waiting:
        if (name := waiting.pop()) not in uses:
            uses[name] = names_in(definitions.get(name, 0.0))
            waiting += uses[name]
    try:
        return list(graphlib.TopologicalSorter(uses).static_order())
    except graphlib.CycleError as error:
        circle = " -> ".join(error.args[1][:20])
        raise InputError(f"these are defined by each other, in a circle: {circle}.") from None


def inlined(formula: Formula, definitions: Mapping[str, Formula]) -> Formula:
    """With every name that has a definition written out."""
    written = dict[str, Formula]()
    for name in needed(names_in(formula), definitions):
        written[name] = substituted(definitions.get(name, name), written)
    return substituted(formula, written)


def resolved(
    formulas: Iterable[Formula], definitions: Mapping[str, Formula], values: Mapping[str, Any]
) -> list[Any]:
    """Formulas' values. Each definition that they need is evaluated once, unless it has a value."""
    formulas, values = list(formulas), dict(values)
    definitions = {name: each for name, each in definitions.items() if name not in values}
    for name in needed(names_in(*formulas), definitions):
        if name in definitions:
            values[name] = evaluated(definitions[name], values)
    return [evaluated(formula, values) for formula in formulas]


def is_known(value: Any) -> bool:
    """Whether an evaluation came to a number or an array."""
    return not isinstance(value, str | Call)


def evaluated(formula: Any, values: Mapping[str, Any]) -> Any:
    """A formula's value. If some names have none, it is the formula that is left to evaluate.

    Arithmetic on plain numbers is done at once, in float64, and adds nothing to a traced program.
    """
    if not isinstance(formula, Call):
        return values.get(formula, formula) if isinstance(formula, str) else formula
    operation, arguments = formula.operation, [evaluated(x, values) for x in formula.arguments]
    known = [each for each in arguments if is_known(each)]
    if len(known) == len(arguments):
        return _applied(operation, arguments)
    if operation in ("add", "mul") and len(known) > 1:
        arguments = [_applied(operation, known), *(x for x in arguments if not is_known(x))]
    return formula._replace(arguments=tuple(arguments))


def truth(value: Any) -> Any:
    """A value as a condition."""
    return value if _is_boolean(value) else value != 0


def number(value: Any) -> Any:
    """A value as a number, where true is 1."""
    return value.astype(float) if _is_boolean(value) else value


def _is_boolean(value: Any) -> bool:
    return isinstance(value, jax.Array) and value.dtype == bool


def _applied(operation: str, arguments: list[Any]) -> Any:
    if any(isinstance(each, jax.Array) for each in arguments):
        return _computed(operation, arguments, jnp)
    with np.errstate(all="ignore"):
        return float(_computed(operation, [np.float64(each) for each in arguments], np))


def _computed(operation: str, arguments: list[Any], xp: Any) -> Any:
    """An operation's result, by NumPy or by JAX."""
    if operation == "piecewise":
        result = number(arguments[-1])
        for value, condition in zip(arguments[-3::-2], arguments[-2::-2], strict=True):
            result = xp.where(truth(condition), number(value), result)
        return result
    if operation == "not":
        return xp.logical_not(truth(arguments[0]))
    if operation in _LOGICAL:
        return functools.reduce(getattr(xp, _LOGICAL[operation]), map(truth, arguments))
    first, *rest = numbers = [number(each) for each in arguments]
    if operation in ("add", "mul"):
        numbers = [x for x in numbers if not (isinstance(x, float) and x == _EMPTY[operation])]
        return functools.reduce(getattr(operator, operation), numbers or [first])
    if operation in _ARITHMETIC | COMPARISONS:
        return getattr(operator, operation)(*numbers)
    if operation in _CHAINED:
        return functools.reduce(getattr(xp, _CHAINED[operation]), numbers)
    if operation == "pow":
        # A whole power is a few products, and has a derivative at zero and below.
        is_whole = isinstance(rest[0], float) and rest[0].is_integer() and abs(rest[0]) < 2**10
        return first ** (int(rest[0]) if is_whole else rest[0])
    return _function(operation, xp)(first)


def _function(name: str, xp: Any) -> Callable[[Any], Any]:
    if name == "factorial":
        special = scipy.special if xp is np else jax.scipy.special
        return lambda x: xp.exp(special.gammaln(x + 1))
    if name in _RECIPROCALS:
        return lambda x: 1 / getattr(xp, _RECIPROCALS[name])(x)
    if name[3:] in _RECIPROCALS:
        return lambda x: getattr(xp, f"arc{_RECIPROCALS[name[3:]]}")(1 / x)
    return getattr(xp, name)


def piecewise(*arguments: Formula) -> Formula:
    """Value, condition, and so on. With no value for otherwise, that is NaN."""
    return call("piecewise", *arguments, *[math.nan] * (1 - len(arguments) % 2))
