"""The answer to a hypothesis test."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.sharp import sharp_rate
from mcjax.errors import InputError
from mcjax.results.answer import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Outcome = Literal["above", "below", "undecided"]
OUTCOMES: dict[int, Outcome] = {1: "above", -1: "below", 0: "undecided"}


class Path(NamedTuple):
    """The pooled running mean and the test's limits at each look, in the units of f."""

    steps: np.ndarray
    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Decision(Answer):
    """Whether E f is above the threshold, and what that rests on.

    It also has the attributes of `mcjax.results.answer.Answer`, such as `estimate`, `guarantee`,
    `assumptions` and `warnings`. A sequential test stops when the mean has strayed, so its
    `estimate` is biased away from the threshold.

    Attributes:
        outcome: "above", "below" or "undecided".
        threshold: The value that E f was compared with.
        error: The most that the probability of a wrong answer is, under the assumptions.
        indifference: Either answer is acceptable if E f is within this of the threshold. None if
            there was no such region.
        more_draws: If undecided for lack of draws, about how many more over all chains would
            decide. Otherwise None.
        path: The running mean and the test's limits, which `plot` draws. None if the test never
            started.
    """

    outcome: Outcome
    threshold: float
    error: float
    indifference: float | None
    more_draws: int | None = None
    path: Path | None = dataclasses.field(default=None, repr=False)

    def statement(self) -> str:
        """The outcome in a sentence."""
        subject = self._subject()
        if self.outcome == "undecided":
            return f"It is undecided whether {subject} is above {self.threshold:g}."
        region = f", unless it is within {self.indifference:g} of that" if self.indifference else ""
        return (
            f"{subject} is {self.outcome} {self.threshold:g}{region}, with error probability at "
            f"most {self.error:g}."
        )

    def describe(self) -> str:
        """The outcome, the estimate and the cost."""
        return f"{self.statement()} The estimate is {self.estimate:.4g}. {self._cost()}"

    def plot(self) -> "Figure":
        """A figure of the running sum between the test's boundaries.

        Raises:
            InputError: The test never started.
        """
        from mcjax.plots.decision import running_sum_figure

        if self.path is None:
            raise InputError(
                f"The test never started, so there is nothing to plot. {self.warnings[0]}"
            )
        return running_sum_figure(*self.path, threshold=self.threshold, outcome=self.outcome)


def steps_to_decide(rule: StoppingRule, mean: float, evidence: float) -> float:
    """About how many steps in all the sharp bound needs, if the running mean stays at `mean`."""
    side = 1 if mean >= rule.threshold else -1
    null = rule.threshold - side * (rule.indifference or 0.0)
    rate: Any = sharp_rate(null, np.clip(mean, 0, 1), gap=rule.gap, reversible=rule.reversible)
    return evidence / rate if rate > 1e-30 else np.inf


def shortfall(needed: float, made: int, unit: str) -> tuple[int | None, str]:
    """How much more work would decide the question, as a round number and as advice."""
    region = "give an indifference region, within which either answer will do."
    if not np.isfinite(needed):
        return None, f"The estimate equals the threshold. To decide, {region}"
    # The figure is rough, so it has two digits, and is at least a tenth of the work done.
    more = int(float(f"{max(needed - made, 0.1 * made, 1):.2g}"))
    return (
        more,
        f"If the estimate holds, about {more:,} more {unit} in all would decide. Or {region}",
    )
