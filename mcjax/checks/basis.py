"""What a result rests on: its gap, its assumptions, and the verdicts of the checks."""

import dataclasses
import functools
from typing import Any

from mcjax.bounds.tails import effective_gap
from mcjax.checks.callers import LIVE, Caller, Stage
from mcjax.checks.faults import Fault
from mcjax.checks.table import CHECKS
from mcjax.checks.verdicts import Verdicts, first_fault, judge
from mcjax.results.base import CheckReport, Guarantee, weakest


@dataclasses.dataclass
class Basis:
    """The inputs of a bound, gathered as a call goes. Its guarantee can only fall."""

    reversible: bool
    caller: Caller = LIVE
    gap: float | None = None
    guarantee: Guarantee = "proved"
    assumptions: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    #: Those that withdrew the guarantee.
    faults: tuple[Fault, ...] = ()
    #: The names of the checks that ran, and of those that failed.
    ran: frozenset[str] = frozenset()
    failed: frozenset[str] = frozenset()

    def copy(self) -> "Basis":
        """The same, to be changed without changing this."""
        return dataclasses.replace(self)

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
        self.assumptions += (text,) * (text not in self.assumptions)
        self.guarantee = weakest(self.guarantee, at_best)

    def warn(self, *texts: str) -> None:
        """Add warnings that leave the guarantee as it is."""
        self.warnings = tuple(dict.fromkeys(self.warnings + texts))

    def check(self, stage: Stage, **arrays: Any) -> None:
        """Run a stage's checks on these arrays, and record their verdicts."""
        self.record(judge(stage, **arrays), arrays.get("tolerance", 0.0))

    def record(self, verdicts: Verdicts, tolerance: float = 0.0) -> None:
        """Note every verdict. Only the first fault gets a warning: the rest mostly repeat it."""
        self.ran |= set(verdicts)
        self.failed |= {name for name, x in verdicts.items() if x and x.matters(tolerance)}
        if fault := first_fault(verdicts, tolerance):
            self.withdraw(fault)

    def withdraw(self, fault: Fault) -> None:
        """Withdraw the guarantee, for a check's fault or because the run was cut short."""
        if fault.check:
            self.failed |= {fault.check}
            if fault.remedy is None:
                fault = fault._replace(remedy=self.caller.advice(CHECKS[fault.check].remedy))
        self.warn(fault.warning)
        self.faults += (fault,)
        self.guarantee = "none"

    def use_estimate(self, gap: float, verdicts: Verdicts, source: str) -> None:
        """Adopt an estimated gap, unless the checks on its draws have found a fault."""
        self.record(verdicts)
        if not first_fault(verdicts):
            self.gap = gap
            self.assume(
                f"The {self.gap_name} is at least {gap:.3g}, as estimated from {source}. No "
                "estimate can see a mode that no chain has visited.",
                "estimated",
            )

    def report(self) -> CheckReport:
        """The verdicts by name. A check of this call's stages that has none did not run."""
        return _report(self.ran, self.failed, self.caller.stages)

    def fields(self) -> dict[str, Any]:
        """The matching fields of an `Answer`."""
        return {"gap": self.gap, "reversible": self.reversible, **self.notes()}

    def notes(self) -> dict[str, Any]:
        """The fields that say what any result rests on."""
        return {
            "guarantee": self.guarantee,
            "assumptions": self.assumptions if self.trusted else (),
            "warnings": self.warnings,
            "checks": self.report(),
        }


@functools.lru_cache(maxsize=64)  # Every number in a large table asks for the same one.
def _report(ran: frozenset[str], failed: frozenset[str], stages: tuple[Stage, ...]) -> CheckReport:
    due = (x.name for x in CHECKS.values() if not x.only_for and set(x.stages) & set(stages))
    return CheckReport.of(ran, failed, due)
