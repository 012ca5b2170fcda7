"""The value that passes from stage to stage, and what all the stages share."""

import dataclasses
from typing import Any

import jax

from mcjax.checks import HARMLESS_BIAS, Basis, Fault
from mcjax.common import devices
from mcjax.engine import MAX_STEPS, Chains, Cost, OutOfTime, Tally, planned
from mcjax.errors import InputError
from mcjax.preparation.options import Accuracy, ChainOptions, Sampler
from mcjax.preparation.solver_check import SolverCheck

#: The chains to begin with on a CPU: enough to fill its vector registers.
CPU_CHAINS = 64
#: Steps over all chains that are not worth refusing or saving: seconds, for a typical density.
FEW_STEPS = 2**24
#: Each stage's chains draw on the call's key folded with its own number. Checkpoints find their
#: parts by those keys, so a number must keep its meaning.
FIRST, TUNING, TUNED, REHEARSAL, COPIES, SCOUTS, SURVEY, UNBOUNDED = range(8)
#: A pilot's mean is within this many standard errors of E f seven times in eight. It affects only
#: speed: the others run a long test on few chains.
_CLOSE = 1.5


@dataclasses.dataclass(frozen=True)
class Prepared:
    """Chains on their way to a guarantee, with all that is known of them."""

    key: jax.Array
    sampler: Sampler
    options: ChainOptions
    accuracy: Accuracy
    chains: Chains
    basis: Basis
    #: Counts to plan with, from steps that the answer does not use.
    pilot: Tally | None = None
    #: The counts of the latest stretch, and those behind the answer.
    latest: Tally | None = None
    counted: Tally | None = None
    has_moved: bool = False
    #: The largest slow set that has been found. Each question weighs it against its tolerance.
    slow_set: Fault | None = None
    #: How many neighbouring chains are copies of one. Those make a family.
    copies: int = 1
    #: Each chain's burn-in, and all chains' steps in tuning, pilot and rehearsal.
    burn_in: int = 0
    pilot_steps: int = 0
    #: The steps that each chain made with this kernel before the burn-in, and that count toward it.
    settled: int = 0
    #: The share of the stated error that the burn-in has taken.
    error_spent: float = 0.0
    #: Whether the gap and the burn-in are computed from the kernel, so that no run can refute them.
    certain: bool = False
    out_of_time: bool = False
    #: The cost of the chains that ran beside these.
    other_cost: Cost = dataclasses.field(default_factory=Cost)
    redrawn_starts: int = 0
    #: An earlier check of this kernel's ODE solver.
    solver_check: SolverCheck | None = None

    def updated(self, **changes: Any) -> "Prepared":
        """A copy with some fields changed, whose chains and basis are its own to change."""
        own: Any = {"chains": self.chains.copy(), "basis": self.basis.copy()}
        return dataclasses.replace(self, **own | changes)

    @property
    def most_steps(self) -> int:
        """The most steps that each chain may make in the counted stretch."""
        chains = self.chains
        return max(1, min(self.options.max_steps // chains.count, MAX_STEPS - chains.steps))

    @property
    def side_budget(self) -> int:
        """The steps over all chains for a pilot, or for lengthening a burn-in.

        It is a tenth of max_steps, or all of it if that is few, and enough for two pilot rounds.
        Each chain must span many relaxation times however many chains there are, so it grows with
        them. Otherwise more chains would leave each too few steps, and cost the answer.
        """
        most, more = self.options.max_steps, max(1, self.chains.count / CPU_CHAINS)
        few = max(min(most, FEW_STEPS), 2**18)
        return int(max(most // 10 * min(more, devices.chain_factor()), few * more))

    def value_range(self, tally: Tally | None) -> tuple[float, float] | None:
        """The range that f is taken to have after these counts, or None if it has none."""
        if self.chains.compiler.value_type.dtype == bool:
            return 0.0, 1.0
        if presumed := self.accuracy.presumed_range:
            left = tally and (tally.low.min() < presumed[0] or tally.high.max() > presumed[1])
            return None if left else presumed
        return self.sampler.value_range

    def too_close_to_call(self, threshold: float) -> bool:
        """Whether the pilot's mean is so near a threshold that E f may be any amount nearer."""
        if self.pilot is None or not self.basis.trusted:
            return False
        draws = len(self.pilot.sums) * self.pilot.steps * self.basis.speed / 2
        distance = self.pilot.mean.item() - threshold
        return distance**2 * draws < _CLOSE**2 * self.pilot.variance.item()

    def needs_variance(self, tally: Tally) -> bool:
        """Whether the answer will rest on f's having a variance."""
        return self.value_range(tally) is None and not self.accuracy.in_probability

    def tolerance(self, tally: Tally, gap: float) -> float:
        """The probability that the chains may miss, or hold too long, with no harm to the answer.

        A set of probability p moves the mean by at most p times the range of f.
        """
        low, high = self.value_range(tally) or (tally.low.min(), tally.high.max())
        if self.accuracy.in_probability or high <= low:
            low, high = 0, 1
        return HARMLESS_BIAS * self.accuracy.margin(tally, gap) / (high - low)

    def costs_with(self, spare: Cost) -> dict[str, Any]:
        """The fields that change when spare chains have run beside these."""
        return {
            "pilot_steps": self.pilot_steps + spare.steps,
            "other_cost": self.other_cost + spare,
        }

    def stopped(self, stop: OutOfTime, stage: str, **changes: Any) -> "Prepared":
        """A copy with no guarantee, because the time limit passed in this stage."""
        after = self.updated(**{"latest": stop.stretch.tally, "out_of_time": True} | changes)
        finding = f"The run reached max_seconds in the {stage}, before any step was counted."
        remedy = "Allow more time. With a checkpoint, the same call goes on from here."
        after.basis.withdraw(Fault(finding, remedy=remedy))
        return after


def new_chains(key: jax.Array, sampler: Sampler, count: int, options: ChainOptions) -> Chains:
    """Chains at the sampler's start, whose f is one number."""
    kernel, start, f, value_range = sampler
    chains = Chains(
        key, kernel, start, f, count, value_range=value_range, progress=options.progress
    )
    value = chains.compiler.value_type
    if f is None and value.size == 0:
        raise InputError("f is missing, and the kernel caches no value (see has_value=).")
    if value.size != 1:
        raise InputError(f"f must return one number, not shape {value.shape}.")
    return chains


def planned_stretches(
    chains: Chains, label: str, lengths: list[int], copies: int = 1
) -> tuple[int, list[int]]:
    """The number of chains and the lengths of a stage's stretches, without the empty ones."""
    choice = {"label": label, "chains": copies * chains.count, "lengths": [*filter(None, lengths)]}
    chosen = planned(chains.key, f"{label}: stretches", lambda: choice)
    return chosen["chains"], chosen["lengths"]
