"""An estimated gap, with the checks on the draws that it came from."""

import dataclasses
from typing import Any

import numpy as np

from mcjax.bounds.tails import effective_gap
from mcjax.checks.agreement import ChainMeans
from mcjax.checks.basis import Basis
from mcjax.checks.callers import DRAWS, Caller, Stage
from mcjax.checks.faults import Labels
from mcjax.checks.verdicts import Verdicts, judge
from mcjax.mixing.pooled import pooled_gap
from mcjax.results.base import CheckReport, Result


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Gap(Result):
    """An estimated spectral gap.

    Attributes:
        value: The absolute spectral gap if `reversible`, and otherwise the pseudo spectral gap.
        reliable: Whether the draws passed every check. If not, do not use `value` in a bound.
        reversible: Whether the kernel was taken to be reversible.
        effective_draws: About how many independent draws the estimate rests on.
        warnings: What was wrong with the draws, and what to do about it.
        checks: The names of the checks that `passed`, `failed` and were `not_run`.
    """

    value: float
    reliable: bool
    reversible: bool
    effective_draws: float
    warnings: tuple[str, ...]
    checks: CheckReport = dataclasses.field(default_factory=CheckReport)

    def describe(self) -> str:
        """The estimate in a sentence."""
        kind = "spectral gap" if self.reversible else "pseudo spectral gap"
        if not self.reliable:
            return f"The {kind} cannot be estimated reliably; the draws suggest {self.value:.3g}."
        return (
            f"The {kind} is about {self.value:.3g}, leaning to the safe side. No estimate can see "
            "a mode that no chain has visited."
        )


def checked_gap(
    draws: np.ndarray, labels: Labels | None = None, *, reversible: bool = True, thin: int = 1
) -> tuple[Gap, Verdicts]:
    """The gap of one step, from finite draws[chain, draw, column] that are `thin` steps apart."""
    found = pooled_gap(draws, reversible=reversible, thin=thin)
    labels = (labels or Labels(range(draws.shape[2]))).only(found.columns)
    verdicts = judge(
        Stage.GAP,
        moved=found.moved,
        span=found.span,
        steps=draws.shape[1] * thin,
        correlations=found.curve if reversible else None,
        **against_the_gap(found.features, labels, effective_gap(found.each_draw, reversible)),
    )
    basis = Basis(reversible, Caller(DRAWS, (Stage.GAP,)))
    basis.record(verdicts)
    sizes = (found.span.effective_draws, basis.warnings, basis.report())
    return Gap(found.value, basis.trusted, reversible, *sizes), verdicts


def against_the_gap(draws: np.ndarray, labels: Labels, gap: float) -> dict[str, Any]:
    """The arrays for checking standardized draws against the effective gap between them."""
    means = ChainMeans.of(draws, labels) if len(draws) > 1 and draws.size else None
    return {"draws": draws, "gap": float(gap), "means": means}
