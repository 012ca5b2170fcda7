"""Progress on standard error: a bar in a terminal or notebook, and plain lines in a log."""

import contextlib
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from mcjax.common.hosts import is_leader
from mcjax.common.phrases import duration
from mcjax.engine import clock

#: Plain lines come this many seconds apart, or a tenth of the time so far, so that a day's run
#: writes about a hundred.
_LINE_SECONDS = 10.0
#: A rate is known well enough to give an expected time after this many seconds, and a total that
#: changes is looked up this often.
_SETTLING_SECONDS = 1.0


class Progress:
    """Counts the work of one stretch, and shows it.

    Args:
        label, unit: What the work is called, and what it is counted in.
        total: Gives the work expected in all, or None while that is not known.
        bar: A tqdm bar. Without one, lines are written if `lines`.
    """

    def __init__(
        self, label: str, unit: str, total: Callable[[], float | None], bar: Any, lines: bool
    ) -> None:
        self._label, self._unit, self._total = label, unit, total
        self._bar, self._lines, self._clock = bar, lines, clock.current()
        self._done = self._resumed = 0
        self._began = self._looked = time.monotonic()
        self._announced = False

    def skip(self, work: int) -> None:
        """Count work that an earlier try did."""
        self._done = self._resumed = work
        if self._bar is not None:
            self._bar.n = self._bar.last_print_n = self._bar.initial = work

    def update(self, work: int = 1) -> None:
        """Count more work."""
        self._done += work
        if self._bar is not None:
            self._bar.update(work)
        if (now := time.monotonic()) - self._looked < _SETTLING_SECONDS:
            return
        self._looked = now
        if self._bar is not None:
            self._bar.total = self._expected()
        elif self._lines and self._line_is_due(now):
            self.write_line()

    def _expected(self) -> int | None:
        total = self._total()
        return max(round(total), self._done) if total else None

    def _seconds_left(self) -> float | None:
        total, made = self._expected(), self._done - self._resumed
        if total is None or not made:
            return None
        return (total - self._done) / made * (time.monotonic() - self._began)

    def _line_is_due(self, now: float) -> bool:
        """Whether the call has been silent for long, or is about to be."""
        began, last = self._clock.began, self._clock.last_line
        if now - (last or began) >= max(_LINE_SECONDS, (now - began) / 10):
            return True
        return not self._announced and (self._seconds_left() or -math.inf) >= _LINE_SECONDS

    def write_line(self) -> None:
        """Write the work done, and the time left if it is known."""
        total, left, now = self._expected(), self._seconds_left(), time.monotonic()
        work = f"{self._done / total:.0%} of {total:,}" if total else f"{self._done:,}"
        line = f"mcjax {self._label}: {work} {self._unit}s, {duration(now - self._clock.began)} in"
        print(
            line + (f", about {duration(left)} left" if left else ""), file=sys.stderr, flush=True
        )
        self._clock.last_line, self._announced = now, True


@contextlib.contextmanager
def progress_bar(
    label: str, total: int | Callable[[], float | None], show: bool | None, *, unit: str = "step"
) -> Iterator[Progress]:
    """Show the block's progress. With `show` None, a quick one shows nothing."""
    expected = total if callable(total) else lambda: total
    shown = show is not False and is_leader() and sys.stderr is not None
    if shown and ("ipykernel" in sys.modules or sys.stderr.isatty()):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and uses text.
            from tqdm.auto import tqdm

        style: Any = {"unit_scale": True, "delay": 0 if show else 0.5, "leave": bool(show)}
        with tqdm(desc=label, total=expected(), unit=unit, **style) as bar:
            yield Progress(label, unit, expected, bar, lines=False)
        return
    progress = Progress(label, unit, expected, None, lines=shown)
    yield progress
    if shown and show:
        progress.write_line()
