"""`Optima`: the distinct optima that a search found, and where every start ended."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.phrases import counted
from mcjax.results.base import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Of the JSON form.
FORMAT_VERSION = 1
#: The optima that are printed.
_SHOWN = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Optimum(Result):
    """A local maximum of the posterior's density.

    Attributes:
        position: Where it is. On a ridge, this is the highest end of any start.
        log_likelihood: Its value there, or None if the posterior is only a `logdensity`.
        log_density: That plus the log prior, on the scale on which the model states its
            parameters, and so with no Jacobian.
        starts: How many starts reached it.
    """

    position: PyTree
    log_likelihood: float | None
    log_density: float
    starts: int

    def describe(self) -> str:
        """Its heights and its starts."""
        fit = "" if self.log_likelihood is None else f"log-likelihood {self.log_likelihood:.2f}, "
        reached = counted(self.starts, "start")
        return f"An optimum with {fit}log density {self.log_density:.2f}, reached by {reached}."


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Optima(Result):
    """What `find_optima` returns. ``optima[0]`` is the best `Optimum`, and ``len`` counts them.

    No search can show that there is none better. That is likelier if few starts reached the best.

    Attributes:
        distinct: The optima, best first.
        starts: How many starts there were. One that fell far behind was stopped on its way, and
            counts for an optimum only if it has that one's height.
        log_densities: That at which each start ended, from the highest down.
        reached: For each of those, the number of its optimum, or -1.
        method: The optimiser.
        evaluations: Those of the density.
        finished: False if `max_seconds` cut the search short.
        warnings: Reasons to think that there is a better optimum.
    """

    distinct: tuple[Optimum, ...]
    starts: int
    log_densities: np.ndarray
    reached: np.ndarray
    method: str
    evaluations: int
    finished: bool
    warnings: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.distinct)

    def __iter__(self) -> Iterator[Optimum]:
        return iter(self.distinct)

    @overload
    def __getitem__(self, index: int) -> Optimum: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Optimum, ...]: ...
    def __getitem__(self, index: int | slice) -> Optimum | tuple[Optimum, ...]:
        return self.distinct[index]

    def account(self) -> str:
        """What was found, and how."""
        found = f"{len(self):,} distinct optim{'um' if len(self) == 1 else 'a'}"
        return (
            f"{counted(self.starts, 'start')} of {self.method} found {found}, in "
            f"{self.evaluations:,} evaluations."
        )

    def describe(self) -> str:
        """The best few, as a table."""
        lines = [self.account(), "  optimum  log-likelihood  log density  starts"]
        for number, each in enumerate(self.distinct[:_SHOWN]):
            fit = "-" if each.log_likelihood is None else f"{each.log_likelihood:.2f}"
            lines.append(f"  {number:7}  {fit:>14}  {each.log_density:11.2f}  {each.starts:6,}")
        return "\n".join(lines + [f"  and {len(self) - _SHOWN:,} more"] * (len(self) > _SHOWN))

    def plot(self) -> "Figure":
        """A waterfall: how far below the best each start ended. An optimum shows as a step.

        Returns:
            A Matplotlib figure.
        """
        from mcjax.results.plot_optima import waterfall_figure

        return waterfall_figure(self.log_densities, self.reached)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values."""
        return {"format_version": FORMAT_VERSION, **super().to_dict()}
