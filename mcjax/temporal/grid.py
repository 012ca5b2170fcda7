"""The times at which a property is judged.

There is one set of *marks*: evenly spaced times across each window's reach, the model's own stops,
and a few early times. The outermost operators are judged at the start. An operator's operands are
judged at the ends of all its windows, and at the marks within them. So no end is ever rounded, and
no window is empty. A finer grid cuts every gap between marks into equal parts, so it holds all the
times of a coarser one.

Times count from the start of the trajectory, and are exact: fractions, and then whole *ticks*.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from mcjax.errors import InputError
from mcjax.temporal.syntax import Outline, Window, exact

#: Each window's reach is cut into at least the first of these numbers of parts, and under twice as
#: many. The others serve in turn if a grid would have over `_USUAL_TIMES`: each time costs a step.
_PARTS, _USUAL_TIMES = (64, 32, 16, 8), 400
#: The limit on a first grid. Only deep nests of windows with unrelated ends come near it.
MAX_TIMES = 2_000
#: A model often moves fastest at first, so the first gap is halved this many times.
_HALVINGS = 8
#: More stops than this are a densely tabulated input, and are left out.
_MOST_STOPS = 64
#: The state at a dose is the one after it, so a mark this share of the horizon earlier sees the
#: trough. It is a few roundings of float32.
_JUST_BEFORE = Fraction(1, 2**20)


class Reading(NamedTuple):
    """How one operator reads the grid."""

    #: The places in the grid at which it is judged, and at which its operands are.
    judged: np.ndarray
    read: np.ndarray
    #: For each of `judged`, places in `read`: its own time, and its window's two ends.
    own: np.ndarray
    opens: np.ndarray
    closes: np.ndarray


class Grid(NamedTuple):
    """The increasing times of the model, from its start, and each operator's use of them."""

    times: np.ndarray
    readings: tuple[Reading, ...]

    def widest_gap(self) -> float:
        """The longest time between neighbouring readings within one window."""
        widest = 0.0
        for each in self.readings:
            gaps, changes = np.diff(self.times[each.read]), np.zeros(len(each.read), int)
            np.add.at(changes, each.own, 1)
            np.add.at(changes, each.closes, -1)
            widest = max(widest, gaps[changes.cumsum()[:-1] > 0].max(initial=0))
        return float(widest)


class Grids:
    """A property's first grid, and its refinements.

    Args:
        outline: The property's windows.
        span: The first and last times of the trajectory.
        stops: Times of the model to include.

    Raises:
        InputError: The windows reach beyond the span, or need too many times.
    """

    def __init__(self, outline: Outline, span: tuple[float, float], stops: Sequence[float]) -> None:
        self._outline, self._start, self._end = outline, float(span[0]), float(span[1])
        reaches = list(_reaches(outline, outline.outermost, Fraction(0), Fraction(0)))
        horizon, origin = max((high for _, high in reaches), default=Fraction(0)), exact(span[0])
        if math.isfinite(self._end) and origin + horizon > exact(self._end):
            nested = any(window.inner for window in outline.windows)
            raise InputError(
                f"The property looks as far as {_shown(origin + horizon)}, but the model is "
                f"simulated only from {self._start:.15g} to {self._end:.15g}. Windows count from "
                f"the start{', and nested ones add up' * nested}."
            )
        own = [exact(stop) - origin for stop in stops if math.isfinite(stop)]
        own = [stop for stop in own if 0 < stop <= horizon]
        own = own if len(own) <= _MOST_STOPS else []
        own += [stop - horizon * _JUST_BEFORE for stop in own]
        ends = [end for window in outline.windows for end in (window.first, window.last)]
        for parts in _PARTS:
            self._marks = sorted({*own, *_even_marks(reaches, _common_unit(ends), parts)})
            self._per_unit = math.lcm(*(time.denominator for time in (*self._marks, *ends, origin)))
            first = self._laid(1, MAX_TIMES)
            if first and len(first.times) <= _USUAL_TIMES:
                break
        if not first:
            raise InputError(
                f"The property's nested windows need more than the limit of {MAX_TIMES:,} times. "
                "Give them ends that are multiples of one round number, or nest fewer."
            )
        self._known = {1: first}

    def at(self, fineness: int) -> Grid:
        """The grid in which each gap between marks is cut into this many parts."""
        if fineness not in self._known:
            grid = self._laid(fineness, math.inf)
            assert grid is not None
            self._known[fineness] = grid
        return self._known[fineness]

    def _laid(self, fineness: int, most: float) -> Grid | None:
        per_unit, windows = self._per_unit * fineness, self._outline.windows
        coarse = [int(mark * per_unit) for mark in self._marks]
        cut = (range(a, b, (b - a) // fineness) for a, b in itertools.pairwise(coarse))
        # Python's integers, since ticks can be too many for 64 bits.
        marks = np.array([*itertools.chain(*cut), *coarse[-1:]], object)
        judged = {number: np.array([0], object) for number in self._outline.outermost}
        local = {}
        for number, window in reversed(list(enumerate(windows))):
            local[number] = _reading(window, judged[number], marks, per_unit)
            if len(local[number].read) > most:
                return None
            judged |= dict.fromkeys(window.inner, local[number].read)

        origin = int(exact(self._start) * per_unit)

        def as_times(ticks: np.ndarray) -> np.ndarray:
            times = np.clip(((ticks + origin) / per_unit).astype(float), self._start, self._end)
            return np.where(ticks == 0, self._start, times)

        times = np.unique([self._start, *(t for r in local.values() for t in as_times(r.read))])
        place = lambda ticks: np.searchsorted(times, as_times(ticks))
        readings = (
            each._replace(judged=place(each.judged), read=place(each.read))
            for _, each in sorted(local.items())
        )
        return Grid(times, tuple(readings)) if len(times) <= most else None


def _reading(window: Window, judged: np.ndarray, marks: np.ndarray, per_unit: int) -> Reading:
    """With `judged` and `read` still in ticks."""
    opens, closes = judged + int(window.first * per_unit), judged + int(window.last * per_unit)
    own = judged if window.is_until else opens
    # A mark is in some window if more have begun by then than have ended before it.
    inside = np.searchsorted(own, marks, side="right") > np.searchsorted(closes, marks)
    read = np.array(sorted({*own, *opens, *closes, *marks[inside]}), object)
    return Reading(judged, read, *(np.searchsorted(read, each) for each in (own, opens, closes)))


def _reaches(
    outline: Outline, numbers: Sequence[int], low: Fraction, high: Fraction
) -> Iterator[tuple[Fraction, Fraction]]:
    """The earliest and latest times read by operators that are judged from `low` to `high`."""
    for window in (outline.windows[number] for number in numbers):
        reach = low + (0 if window.is_until else window.first), high + window.last
        yield reach
        if window.is_until:
            yield low + window.first, high + window.last
        yield from _reaches(outline, window.inner, *reach)


def _common_unit(ends: Sequence[Fraction]) -> Fraction:
    """The longest time of which every end is a multiple."""
    denominator = math.lcm(*(end.denominator for end in ends))
    return Fraction(math.gcd(*(int(end * denominator) for end in ends)), denominator)


def _even_marks(
    reaches: Sequence[tuple[Fraction, Fraction]], unit: Fraction, parts: int
) -> Iterator[Fraction]:
    """Spacings are the unit times a power of two, so that windows share most of their times."""
    for low, high in reaches:
        yield from (low, high)
        if high > low:
            ratio = (high - low) / (parts * unit)
            power = ratio.numerator.bit_length() - ratio.denominator.bit_length()
            spacing = unit * Fraction(2) ** (power - (Fraction(2) ** power > ratio))
            yield from (spacing * i for i in range(math.ceil(low / spacing), high // spacing + 1))
            if low == 0:
                yield from (spacing / 2**i for i in range(1, _HALVINGS + 1))


def _shown(time: Fraction) -> str:
    return f"t = {float(time):.15g}" if time < 1e300 else "over 1e300"
