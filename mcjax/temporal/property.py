"""`Property`: a text in temporal logic, as a function of the position."""

import copy
import functools
from collections.abc import Sequence

import jax
import numpy as np

from mcjax.common import validate
from mcjax.common.arrays import PyTree
from mcjax.errors import InputError
from mcjax.temporal.batches import at_positions
from mcjax.temporal.judge import Judge
from mcjax.temporal.refinement import GridCheck, GridStudy, Margin
from mcjax.temporal.trajectories import TrajectorySource, checked_source


class Property:
    """A statement about a model's trajectory, such as ``"always[0,60](level < 2)"``.

    Call it with one position for 1 if it holds, 0 if it does not, and NaN if the solve failed or
    the statement is undefined. That works under `jit` and `vmap`, so it can be the `f` of
    `mcjax.decide`. Use `refined` first, to check its time grid. A `Fit` needs only the text, and
    makes that check by itself.

    Args:
        text: An event that may also use ``always[a,b]``, ``eventually[a,b]``, ``until[a,b]`` and
            ``implies``. It is judged at the start of the trajectory.
        trajectories: A `Trajectories`, or those of a `Posterior`.
        condition: It may be left out if there is only one.
        parameters: The names of the position's numbers, as a table has them. With them, an unknown
            name is refused at once, and otherwise at the first call.

    Attributes:
        text, trajectories, condition: What is judged.
        signals: The names of the signals that it reads. A signal hides a parameter of its name.
        grid_check: What `refined` found, or None. It prints as a few sentences. Its `changed` is
            the share of verdicts that a finer grid changed, and `passed` says if that is harmless.

    Raises:
        InputError: The text cannot be read, its windows reach beyond the simulated time, or the
            condition is not known.
    """

    def __init__(
        self,
        text: str,
        trajectories: TrajectorySource | None,
        *,
        condition: str | None = None,
        parameters: Sequence[str] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"A property must be text, not a {type(text).__name__}.")
        self.text = text.strip()
        self.trajectories = None if trajectories is None else checked_source(trajectories)
        self._judge = Judge(self.text, trajectories, condition, parameters)
        self.condition, self.signals = self._judge.condition, self._judge.signals
        self.grid_check: GridCheck | None = None

    def __repr__(self) -> str:
        return f"Property({self.text!r}, condition={self.condition!r})"

    def __call__(self, position: PyTree) -> jax.Array:
        return self._judge.verdicts([self._fineness], position)[0]

    @property
    def _fineness(self) -> int:
        return self.grid_check.fineness if self.grid_check else 1

    @property
    def times(self) -> np.ndarray:
        """The grid: the model's times at which the signals are read."""
        return self._judge.grids.at(self._fineness).times

    def verdicts(self, positions: PyTree) -> np.ndarray:
        """1, 0 or NaN for each of some `positions`, whose arrays have one more axis in front."""
        return at_positions(self, positions, len(self.times))

    def curves(self, positions: PyTree) -> dict[str, np.ndarray]:
        """Each of the `signals` at the `times`, [position, time], for such `positions`."""
        solved = functools.partial(self._judge.solved, self.times)
        return at_positions(solved, positions, len(self.times))

    def refined(self, positions: PyTree, *, precision: float) -> "Property":
        """Compare the grid with a much finer one, and refine it if that changes the verdicts.

        Args:
            positions: Visited states, with one more axis in front, as a result's `positions` have.
            precision: How far off the probability may be. The grid may take a quarter of that.

        Returns:
            This property on the grid that was chosen, with its `grid_check`.

        Raises:
            InputError: The property is undefined at one of the positions, or no grid passed.
        """
        margin = Margin(validate.positive("precision", precision))
        if not (check := study_of(self, positions).check(margin)).passed:
            raise InputError(check.describe())
        return on_grid(self, check)


def study_of(statement: Property, positions: PyTree) -> GridStudy:
    """What chooses a property's grid at these positions."""
    return GridStudy(statement._judge, positions)


def on_grid(statement: Property, check: GridCheck | None) -> Property:
    """A property on the grid that its study chose."""
    other = copy.copy(statement)
    other.grid_check = check
    return other
