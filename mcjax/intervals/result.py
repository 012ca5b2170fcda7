"""A confidence interval for the mean or a quantile of f."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from mcjax.common.phrases import with_limits
from mcjax.results.answer import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Interval(Answer):
    """A confidence interval for E f or a quantile of f, and what it rests on.

    It also has the attributes of `mcjax.results.answer.Answer`, such as `estimate`, `guarantee`,
    `assumptions` and `warnings`.

    Attributes:
        low, high: The limits. With the guarantee "none" they are f's whole range, or infinite.
        confidence: The least probability that the limits hold E f, under the assumptions.
        chain_means: Each chain's mean of f, or for a quantile, each chain's own.
        quantile: Which quantile of f the interval is for, such as 0.5. None for the mean.
    """

    low: float
    high: float
    confidence: float
    chain_means: np.ndarray = dataclasses.field(repr=False)
    quantile: float | None = None

    def _subject(self) -> str:
        if self.quantile is None:
            return super()._subject()
        return f"the {self.quantile * 100:g}% quantile of {self.name}"

    @property
    def half_width(self) -> float:
        """The distance from the estimate to the farther limit."""
        return max(self.high - self.estimate, self.estimate - self.low)

    def statement(self) -> str:
        """The estimate and its limits in a sentence."""
        if self.guarantee == "none":
            return f"The estimate of {self._subject()} is {self.estimate:.4g}, with no error bound."
        estimate, low, high = with_limits(self.estimate, self.low, self.high)
        subject = self._subject()
        return (
            f"{subject[0].upper()}{subject[1:]} is about {estimate}, and between {low} and {high} "
            f"with confidence {self.confidence * 100:g}% ({self.method} interval)."
        )

    def plot(self) -> "Figure":
        """A figure of the chains' means, with the interval."""
        from mcjax.plots.chains import chain_means_figure

        label = f"{self.confidence * 100:g}% interval"
        return chain_means_figure(self.chain_means, (self.low, self.high), label, self.quantile)
