"""The answer to a hypothesis test."""

import dataclasses
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.sharp import sharp_rate
from mcjax.common.phrases import capitalised
from mcjax.errors import InputError
from mcjax.results import digits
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
    """Whether a probability or a mean is above the threshold, and what that rests on.

    It also has the attributes of `mcjax.results.answer.Answer`, such as `estimate`, `guarantee`,
    `assumptions` and `warnings`. A sequential test stops when the mean has strayed, so its
    `estimate` is biased away from the threshold.

    Attributes:
        outcome: "above", "below" or "undecided".
        threshold: The value that the probability or mean was compared with.
        error: The most that the probability of a wrong answer is, under the assumptions.
        indifference: Either answer is acceptable if the truth is within this of the threshold. None
            if there was no such region.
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
        subject, threshold = self._subject(), digits.exact(self.threshold)
        if self.outcome == "undecided":
            return f"It is undecided whether {subject} is above {threshold}."
        region = f", or within {digits.exact(self.indifference)} of it" if self.indifference else ""
        return (
            f"{capitalised(subject)} is {self.outcome} {threshold}{region}. The chance of a wrong "
            f"answer from Monte Carlo error is at most {digits.at_most(self.error)}."
        )

    def describe(self) -> str:
        """The outcome, the estimate and the cost."""
        estimate = digits.rough(self.estimate, self._resolution())
        return f"{self.statement()} A rough estimate is {estimate}. {self._cost()}"

    def _resolution(self) -> float | None:
        """About the least difference that the test could tell. None if that is not known."""
        if self.guarantee == "none" or self.path is None:
            return None
        # The test ran only until it could tell the estimate from the threshold.
        sizes = [abs(self.estimate - self.threshold), self.indifference or 0]
        sizes.append(abs(self.path.upper[-1] - self.path.lower[-1]) / 2)
        size = max(filter(np.isfinite, sizes))
        # A probability of 0.997 must not read as a certainty.
        return min(size, 1 - self.estimate) if self.is_event and self.estimate < 1 else size

    def plot(self) -> "Figure":
        """A figure of the running sum between the test's boundaries.

        Raises:
            InputError: The test never started.
        """
        from mcjax.results.plot_chains import running_sum_figure

        if self.path is None:
            raise InputError(
                f"The test never started, so there is nothing to plot. {self.warnings[0]}"
            )
        return running_sum_figure(
            *self.path, threshold=self.threshold, outcome=self.outcome, subject=self._subject()
        )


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
