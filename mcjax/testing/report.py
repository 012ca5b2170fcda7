"""Running a test's stages, and what comes of it: a report, or an error that carries one."""

import dataclasses
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from mcjax.common import validate
from mcjax.common.phrases import listed
from mcjax.common.randomness import as_key
from mcjax.errors import InputError
from mcjax.results.base import Guarantee, Result
from mcjax.results.digits import at_most
from mcjax.testing.sequential import Schedule

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A guard against mistakes: one float32 statistic of both samples then takes 800 MB.
MAX_REPLICATIONS = 10**8
#: A report keeps the data of this many statistics, those with the least p-values.
_SHOWN = 3
#: A failure's message lists statistics with p-values above this as looking right. A convention.
_UNSUSPICIOUS = 0.01
#: A pass gets a `WeakTestWarning` below this `Movement.share` or `Movement.reach`. Both are
#: conventions, and neither changes a verdict.
_LEAST_MOVED_SHARE, _LEAST_REACH = 0.1, 0.01


class Movement(NamedTuple):
    """How much the sampler did in the replications that were watched."""

    #: The share of replications in which it left its start.
    share: float
    #: The largest, over coordinates, of a usual move divided by the prior's spread.
    reach: float
    #: The names of the coordinates that never changed.
    still: tuple[str, ...]


class StageResult(NamedTuple):
    """One stage's p-values."""

    names: Sequence[str]
    p_values: np.ndarray
    #: index -> what that statistic showed, from `views`.
    view: Callable[[int], Any]
    movement: Movement | None = None


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Report(Result):
    """What an assertion found, at the stage where it stopped.

    Attributes:
        test: The name of the test.
        passed: Whether the sampler passed.
        statistic: The name of the statistic with the least p-value.
        p_value: That p-value, before Bonferroni's correction.
        stage: The last stage that was run, counted from 1.
        threshold: That stage fails if a p-value is at most this.
        seed: Passing this as the key repeats the test.
        replications: Their number over all stages.
        error: The most that a correct sampler's probability of failing is.
        moved: The share of replications in which the sampler left its start. None for a test of
            independent draws.
        unmoved: The names of the coordinates that never changed.
        p_values: Every statistic's p-value, by name.
        guarantee: "proved", or "asymptotic" if `error` holds only for large samples.
        warnings: Reasons why a pass says little.
        views: The data behind the three least p-values, which `plot` draws.
    """

    test: str
    passed: bool
    statistic: str
    p_value: float
    stage: int
    threshold: float
    seed: int
    replications: int
    error: float
    moved: float | None
    unmoved: tuple[str, ...]
    p_values: Mapping[str, float]
    guarantee: Guarantee
    warnings: tuple[str, ...]
    views: Mapping[str, Any] = dataclasses.field(repr=False)

    def describe(self) -> str:
        """The verdict, and for a failure where to look."""
        if self.passed:
            text = (
                f"Passed the {self.test} at stage {self.stage}, after {self.replications:,} "
                f"replications. The least of {len(self.p_values)} p-values was "
                f"{self.p_value:.2g}, for {self.statistic}."
            )
            if self.moved is not None:
                text += f" The sampler moved in {self.moved:.0%} of the replications."
            if self.moved and self.unmoved:
                text += f" It never changed {listed(self.unmoved, most=6)}."
            return text
        ranked = sorted(self.p_values, key=self.p_values.__getitem__)
        others = [name for name in ranked[1:] if self.p_values[name] <= self.threshold]
        clear = [name for name in ranked[::-1] if self.p_values[name] > _UNSUSPICIOUS]
        size = f"= {self.p_value:.2g}" if self.p_value > 1e-300 else "< 1e-300"
        caveat = " in the limit of large samples" if self.guarantee == "asymptotic" else ""
        lines = [
            f"Failed the {self.test} at stage {self.stage}: the statistic {self.statistic} has "
            f"p-value {size} (the threshold is {self.threshold:.2g}).",
            self.views[self.statistic].explain(),
            f"Also failed: {listed(others, most=6)}." if others else "",
            f"No sign of a fault in: {listed(clear, most=6)}." if clear else "",
            f"A correct sampler fails with probability at most {at_most(self.error)}{caveat}. To "
            f"repeat this failure, pass the seed {self.seed} as the key.",
        ]
        return "\n".join(filter(None, lines))

    def plot(self) -> "Figure":
        """Rank histograms or ECDF differences of the statistics with the least p-values."""
        from mcjax.results.plot_style import panels, plain

        shown = {name: view for name, view in self.views.items() if hasattr(view, "draw")}
        if not shown:
            raise InputError(f"The {self.test} has nothing to plot.")
        figure, axes = panels(len(shown), width=4.4, height=3.5)
        for panel, (name, view) in zip(axes, shown.items(), strict=True):
            view.draw(panel)
            panel.set_title(f"{plain(name)}\np = {self.p_values[name]:.2g}", fontsize=10)
        axes[0].legend(frameon=False, fontsize=8)
        return figure


class Rejected(AssertionError):
    """The error that a failed assertion raises. Its message says where to look.

    Attributes:
        report: The `Report` of the failure.
    """

    def __init__(self, report: Report) -> None:
        super().__init__(report)
        self.report = report

    def __str__(self) -> str:
        return self.report.describe()

    def plot(self) -> "Figure":
        """The report's figure."""
        return self.report.plot()


class WeakTestWarning(UserWarning):
    """Issued when a sampler passes but hardly moved, since one that does nothing passes too."""


def seed_of(key: Any) -> int:
    """One integer that stands for a key. That of ``jax.random.key(n)`` is n."""
    if isinstance(key, numbers.Integral):
        return validate.count("key", key, least=0, most=2**64 - 1)
    high, low = np.asarray(jax.random.key_data(as_key(key))).tolist()
    return high << 32 | low


def replication_count(value: Any) -> int:
    """The size of a first stage. With fewer than 20, hardly any test could fail."""
    return validate.count("replications", value, least=20, most=MAX_REPLICATIONS)


def conclude(
    test: str,
    key: Any,
    gather: Callable[[np.random.Generator, int], StageResult],
    replications: int,
    schedule: Schedule,
    guarantee: Guarantee = "proved",
) -> Report:
    """Run independent stages of ``gather(generator, size)``, and raise `Rejected` on a failure."""
    __tracebackhide__ = True
    seed, total = seed_of(key), 0
    validate.count(
        "replications * growth", schedule.size(schedule.stages, replications), most=2**31 - 1
    )
    for stage in range(1, schedule.stages + 1):
        size = schedule.size(stage, replications)
        names, p_values, view, movement = gather(np.random.default_rng([stage, seed]), size)
        total += size
        if not (valid := (p_values >= 0) & (p_values <= 1)).all():
            wrong = int(np.argmin(valid))
            raise InputError(
                f"The p-value of {names[wrong]} is {p_values[wrong]}, not a number from 0 to 1."
            )
        failed, unclear = schedule.verdict(stage, len(names) * p_values.min())
        if not unclear:
            break
    order = np.argsort(p_values, kind="stable")[:_SHOWN]
    report = Report(
        test=test,
        passed=not failed,
        statistic=names[order[0]],
        p_value=float(p_values.min()),
        stage=stage,
        threshold=schedule.thresholds[stage - 1] / len(names),
        seed=seed,
        replications=total,
        error=schedule.error,
        moved=movement.share if movement else None,
        unmoved=movement.still if movement else (),
        p_values=dict(zip(names, p_values.tolist(), strict=True)),
        guarantee=guarantee,
        warnings=_weaknesses(movement) if movement and not failed else (),
        views={names[index]: view(index) for index in order},
    )
    if failed:
        raise Rejected(report)
    for text in report.warnings:
        warnings.warn(text, WeakTestWarning, stacklevel=3)
    return report


def _weaknesses(movement: Movement) -> tuple[str, ...]:
    lead = "The sampler hardly moved, and one that stays put passes any test of invariance"
    if movement.share < _LEAST_MOVED_SHARE:
        return (
            f"{lead}: it left its start in {movement.share:.0%} of the replications. Tune its "
            "proposals, or take more steps.",
        )
    if movement.reach < _LEAST_REACH:
        return (
            f"{lead}: it went {movement.reach:.1g} of the prior's spread. Take more or larger "
            "steps, or if the posterior is that narrow, test with less data.",
        )
    return ()
