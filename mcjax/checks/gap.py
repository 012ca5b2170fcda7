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
from mcjax.mixing.pooled import FEWEST_DRAWS, pooled_gap
from mcjax.results.base import CheckReport, Result

#: Longer chains are thinned to about this many draws in all, and no fewer than this many in each. A
#: limit on cost.
_MOST_RANKED, _FEWEST_EACH = 2**15, 32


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
    draws: np.ndarray,
    labels: Labels | None = None,
    *,
    reversible: bool = True,
    thin: int = 1,
    burnt_in: bool = True,
) -> tuple[Gap, Verdicts]:
    """The gap of one step, from finite draws[chain, draw, column] that are `thin` steps apart.

    Draws that are not `burnt_in`, as a pilot's are not, may drift.
    """
    found = pooled_gap(draws, reversible=reversible, thin=thin)
    labels = (labels or Labels(range(draws.shape[2]))).only(found.columns)
    arrays = against_the_gap(found.features, labels, effective_gap(found.each_draw, reversible))
    verdicts = judge(
        Stage.GAP,
        moved=found.moved,
        span=found.span,
        steps=draws.shape[1] * thin,
        correlations=found.curve if reversible else None,
        **arrays | ({} if burnt_in else {"draws": None}),
    )
    basis = Basis(reversible, Caller(DRAWS, (Stage.GAP,)))
    basis.record(verdicts)
    sizes = (found.span.effective_draws, basis.warnings, basis.report())
    return Gap(found.value, basis.trusted, reversible, *sizes), verdicts


def against_the_gap(draws: np.ndarray, labels: Labels, gap: float) -> dict[str, Any]:
    """The arrays for checking standardized draws against the effective gap between them."""
    (chains, length, _), gap = draws.shape, float(gap)
    if not draws.size or not gap:
        return {}
    # A drift may bias a mean rank by half of its standard error. After thinning, the first draw
    # stands for a whole spacing, of which a start affects only about one relaxation time.
    thin = spacing_to_check(chains, length)
    tolerance = np.sqrt(2 / 12 / (gap * chains * length)) * max(1, thin * gap)
    arrays = {"draws": draws[:, ::thin], "labels": labels, "thin": thin, "tolerance": tolerance}
    arrays["changed"] = (draws[:, 1:] != draws[:, :-1]).any(axis=2)
    if chains > 1:
        arrays["means"] = ChainMeans.of(draws, labels)
        arrays["every_draw"] = draws if length >= FEWEST_DRAWS else None
    return arrays | {"gap": gap}


def spacing_to_check(chains: int, length: int) -> int:
    """The thinning before draws are ranked. It keeps what the chains disagree about."""
    return max(1, min(chains * length // _MOST_RANKED, length // _FEWEST_EACH))
