"""What a decision or an interval rests on, and what it cost."""

import dataclasses
from typing import Any

from mcjax.bounds.tails import effective_gap
from mcjax.common.phrases import counted
from mcjax.results.base import Guarantee, Result

_STRENGTH: tuple[Guarantee, ...] = ("none", "asymptotic", "estimated", "proved")
_MOST_DIVERGENT = 0.002


def weakest(*guarantees: Guarantee) -> Guarantee:
    """What a result that rests on all of these can claim."""
    return min(guarantees, key=_STRENGTH.index)


@dataclasses.dataclass
class Basis:
    """The inputs of a bound, gathered as a call goes. Its guarantee can only fall."""

    reversible: bool
    gap: float | None = None
    guarantee: Guarantee = "proved"
    assumptions: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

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
            self.warnings.append(reason)
            self.guarantee = "none"

    def use_divergences(self, divergences: int, transitions: int) -> None:
        """Divergences mark a region that the chains cannot enter, which no gap estimate sees."""
        if divergences > _MOST_DIVERGENT * transitions:
            self.distrust(
                f"With more than {_MOST_DIVERGENT:.1%} of the transitions divergent, the error "
                "cannot be bounded."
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


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Answer(Result):
    """The fields that a `Decision` and an `Interval` share."""

    #: What was averaged: "f", or a variable or event from stored draws.
    name: str
    #: Whether it is an event, whose mean is a probability.
    is_event: bool = False
    #: Its mean over all chains.
    estimate: float
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    value_range: tuple[float, float] | None
    #: The spectral gap if `reversible`, else the pseudo spectral gap. None if it is not known.
    gap: float | None
    reversible: bool
    chains: int
    steps_per_chain: int
    #: The steps behind the estimate: all chains, after the burn-in.
    steps: int
    #: Each chain's burn-in. It and the fields below are None for stored draws.
    burn_in: int | None = None
    #: All chains' steps in the pilot and the warm-up.
    pilot_steps: int | None = None
    #: Every step made: pilot, burn-in and the rest.
    total_steps: int | None = None
    steps_per_second: float | None = None
    acceptance_rate: float | None = None
    failures: int | None = None
    #: The fixed-step ODE solver's measured error, if the density uses it.
    solver_check: Any = None
    #: The last position of every chain.
    positions: Any = dataclasses.field(default=None, repr=False)

    def _subject(self) -> str:
        if self.is_event:
            return f"P({self.name})"
        return "E f" if self.name == "f" else f"E[{self.name}]"

    def statement(self) -> str:
        """The answer alone."""
        raise NotImplementedError

    def describe(self) -> str:
        """The answer and its cost."""
        return f"{self.statement()} {self._cost()}"

    def _cost(self) -> str:
        chains = counted(self.chains, "chain")
        if self.total_steps is None:
            return f"It rests on {chains} of {self.steps_per_chain:,} draws."
        return (
            f"It took {self.total_steps:,} steps on {chains}: "
            f"{self.pilot_steps:,} in the pilot, {self.chains * (self.burn_in or 0):,} of burn-in "
            f"and {self.steps:,} counted."
        )
