"""What a decision and an interval have in common."""

import dataclasses
import re
from typing import Any

from mcjax.common.phrases import counted
from mcjax.results.base import CheckReport, Guarantee, Result

#: A bare name, such as "f" or "up[2]", which is not yet a statement as "tau > 5" is.
_NAME = re.compile(r"[\w.]+(\[[^\]]*\])?")


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Answer(Result):
    """The fields that a `Decision` and an `Interval` share.

    Attributes:
        name: What was averaged: "f", or a variable or event from stored draws.
        is_event: Whether it is true or false, so that its mean is a probability.
        estimate: Its mean over all chains.
        method: The test or the bound that was used.
        guarantee: "proved", "estimated", "asymptotic" or "none".
        assumptions: What must be true for the guarantee to hold.
        warnings: What went wrong, with remedies.
        checks: The names of the checks that `passed`, `failed` and were `not_run`.
        value_range: The least and greatest values that it was taken to have; None if unbounded.
        gap: The spectral gap if `reversible`, else the pseudo spectral gap; None if not known.
        reversible: Whether the bounds for reversible chains were used.
        chains, steps_per_chain, steps: What was counted. `steps` is over all chains.
        burn_in: Each chain's burn-in. It and the attributes below are None for stored draws.
        pilot_steps: All chains' steps in the pilot and the warm-up.
        total_steps: Every step made: pilot, burn-in and the rest.
        steps_per_second: Over all chains, without compilation.
        acceptance_rate: The share of proposals accepted; None if the kernel does not say.
        failures: The NaN densities, failed solves and divergences that the kernel reported.
        solver_check: The fixed-step ODE solver's measured error; None if it is not used.
        positions: The last position of every chain.
        redrawn_starts: How many random starts could not be used, and were drawn again.
        seconds: The time spent in each phase that the call had: "compilation", "tuning", "pilot",
            "burn-in", "counted" and "checks".
    """

    name: str
    is_event: bool = False
    estimate: float
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    checks: CheckReport = dataclasses.field(default_factory=CheckReport)
    value_range: tuple[float, float] | None
    gap: float | None
    reversible: bool
    chains: int
    steps_per_chain: int
    steps: int
    burn_in: int | None = None
    pilot_steps: int | None = None
    total_steps: int | None = None
    steps_per_second: float | None = None
    acceptance_rate: float | None = None
    failures: int | None = None
    solver_check: Any = None
    positions: Any = dataclasses.field(default=None, repr=False)
    redrawn_starts: int | None = None
    seconds: dict[str, float] | None = None

    def _subject(self) -> str:
        """What the answer is about, such as "the probability that tau > 5"."""
        if not self.is_event:
            return f"the mean of {self.name}"
        return f"the probability that {self.name}{' is true' * bool(_NAME.fullmatch(self.name))}"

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
