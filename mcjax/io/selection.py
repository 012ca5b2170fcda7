"""From any source of draws to the one quantity that a question is about."""

from typing import Any, NamedTuple, NoReturn

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError
from mcjax.io.draws import Draws
from mcjax.io.events import evaluate
from mcjax.io.reading import is_bare_array, read_draws


class Selection(NamedTuple):
    """One quantity's draws, and the rest of the model for judging how well the chains mix."""

    #: Finite floats [chain, draw]. This may be the caller's own array: do not write to it.
    values: np.ndarray
    #: Every finite variable [chain, draw, k], constant ones too. None if a bare array is `values`.
    variables: np.ndarray | None
    name: str
    #: Whether the values are 0 and 1 by construction.
    is_event: bool
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    divergences: int = 0


def select_values(source: Any, *, var: str | None = None, event: str | None = None) -> Selection:
    """The draws of one scalar variable or of an event's indicator.

    Neither need be named if the source has a single variable.
    """
    if var is not None and event is not None:
        raise InputError("Give a variable or an event, not both.")
    draws = read_draws(source)
    if event is not None:
        values, name, is_event = evaluate(event, draws).astype(np.float64), event.strip(), True
    else:
        name = _only_variable(draws) if var is None else draws.resolve(var)
        values, is_event = _finite(draws, name), name in draws.booleans
        if draws.names == ("x",) and is_bare_array(source):
            return Selection(values, None, name, is_event, draws.warnings, draws.notes)
    variables, left_out = finite_variables(draws)
    warnings = (*draws.all_warnings(), *left_out)
    return Selection(values, variables, name, is_event, warnings, draws.notes, draws.divergences)


def all_variables(source: Any) -> np.ndarray:
    """Every finite variable of the model, with the log density, as [chain, draw, k]."""
    return finite_variables(read_draws(source))[0]


def finite_variables(draws: Draws) -> tuple[np.ndarray, tuple[str, ...]]:
    """The variables that are finite throughout, and a warning that names any others."""
    if (finite := draws.finite) is None:
        _refuse(draws, draws.names[0])
    return finite.values, finite.warnings[len(draws.warnings) :]


def _only_variable(draws: Draws) -> str:
    first, *others = draws.parameters()
    if others:
        raise InputError(
            f"Name a variable or an event, such as var={first!r} or event='{first} > 0'. "
            f"The variables are {listed(draws.names)}."
        )
    return first


def _finite(draws: Draws, name: str) -> np.ndarray:
    values = draws[name]
    if values.dtype.kind != "f":
        return values.astype(np.float64)
    if not np.isfinite(values).all():
        _refuse(draws, name)
    return values


def _refuse(draws: Draws, name: str) -> NoReturn:
    infinite = np.isinf(draws.complete(name))
    raise InputError(f"{name} is infinite {draws.places(infinite)}, so it has no mean.")
