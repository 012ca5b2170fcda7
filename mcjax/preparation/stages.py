"""What `decide` and `estimate` share: from a kernel to stationary chains with a known gap."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.common import checks
from mcjax.common.randomness import as_key, fold_in
from mcjax.engine.chains import MAX_STEPS, Chains
from mcjax.engine.starts import PerChain, is_fixed, per_chain
from mcjax.engine.tally import Tally
from mcjax.errors import InputError
from mcjax.hardware import devices
from mcjax.kernels.base import Kernel, as_kernel
from mcjax.kernels.finite import FiniteChain
from mcjax.preparation.audit import NEVER_MOVED, audit, distrust_irregular
from mcjax.preparation.pilot import pooled_pilot
from mcjax.preparation.tuning import warm_up
from mcjax.results.basis import Basis

#: The burn-in, in relaxation times, that Gyori and Paulin recommend.
BURN_IN = 30
#: From one fixed point, a burn-in shorter than this many relaxation times is lengthened.
_LEAST_BURN_IN = 10


@dataclasses.dataclass(frozen=True)
class Options:
    """The caller's choices about the chains. None leaves the choice to mcjax."""

    gap: float | None
    chains: int | None
    burn_in: int | None
    max_steps: int
    warm_up: bool
    progress: bool | None

    def checked(self) -> "Options":
        """The same options, validated."""
        checked: dict[str, Any] = {"max_steps": checks.count("max_steps", self.max_steps)}
        if self.gap is not None:
            checked["gap"] = checks.gap(self.gap)
        if self.chains is not None:
            checked["chains"] = checks.count("chains", self.chains)
        if self.burn_in is not None:
            checked["burn_in"] = checks.count("burn_in", self.burn_in, least=0, most=MAX_STEPS)
        return dataclasses.replace(self, **checked)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return {name: value for name, value in vars(self).items() if name != "progress"}


class Preparation:
    """Chains on their way to a guaranteed stretch: `find_gap`, `burn`, sample, and `conclude`."""

    def __init__(
        self, key: Any, kernel: Any, start: Any, f: Any, options: Options, value_range: Any
    ) -> None:
        self._key, self._options, self._start = as_key(key), options, start
        kernel = as_kernel(kernel)
        self._count_is_free = options.chains is None and not isinstance(start, PerChain)
        default = start.chains if isinstance(start, PerChain) else 64 if devices.on_cpu() else 1024
        count = options.chains or (
            min(default, options.max_steps) if self._count_is_free else default
        )
        if count > options.max_steps:
            raise InputError(
                f"max_steps counts the steps of all chains, so {options.max_steps:,} is too few "
                f"for {count:,} chains."
            )
        self._pilot_steps, self._burn_in = 0, 0
        #: Batches that are no longer run, but whose steps count toward the cost.
        self._retired: list[Chains] = []
        self.chains = self._new_chains(0, kernel, start, f, count, value_range)
        if options.warm_up:
            if options.gap is not None:
                raise InputError("warm_up changes the kernel, so a gap cannot be given with it.")
            tuned = warm_up(fold_in(self._key, 1), kernel, start, count, options.progress)
            start, self._pilot_steps = per_chain(tuned.positions), tuned.steps
            self.chains = self._new_chains(2, tuned.kernel, start, f, count, value_range)
        self._warm_up_steps = self._pilot_steps
        self.basis = Basis(kernel.reversible)
        #: The counts of the latest stretch, for planning, and as a last resort for an estimate.
        self.latest: Tally | None = None
        self._has_moved = False

    def _new_chains(
        self, part: int, kernel: Any, start: Any, f: Any, count: int, limits: Any
    ) -> Chains:
        key, progress = fold_in(self._key, part), self._options.progress
        chains = Chains(key, kernel, start, f, count, value_range=limits, progress=progress)
        value = chains.compiler.value_type
        if f is None and value.size == 0:
            raise InputError("f is missing, and the kernel caches no value (see has_value=).")
        if value.size != 1:
            raise InputError(f"f must return one number, not shape {value.shape}.")
        return chains

    def find_gap(self) -> None:
        """Take the caller's gap or the kernel's, or estimate it on a pilot."""
        basis, options, kernel = self.basis, self._options, self.chains.kernel
        if flaw := _known_flaw(kernel, self._start):
            basis.distrust(flaw)
            self._observe(min(100, self.most_steps), "pilot")
        elif options.gap is not None:
            if kernel.gap and min(options.gap, 1) > kernel.gap * 1.001:
                raise InputError(f"gap={options.gap:g}, but this kernel's is {kernel.gap:.6g}.")
            basis.gap = options.gap
            basis.assume(f"The {basis.gap_name} is at least {options.gap:.3g}, as supplied.")
        elif kernel.gap is not None:
            basis.gap = kernel.gap
        else:
            if options.burn_in:
                self.chains.advance(options.burn_in, "burn-in")
                self._burn_in = options.burn_in
            most = options.max_steps
            pilot = pooled_pilot(self.chains, max(most // 10, min(most, 2**24), 2**18))
            self.latest, self._has_moved = pilot.tally, bool(pilot.tally.moves.any())
            self._pilot_steps += (self.chains.steps - self._burn_in) * self.chains.count
            if self._has_moved:
                basis.use_estimate(pilot.gap, "a pilot run")
            else:
                basis.distrust(NEVER_MOVED)

    def rehearse(self) -> Tally:
        """Counts to plan with, from steps that the guaranteed stretch does not depend on."""
        if self.latest is None:
            chains = self.chains
            spare = self._new_chains(
                3, chains.kernel, self._start, chains.f, chains.count, chains.value_range
            )
            spare.advance(self._burn_in_needed()[0], "pilot")
            length = math.ceil(max(20, 1000 / spare.count) / self.basis.speed)
            self.latest = spare.advance(min(length, self.most_steps), "pilot").tally
            self._pilot_steps += spare.total_steps
            self._retired.append(spare)
        return self.latest

    def burn(self, expected_steps: Callable[[], float]) -> None:
        """Choose the number of chains for the work expected, and make them stationary."""
        steps, note, at_best = self._burn_in_needed()
        steps -= self._burn_in
        # Chains are added while their burn-in stays under a quarter of the work.
        work = min(expected_steps(), self._options.max_steps) if self._count_is_free else 0
        copies = 2 ** int(math.log2(max(1, work * self.basis.speed / (4 * BURN_IN * self.count))))
        if (copies := min(copies, 64)) > 1 and self._options.burn_in is None:
            self._retired.append(self.chains)
            states = jax.tree.map(lambda x: np.repeat(x, copies, axis=0), self.chains.states())
            self.chains = self.chains.branch(fold_in(self._key, 4), states)
        if steps:
            self.chains.advance(steps - steps // 2, "burn-in")
        if steps // 2:
            self._examine(self._observe(steps // 2, "burn-in"))
        self._burn_in += steps
        self.basis.assume(note, at_best)

    def _burn_in_needed(self) -> tuple[int, str, Any]:
        kernel, given, speed = self.chains.kernel, self._options.burn_in, self.basis.speed
        if isinstance(kernel, FiniteChain) and kernel.reversible and kernel.absolute_gap:
            speed = min(speed, kernel.absolute_gap)
        if given is not None:
            piloted = self._options.gap is None and kernel.gap is None
            if piloted or given * speed >= _LEAST_BURN_IN or not is_fixed(self._start):
                note = f"The chains are stationary after the given burn-in of {given:,} steps."
                return given, note, "proved"
        steps = math.ceil(BURN_IN / speed - 1e-9)
        if steps > MAX_STEPS / 2 or steps * self.count > 10 * max(self._options.max_steps, 2**24):
            raise InputError(
                f"With a gap of {speed:.3g}, each chain needs a burn-in of {steps:,} steps, far "
                "beyond max_steps. Raise max_steps, use fewer chains, or use a faster kernel."
            )
        note = f"The chains are stationary after a burn-in of {BURN_IN} / gap = {steps:,} steps."
        if given is not None:
            note += f" The {given:,} asked for are too few, as all chains start at one point."
        return steps, note, "estimated"

    @property
    def count(self) -> int:
        """The number of chains."""
        return self.chains.count

    @property
    def most_steps(self) -> int:
        """The most steps that each chain may make in the guaranteed stretch."""
        return max(1, min(self._options.max_steps // self.count, MAX_STEPS - self.chains.steps))

    def _observe(self, steps: int, label: str) -> Tally:
        self.latest = self.chains.advance(steps, label).tally
        return self.latest

    def _examine(self, tally: Tally) -> None:
        self._has_moved |= bool(tally.moves.any())
        distrust_irregular(self.basis, tally)

    def conclude(self, tally: Tally | None) -> dict[str, Any]:
        """Check the guaranteed stretch, if it ran, and return the fields of an `Answer`."""
        basis, chains = self.basis, self.chains
        if tally is not None:
            self._examine(tally)
            basis.use_divergences(chains.divergences(tally).sum(), tally.steps * chains.count)
        if basis.trusted and not self._has_moved and chains.kernel.gap is None:
            basis.distrust(NEVER_MOVED)
        if not basis.reversible:
            basis.assume("Nothing about reversibility. Declaring it would give tighter bounds.")
        positions = chains.positions()
        totals = audit(basis, [chains], self._retired)
        source = tally or self.latest
        assert source is not None
        return {
            **basis.fields(),
            "name": "f",
            "estimate": source.mean.item(),
            "chains": chains.count,
            "steps_per_chain": tally.steps if tally else 0,
            "steps": tally.steps * chains.count if tally else 0,
            "burn_in": self._burn_in,
            "pilot_steps": self._pilot_steps,
            **totals._asdict(),
            "total_steps": totals.total_steps + self._warm_up_steps,
            "acceptance_rate": source.acceptance_rate,
            "positions": positions,
        }


def _known_flaw(kernel: Kernel, start: Any) -> str | None:
    """Why a kernel whose spectrum is known can never give stationary chains."""
    if kernel.gap == 0:
        return "The kernel's gap is 0: it is periodic, or its chains cannot reach every state."
    if isinstance(kernel, FiniteChain) and not kernel.absolute_gap and start is not kernel.start:
        return (
            "The chain is periodic, so no burn-in makes it stationary. Start it with its own "
            "`start`, or use mcjax.lazy on it."
        )
    return None
