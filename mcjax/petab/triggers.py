"""SBML's triggers are true or false. A solver needs a number that rises through zero."""

import itertools
from collections.abc import Collection, Iterable, Mapping

from mcjax.errors import InputError
from mcjax.petab.formulas import (
    COMPARISONS,
    TIME,
    Call,
    Formula,
    call,
    inlined,
    names_in,
    needed,
    parts_of,
    piecewise,
    substituted,
)
from mcjax.petab.model import Model

#: How far below zero a strict comparison is while its sides are equal. float32 can hold it.
_HAIR = 1e-30
#: With these of time, a trigger can be true for short spells, between the steps of a solver.
_ROUNDING = {"floor", "ceil", "trunc"}
_PERIODIC = {"rem", "sin", "cos", "tan", "csc", "sec", "cot"}
_OPPOSITE = {"lt": "ge", "le": "gt", "gt": "le", "ge": "lt", "and": "or", "or": "and"}


def gap_of(trigger: Formula, model: Model) -> Formula:
    """A formula that is at least zero just where the trigger is true."""
    trigger = inlined(trigger, model.rules)
    _refuse_periodic(trigger)
    moving = {TIME, *(name for name, rate in model.rates.items() if rate != 0)}
    if isinstance(trigger, Call) and trigger.operation == "eq" and TIME in trigger.arguments:
        moment = trigger.arguments[trigger.arguments[0] == TIME]
        if moving.isdisjoint(names_in(moment)):
            return call("sub", TIME, moment)
    return _gap(trigger, True, moving)


def _refuse_periodic(trigger: Formula) -> None:
    for part in parts_of(trigger):
        if isinstance(part, Call) and (part is trigger or part.operation in COMPARISONS):
            within = list(parts_of(part))
            of_time = {x.operation for x in within if isinstance(x, Call) and TIME in names_in(x)}
            # time - 24 * floor(time / 24) is periodic, and floor(time / 24) alone is not.
            is_sawtooth = part.operation in COMPARISONS and within.count(TIME) > 1
            if of_time & _PERIODIC or (is_sawtooth and of_time & _ROUNDING):
                raise InputError(
                    "a trigger that is periodic in time is not supported. Compare time with a "
                    "parameter that the event itself advances."
                )


def _gap(trigger: Formula, wanted: bool, moving: Collection[str]) -> Formula:
    """At least zero where the trigger's truth is `wanted`."""
    if isinstance(trigger, Call):
        name, arguments = trigger.operation, trigger.arguments
        if name == "not":
            return _gap(arguments[0], not wanted, moving)
        name = name if wanted else _OPPOSITE.get(name, name)
        if name in ("and", "or"):
            gaps = (_gap(each, wanted, moving) for each in arguments)
            return call("min" if name == "and" else "max", *gaps)
        if name in ("eq", "ne") and any(each in moving for each in names_in(trigger)):
            raise InputError("a trigger that tests a changing value for equality is not supported.")
        if name in _OPPOSITE:
            gap = call("sub", *(arguments if name[0] == "g" else arguments[::-1]))
            return gap if name[1] == "e" else piecewise(gap, gap, -_HAIR)
    return piecewise(1.0, trigger if wanted else call("not", trigger), -1.0)


def moments_in(formulas: Iterable[Formula], rules: Mapping[str, Formula]) -> list[Formula]:
    """When each comparison with time in some formulas turns, if it is linear in time."""
    formulas = list(formulas)
    formulas += [rules[name] for name in needed(names_in(*formulas), rules) if name in rules]
    moments = []
    for part in dict.fromkeys(part for formula in formulas for part in parts_of(formula)):
        if isinstance(part, Call) and part.operation in COMPARISONS:
            margin = inlined(call("sub", *part.arguments), rules)
            if _degree(margin) == 1:
                at_0, at_1 = (substituted(margin, {TIME: time}) for time in (0.0, 1.0))
                moments.append(call("truediv", at_0, call("sub", at_0, at_1)))
    return moments


def _degree(formula: Formula) -> int:
    """As a polynomial in time, and above 1 if it is none."""
    if not isinstance(formula, Call):
        return int(formula == TIME)
    degrees = [_degree(each) for each in formula.arguments]
    if formula.operation in ("add", "sub", "neg"):
        return max(degrees)
    if formula.operation == "mul" or (formula.operation == "truediv" and not degrees[1]):
        return sum(degrees)
    return 2 * any(degrees)


def within_windows(model: Model) -> list[Formula]:
    """Times at which a solver must look, lest it step over a trigger such as 5 < t < 5.1."""
    each = (moments_in([event.trigger], model.rules) for event in model.events)
    pairs = (pair for moments in each for pair in itertools.combinations(moments, 2))
    return [call("mul", 0.5, call("add", *pair)) for pair in pairs]
