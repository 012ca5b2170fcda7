"""From any source of draws to the one quantity that a question is about."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn, TypeVar

import numpy as np

from mcjax.common.cores import in_threads
from mcjax.common.phrases import listed
from mcjax.errors import InputError
from mcjax.io.draws import Draws
from mcjax.io.events import evaluate, share_in_doubt
from mcjax.io.reading import read_draws

#: A block holds about this many numbers, so that the work on it stays in the processor's cache.
_BLOCK = 2**17
Found = TypeVar("Found")


class Selection(NamedTuple):
    """One quantity's draws, and the rest of the model for judging how well the chains mix."""

    #: Finite floats [chain, draw]. This may be the caller's own array: do not write to it.
    values: np.ndarray
    name: str
    #: Whether the values are 0 and 1 by construction.
    is_event: bool
    #: The source's variables that are finite throughout, constant ones too.
    model: Draws
    #: Whether the quantity is one of those.
    in_model: bool
    #: The most by which the file's rounding can have moved the mean.
    rounding: float


def select_values(source: Any, *, var: str | None = None, event: str | None = None) -> Selection:
    """The draws of one scalar variable or of an event's indicator.

    Neither need be named if the source has a single variable.
    """
    if var is not None and event is not None:
        raise InputError("Give a variable or an event, not both.")
    draws = read_draws(source)
    if event is not None:
        values, doubt = evaluate(event, draws).astype(np.float64), share_in_doubt(event, draws)
        return Selection(values, event.strip(), True, finite_model(draws), False, doubt)
    name = _only_variable(draws) if var is None else draws.resolve(var)
    return selected(draws, name, _finite(draws, name))


def selected(draws: Draws, name: str, values: np.ndarray) -> Selection:
    """One variable, whose finite values are at hand."""
    rounding = draws.rounding.get(name)
    error = float(rounding.error(values).mean()) if rounding else 0.0
    in_model = name not in draws.diagnostics
    return Selection(values, name, name in draws.booleans, finite_model(draws), in_model, error)


def blocks_of(draws: Draws, names: Sequence[str]) -> Iterator[tuple[Sequence[str], np.ndarray]]:
    """A few names at a time, with their values as a new float64 array [variable, chain, draw]."""
    for some in _groups(draws, names):
        block = draws.values.take([*map(draws.position, some)], axis=2)
        yield some, np.ascontiguousarray(np.moveaxis(block, 2, 0), np.float64)


def for_each_block(
    function: Callable[..., Found], draws: Draws, names: Sequence[str]
) -> list[Found]:
    """``function(some names, their block)`` for all of `blocks_of`, on several cores."""
    return in_threads(lambda some: function(*next(blocks_of(draws, some))), _groups(draws, names))


def _groups(draws: Draws, names: Sequence[str]) -> list[Sequence[str]]:
    size = max(1, _BLOCK // draws.values[..., 0].size)
    return [names[start : start + size] for start in range(0, len(names), size)]


def finite_model(draws: Draws) -> Draws:
    """The variables that are finite throughout, with a warning that names any others."""
    if draws.finite is None:
        _refuse(draws, draws.names[0])
    return draws.finite


def _only_variable(draws: Draws) -> str:
    first, *others = [draws.main] if draws.main else draws.parameters()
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
