"""Checking at visited states that a finer time grid does not change a property's verdicts."""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np

from mcjax.checks import CHECKS
from mcjax.common.arrays import PyTree
from mcjax.errors import InputError
from mcjax.temporal.batches import at_positions, count_of
from mcjax.temporal.judge import Judge

#: Each round solves once, on the last of its grids, and compares the others with that one. Its
#: first, third and last grids are each four times finer than the one before.
_ROUNDS = ((1, 2, 4, 16), (4, 8, 16, 64))
_HARMLESS = CHECKS["coarse-grid"].limits["share_of_margin"]
#: A grid that changes more verdicts than this is passed over, if the same round has a better one.
_PREFERRED = 0.01
#: If no verdict changes among n states, the share that would is below 3 / n, 19 times in 20.
_UNSEEN, _FEWEST_STATES = 3, 2048
#: When a grid resolves the signals, making it four times finer changes a quarter as many verdicts
#: as it did the time before. While it still steps over a peak, that is four times as many. The line
#: is drawn between those, and so few changes as `_STRAY` show nothing.
_SETTLING, _STRAY = 0.75, 2


class Margin(NamedTuple):
    """How far off a probability may be: by `width`, and by its distance from a `threshold`."""

    width: float
    threshold: float | None = None

    def at(self, probability: float, doubt: float = 0.0) -> float:
        """The margin if the distance were more by `doubt`."""
        if self.threshold is None:
            return self.width
        return self.width + max(abs(probability - self.threshold) + doubt, 0)


@dataclasses.dataclass(frozen=True, repr=False)
class GridCheck:
    """How a property's grid compares with a finer one. It prints as a few sentences."""

    #: The grid in words, and how many times finer than the first one it is.
    grid: str
    fineness: int = 1
    #: The states and the finer grid's times. Both are 0 if no grid could change a verdict.
    states: int = 0
    finer_times: int = 0
    #: The share of states whose verdict changes, and the most that would be harmless.
    changed: float = 0.0
    allowed: float = 0.0
    #: The changes that came of the verdict's being undefined on the finer grid.
    undefined: int = 0
    #: Whether each refinement changed fewer verdicts than the one before.
    settled: bool = True

    @property
    def passed(self) -> bool:
        """Whether the grid is fine enough."""
        return self.settled and self.changed <= self.allowed

    def beside(self, margin: float) -> "GridCheck":
        """The same findings, for a question with another margin."""
        return dataclasses.replace(self, allowed=_HARMLESS * margin)

    def describe(self) -> str:
        """The grid, and what the comparison showed."""
        if not self.states:
            return self.grid
        found = (
            f"{self.grid} A grid of {self.finer_times:,} times changed the verdict at "
            f"{round(self.changed * self.states):,} of {self.states:,} visited states"
        )
        if self.passed:
            return f"{found}. Nothing briefer than its gaps is assumed to matter."
        if self.undefined:
            found += f" (at {self.undefined:,}, the solve failed or the property was undefined)"
        if not self.settled:
            return f"{found}, and each finer grid finds more, so something brief is being missed."
        return f"{found}, and the question allows only {self.allowed:.2%}."

    __repr__ = describe


class GridStudy:
    """Chooses a property's grid at some visited positions, and remembers what it has solved."""

    def __init__(self, judge: Judge, positions: PyTree) -> None:
        self._judge, self._positions, self._count = judge, positions, count_of(positions)
        self._verdicts = functools.cache(self._solve)

    def _solve(self, finenesses: tuple[int, ...], states: int) -> np.ndarray:
        """The verdicts [state, grid], at states from all over the sample."""
        rows = np.arange(states) * self._count // states
        chosen = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], self._positions)
        times = len(self._judge.grids.at(finenesses[-1]).times)
        return at_positions(functools.partial(self._judge.verdicts, finenesses), chosen, times)

    def check(self, margin: Margin) -> GridCheck:
        """The check of the coarsest grid that is fine enough, or else of the finest one."""
        if self._judge.is_exact():
            return GridCheck(self._judge.grid_in_words(1))
        needed = math.ceil(_UNSEEN / margin.width) if margin.threshold is None else 0
        states = min(max(needed, _FEWEST_STATES), self._count)
        for finenesses in _ROUNDS:
            verdicts = self._verdicts(finenesses, states)
            refuse_undefined(self._judge.text, verdicts[:, 0])
            checks = self._compared(finenesses, verdicts)
            # The test's own estimate is not known yet: it may be three standard errors from this.
            share = float(np.mean(verdicts[:, -1] == 1))
            doubt = 3 * math.sqrt(share * (1 - share) / states)
            safe = [check for check in checks if check.beside(margin.at(share, -doubt)).passed]
            if safe:
                break
        best = next((check for check in safe if check.changed <= _PREFERRED), (safe or checks)[-1])
        return best.beside(margin.at(share, doubt))

    def _compared(self, finenesses: tuple[int, ...], verdicts: np.ndarray) -> list[GridCheck]:
        coarse, _, middle, finest = verdicts.T
        early, late = np.sum(coarse != middle), np.sum((middle != finest) & ~np.isnan(finest))
        return [
            GridCheck(
                grid=self._judge.grid_in_words(fineness),
                fineness=fineness,
                states=len(verdicts),
                finer_times=len(self._judge.grids.at(finenesses[-1]).times),
                changed=float(np.mean(own != finest)),
                undefined=int(np.isnan(finest).sum()),
                settled=bool(late <= max(_STRAY, _SETTLING * early)),
            )
            for fineness, own in zip(finenesses[:-1], verdicts.T, strict=False)
        ]


def refuse_undefined(text: str, verdicts: np.ndarray) -> None:
    """An undefined verdict is neither true nor false, and leaving it out would bias the answer."""
    if count := int(np.isnan(verdicts).sum()):
        raise InputError(
            f"The property {text!r} is undefined at {count:,} of {verdicts.size:,} visited states. "
            "Either the solve failed there, or the property reads 0/0 or the logarithm of a "
            "negative number. If a ratio is 0/0 at the start, open the window a little later."
        )
