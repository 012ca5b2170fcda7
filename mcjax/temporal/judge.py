"""A text joined to a model: its names are looked up, its grids laid, and its signals solved."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.common.phrases import listed
from mcjax.errors import InputError
from mcjax.io.names import Names
from mcjax.io.pytrees import named_arrays
from mcjax.temporal import monitor
from mcjax.temporal.grid import Grids
from mcjax.temporal.syntax import OPERATORS, outline, tokens_of
from mcjax.temporal.trajectories import TrajectorySource, chosen_condition


class Judge:
    """Gives a property's verdict on any of its grids. The arguments are those of `Property`."""

    def __init__(
        self,
        text: str,
        trajectories: TrajectorySource | None,
        condition: str | None,
        parameters: Sequence[str] | None,
    ) -> None:
        self.text, self.trajectories = text, trajectories
        self._readable = tuple(dict.fromkeys(trajectories.names)) if trajectories else ()
        self._variables = _joined(self._readable, parameters or ())
        self._outline = read = outline(text, self._variables)
        if parameters is not None and (trajectories or not read.windows):
            for name in read.names:
                self._variables.resolve(name)
        if not read.is_truth:
            raise InputError(
                f"{text!r} is a number, and a property is true or false. Compare it with another, "
                'within a window, as in "eventually[5,5](level > 2)".'
            )
        if not read.names:
            raise InputError(f"The property {text!r} names no variable.")
        readable = Names(self._readable)
        #: From each signal's spelling in the text to its own.
        self._spellings = {name: readable.resolve(name) for name in read.names if name in readable}
        self.signals = tuple(dict.fromkeys(self._spellings.values()))
        self.condition, self._span, stops = None, (0.0, 0.0), []
        if self.signals or read.windows or condition is not None:
            self.condition = chosen_condition(trajectories, condition)
            assert trajectories is not None
            self._span = trajectories.span(self.condition)
            stops = list(trajectories.stops(self.condition))
        self.grids = Grids(read, self._span, stops)

    def verdicts(self, finenesses: Sequence[int], position: PyTree) -> jax.Array:
        """The verdict on each of some grids, from one solve on the finest."""
        finest = self.grids.at(max(finenesses)).times
        constants, solved, verdicts = self._constants(position), self.solved(finest, position), []
        for grid in map(self.grids.at, finenesses):
            kept = slice(None) if grid.times is finest else np.searchsorted(finest, grid.times)
            values = {spelt: solved[name][kept] for spelt, name in self._spellings.items()}
            verdicts.append(monitor.verdict(self.text, self._variables, grid, values | constants))
        return jnp.stack(verdicts)

    def solved(self, times: np.ndarray, position: PyTree) -> dict[str, Array]:
        """The signals at the times of a grid."""
        if not self.signals:
            return {}
        assert self.trajectories is not None and self.condition is not None
        asked, (start, end) = times, self._span
        if len(times) == 1:  # A solve must go somewhere.
            asked = np.append(times, start + (min(end - start, 1.0) or 1.0) / 64)
        found = self.trajectories.values(position, asked, self.signals, self.condition)
        return {name: jnp.asarray(found[name])[: len(times)] for name in self.signals}

    def _constants(self, position: PyTree) -> dict[str, Array]:
        """The parameters that the text names, by their spelling there."""
        if not (wanted := [name for name in self._outline.names if name not in self._spellings]):
            return {}
        places = {
            stem + f"[{','.join(map(str, index))}]" * bool(index): (array, index)
            for stem, array in named_arrays(position, lists_are_arrays=False).items()
            for index in np.ndindex(np.shape(array))
        }
        known, constants = _joined(list(places), self._readable), {}
        for name in wanted:
            if (stored := known.resolve(name)) not in places:
                raise InputError(f"Write the signal {name!r} as {stored!r}.")
            array, index = places[stored]
            constants[name] = jnp.asarray(array, float)[index]
        return constants

    def is_exact(self) -> bool:
        """Whether no grid could change a verdict."""
        return not self.signals or not self.grids.at(1).widest_gap()

    def grid_in_words(self, fineness: int) -> str:
        """Where the signals are read, in a sentence."""
        grid = self.grids.at(fineness)
        first, last = grid.times[0], grid.times[-1]
        if not self.signals:
            return "The property reads no signal, so it needs no time grid."
        if not grid.readings:
            return f"The property has no window, so it is judged only at the start, t = {first:g}."
        if self.is_exact():
            read = grid.times[np.unique(np.concatenate([each.read for each in grid.readings]))]
            shown = listed(f"{time:g}" for time in read)
            return f"The property's windows are single times, which are read exactly: t = {shown}."
        return (
            f"The property is judged on a grid of {len(grid.times):,} times from {first:g} to "
            f"{last:g}, with the ends of every window, and no gap over {grid.widest_gap():.3g} "
            "within one."
        )


def is_property(text: str, parameters: Sequence[str], signals: Sequence[str]) -> bool:
    """Whether a text needs more than the grammar of events and the `parameters`."""
    table = Names(parameters)
    try:
        tokens = tokens_of(text, table)
    except InputError:  # Either reader will say what is wrong.
        return any(word in text for word in (*OPERATORS, "->"))
    for token, following in zip(tokens, [*tokens[1:], None], strict=False):
        if token.kind in OPERATORS:
            return True
        if token.kind == "name" and signals:
            is_called = following and following.kind == "("
            # A call with a window is a misspelt operator.
            if "[" in token.text if is_called else _is_new(token.text, table):
                return True
    return False


def _is_new(name: str, table: Names) -> bool:
    """Whether a name is a signal, or else a mistake for which a signal may be the best hint."""
    try:
        table.resolve(name)
    except InputError:
        return name.lower() not in ("true", "false")
    return False


def _joined(first: Sequence[str], second: Sequence[str]) -> Names:
    known = Names(first)
    return Names([*first, *(name for name in second if name not in known)])
