"""What a decision or an interval rests on."""

import dataclasses
from typing import Any

from mcjax.bounds.tails import effective_gap
from mcjax.common.phrases import counted
from mcjax.results.base import Guarantee

_STRENGTH: tuple[Guarantee, ...] = ("none", "asymptotic", "estimated", "proved")
#: A convention. A few divergences also come from tails that hold almost no probability, and a
#: share under this is small beside the usual error of 0.01.
_MOST_DIVERGENT = 0.002


def weakest(*guarantees: Guarantee) -> Guarantee:
    """What a result that rests on all of these can claim."""
    return min(guarantees, key=_STRENGTH.index)


def too_divergent(divergences: int, transitions: int) -> str | None:
    """Divergences mark a region that the chains cannot enter, which no gap estimate sees."""
    if divergences <= _MOST_DIVERGENT * transitions:
        return None
    return (
        f"With more than {_MOST_DIVERGENT:.1%} of the transitions divergent, the error cannot be "
        "bounded."
    )


@dataclasses.dataclass
class Basis:
    """The inputs of a bound, gathered as a call goes. Its guarantee can only fall."""

    reversible: bool
    gap: float | None = None
    guarantee: Guarantee = "proved"
    assumptions: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)
    #: The warnings that withdrew the guarantee.
    flaws: list[str] = dataclasses.field(default_factory=list)

    def copy(self) -> "Basis":
        """The same, to be changed without changing this."""
        notes: Any = {name: [*getattr(self, name)] for name in ("assumptions", "warnings", "flaws")}
        return dataclasses.replace(self, **notes)

    @property
    def trusted(self) -> bool:
        """Whether any bound can still be given."""
        return self.guarantee != "none"

    @property
    def speed(self) -> float:
        """The gap that the Hoeffding bound uses: about one over the relaxation time."""
        return float(effective_gap(self.gap or 0.0, self.reversible))

    @property
    def gap_name(self) -> str:
        """Which gap `gap` is."""
        return "spectral gap" if self.reversible else "pseudo spectral gap"

    def assume(self, text: str, at_best: Guarantee = "proved") -> None:
        """Record an assumption, and the best guarantee that it leaves."""
        self.assumptions.append(text)
        self.guarantee = weakest(self.guarantee, at_best)

    def distrust(self, reason: str | None) -> None:
        """Withdraw the guarantee, if there is a reason to."""
        if reason:
            if reason not in self.warnings:
                self.warnings.append(reason)
            self.flaws.append(reason)
            self.guarantee = "none"

    def use_divergences(self, divergences: int, transitions: int) -> None:
        """Withdraw the guarantee if too many transitions diverged."""
        self.distrust(too_divergent(divergences, transitions))

    def use_redrawn_starts(self, count: int) -> None:
        """Say how many random starts had to be drawn again, if any did."""
        if count:
            self.warnings.append(
                f"{counted(count, 'random start')} had a log density that is not finite, or a "
                "failed solve, and had to be drawn again."
            )

    def use_estimate(self, gap: Any, source: str) -> None:
        """Adopt a `Gap`, or its reason for being unreliable."""
        if not gap.reliable:
            self.distrust(" ".join(gap.warnings))
            return
        self.gap = gap.value
        self.assume(
            f"The {self.gap_name} is at least {gap.value:.3g}, as estimated from {source}. No "
            "estimate can see a mode that no chain has visited.",
            "estimated",
        )

    def fields(self) -> dict[str, Any]:
        """The matching fields of an `Answer`."""
        return {"gap": self.gap, "reversible": self.reversible, **self.notes()}

    def notes(self) -> dict[str, Any]:
        """The fields that say what any result rests on."""
        return {
            "guarantee": self.guarantee,
            "assumptions": tuple(self.assumptions) if self.trusted else (),
            "warnings": tuple(self.warnings),
        }
