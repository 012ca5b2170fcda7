"""What the estimators of this package return."""

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from mcjax.errors import InputError
from mcjax.products.density import DensityOfStates, density_of_states
from mcjax.products.plans import Plan, figure
from mcjax.results import digits
from mcjax.results.base import CheckReport, Guarantee, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Product(Result):
    """An estimate of a positive number θ, with |estimate - θ| ≤ precision · θ at the confidence.

    With the guarantee "none" the estimate is only a rough figure, `precision` is None, and the
    limits are 0 and infinity.

    Attributes:
        estimate, low, high: The estimate of θ and its confidence limits. They are 0 or infinite
            beyond the range of a float.
        log_estimate, log_low, log_high: Their natural logarithms, which have no such limit.
        precision: ε, the relative error.
        confidence: 1 - α, the least probability that the error is within ε.
        plan: The sizes of the run. None if the pilot found that no plan could be trusted.
        steps: The steps behind the estimate, over all chains and after the burn-in.
        total_steps: Every step made, including the pilot and the burn-in.
        steps_per_second: The speed, over all chains.
        log_repetitions: The logarithm of each repetition's estimate.
        log_factors: The logarithm of each factor's estimate.
        bounds: The largest f seen for each factor, divided by its mean.
        variances, relaxations: The pilot's cautious estimates of each factor's relative variance,
            and of its ρ in steps. None where no pilot estimated them.
        guarantee: "proved", "estimated" or "none".
        assumptions: What the guarantee rests on.
        warnings: What went wrong or may have, and what to do about it.
        checks: The names of the checks that `passed`, `failed` and were `not_run`.
    """

    log_estimate: float
    log_low: float = dataclasses.field(init=False)
    log_high: float = dataclasses.field(init=False)
    estimate: float = dataclasses.field(init=False)
    low: float = dataclasses.field(init=False)
    high: float = dataclasses.field(init=False)
    precision: float | None
    confidence: float
    plan: Plan | None
    steps: int
    total_steps: int
    steps_per_second: float
    log_repetitions: np.ndarray
    log_factors: np.ndarray
    bounds: np.ndarray
    variances: np.ndarray | None
    relaxations: np.ndarray | None
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    checks: CheckReport = dataclasses.field(default_factory=CheckReport)

    def __post_init__(self) -> None:
        logs = {"estimate": self.log_estimate, "low": -math.inf, "high": math.inf}
        if self.precision is not None:
            logs["low"] = self.log_estimate - math.log1p(self.precision)
            logs["high"] = self.log_estimate - math.log1p(-self.precision)
        for name, value in logs.items():
            object.__setattr__(self, f"log_{name}", value)
            with np.errstate(over="ignore"):
                object.__setattr__(self, name, float(np.exp(value)))

    def describe(self) -> str:
        """The estimate and its cost."""
        logs = (self.log_estimate, self.log_low, self.log_high)
        estimate, low, high = map(digits.exponential, logs)
        if self.precision is None:
            value = f"{digits.rough(estimate)} (logarithm {digits.rough(self.log_estimate, 0.1)})"
            return f"No reliable estimate. The rough figure of {value} may be far off."
        return (
            f"The estimate is {digits.with_error(estimate, low, high)}, and its logarithm is "
            f"{digits.with_error(*logs)} {digits.error_note(self.confidence)}. It took "
            f"{figure(self.total_steps)} steps to reach a relative precision of "
            f"{digits.percent(float(digits.at_most(self.precision)))}."
        )

    def plot(self) -> "Figure":
        """A figure of the repetitions around their median, and of how the factors build up."""
        from mcjax.results.plot_products import product_figure

        return product_figure(
            self.log_repetitions - self.log_estimate,
            self.precision,
            self.log_factors,
            self.relaxations,
            getattr(self, "betas", None),
        )


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PartitionFunction(Product):
    """A `Product` over a ladder of inverse temperatures. The guarantee is for the last rung.

    Attributes:
        betas: The inverse temperature at each rung.
        log_partitions: The estimate of ln Z at each rung.
        energies: The pilot's energies at each rung, or None if there was no pilot.
    """

    betas: np.ndarray
    log_partitions: np.ndarray
    energies: tuple[np.ndarray, ...] | None = dataclasses.field(repr=False)

    def density_of_states(self, *, bins: Any = None) -> DensityOfStates:
        """Estimate the density of states from the pilot's energies, with no error bound.

        Args:
            bins: As for `mcjax.products.density_of_states`.

        Returns:
            A `DensityOfStates`.

        Raises:
            InputError: The run had no pilot, or its chains mixed at no rung.
        """
        if self.energies is None:
            raise InputError("A run with constants= has no pilot, and so keeps no energies.")
        if not any(part.size for part in self.energies):
            raise InputError("The chains mixed at no rung, so their energies say nothing.")
        return density_of_states(self.energies, self.betas, self.log_partitions, bins=bins)
