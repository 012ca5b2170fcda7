"""From a sampler to stationary chains with a known gap, and from their run to a checked answer.

    start_chains -> find_gap -> (rehearse) -> burn_in -> run_counted -> answer_fields

Each stage takes a `Prepared` and returns a new one, and leaves the first as it was. A stage that
finds a fault withdraws the guarantee, and the later ones then do nothing.
"""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.checkpoints.journal import planned
from mcjax.checkpoints.stretches import Memo
from mcjax.common.randomness import as_key, fold_in
from mcjax.common.tracing import Partial
from mcjax.engine.chains import MAX_STEPS, Chains, Watch
from mcjax.engine.starts import PerChain, given_positions, is_fixed, per_chain
from mcjax.engine.tally import Cost, Tally
from mcjax.errors import InputError
from mcjax.hardware import devices
from mcjax.kernels.finite import FiniteChain
from mcjax.kernels.metropolis import RandomWalk
from mcjax.preparation.audit import NEVER_MOVED, audit, distrust_irregular
from mcjax.preparation.features import features_of
from mcjax.preparation.options import ChainOptions, Sampler
from mcjax.preparation.pilot import PilotDesign, run_pilot
from mcjax.preparation.tuning import tune_walk
from mcjax.results.basis import Basis

#: The burn-in, in relaxation times, that Gyori and Paulin recommend.
BURN_IN = 30
#: From one fixed point, a burn-in shorter than this many relaxation times is lengthened. It would
#: leave more than e⁻¹⁰ = 5e-5 of the start's distance from the target.
_LEAST_BURN_IN = 10
#: The chains to begin with: enough to fill a CPU's vector registers, or to occupy an accelerator.
_CPU_CHAINS, _ACCELERATOR_CHAINS = 64, 1024
#: Each is copied, at most this often, while the burn-in stays under this share of the work.
_MOST_COPIES, _BURN_IN_SHARE = 64, 1 / 4
#: The relaxation times that the pilot must span in each chain and in all. A gap's relative error
#: is at best one over the root of the second, or 5%; the first is three times what
#: `spectral_gap` needs to be reliable.
_PILOT_EACH_CHAIN, _PILOT_ALL_CHAINS = 16, 500
#: The same for a rehearsal, which then knows a mean to about 4% of f's standard deviation.
_REHEARSAL_EACH_CHAIN, _REHEARSAL_ALL_CHAINS = 20, 1000
#: Steps over all chains that are not worth refusing or saving: seconds, for a typical density.
_FEW_STEPS = 2**24
#: Each stage's chains draw on the call's key folded with its own number. Checkpoints find their
#: parts by those keys, so a number must keep its meaning.
_FIRST, _TUNING, _TUNED, _REHEARSAL, _COPIES = range(5)


@dataclasses.dataclass(frozen=True)
class Prepared:
    """Chains on their way to a guarantee, with all that is known of them."""

    key: jax.Array
    sampler: Sampler
    options: ChainOptions
    chains: Chains
    basis: Basis
    #: Counts to plan with, from steps that the answer does not use.
    pilot: Tally | None = None
    #: The counts of the latest stretch, and those behind the answer.
    latest: Tally | None = None
    counted: Tally | None = None
    has_moved: bool = False
    #: Each chain's burn-in, and all chains' steps in tuning, pilot and rehearsal.
    burn_in: int = 0
    pilot_steps: int = 0
    #: The cost of the chains that ran beside these.
    other_cost: Cost = dataclasses.field(default_factory=Cost)

    def updated(self, **changes: Any) -> "Prepared":
        """A copy with some fields changed, whose chains and basis are its own to change."""
        own: Any = {"chains": self.chains.copy(), "basis": copy.deepcopy(self.basis)}
        return dataclasses.replace(self, **own | changes)

    @property
    def most_steps(self) -> int:
        """The most steps that each chain may make in the counted stretch."""
        chains = self.chains
        return max(1, min(self.options.max_steps // chains.count, MAX_STEPS - chains.steps))


def start_chains(key: Any, sampler: Sampler, options: ChainOptions) -> Prepared:
    """Start the chains, and tune their kernel if that was asked for."""
    key, start = as_key(key), sampler.start
    count = options.chains or (start.chains if isinstance(start, PerChain) else None)
    default = _CPU_CHAINS if devices.on_cpu() else _ACCELERATOR_CHAINS
    count = count or planned(key, "chains", lambda: min(default, options.max_steps))
    if count > options.max_steps:
        raise InputError(
            f"max_steps counts the steps of all chains, so {options.max_steps:,} is too few "
            f"for {count:,} chains."
        )
    chains = _new_chains(fold_in(key, _FIRST), sampler, count, options)
    started = Prepared(key, sampler, options, chains, Basis(chains.kernel.reversible))
    return _tuned(started) if options.warm_up else started


def _new_chains(key: jax.Array, sampler: Sampler, count: int, options: ChainOptions) -> Chains:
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


def _tuned(started: Prepared) -> Prepared:
    chains, options, key = started.chains.copy(), started.options, fold_in(started.key, _TUNING)
    if options.gap is not None:
        raise InputError("warm_up changes the kernel, so a gap cannot be given with it.")
    if not isinstance(chains.kernel, RandomWalk):
        raise InputError("warm_up=True tunes a kernel made by mcjax.random_walk, and no other.")
    chains.restart(key, given_positions(started.sampler.start, chains.count))
    walk, positions, cost = tune_walk(key, chains.kernel, chains.positions(), options.progress)
    sampler = started.sampler._replace(kernel=walk, start=per_chain(positions))
    chains = _new_chains(fold_in(started.key, _TUNED), sampler, chains.count, options)
    return started.updated(chains=chains, pilot_steps=cost.steps, other_cost=cost)


def find_gap(before: Prepared) -> Prepared:
    """Take the caller's gap or the kernel's, or estimate it on a pilot."""
    after = before.updated()
    chains, basis = after.chains, after.basis
    given, known = after.options.gap, chains.kernel.gap
    if flaw := _known_flaw(before):
        basis.distrust(flaw)
        # A few steps, so that the result has a mean to show.
        tally = chains.advance(min(100, after.most_steps), "pilot").tally
        return after.updated(latest=tally)
    if given is None and known is None:
        return _piloted(after)
    if given is not None:
        # A gap that was rounded to four digits may be a little over.
        if known and min(given, 1) > known * 1.001:
            raise InputError(f"gap={given:g}, but this kernel's is {known:.6g}.")
        basis.assume(f"The {basis.gap_name} is at least {given:.3g}, as supplied.")
    basis.gap = given or known
    return after


def _known_flaw(prepared: Prepared) -> str | None:
    """Why a kernel whose spectrum is known can never give stationary chains."""
    kernel, start = prepared.chains.kernel, prepared.sampler.start
    if kernel.gap == 0:
        return "The kernel's gap is 0: it is periodic, or its chains cannot reach every state."
    if isinstance(kernel, FiniteChain) and not kernel.absolute_gap and start is not kernel.start:
        return (
            "The chain is periodic, so no burn-in makes it stationary. Start it with its own "
            "`start`, or use mcjax.lazy on it."
        )
    return None


def _piloted(own: Prepared) -> Prepared:
    chains, most, burn = own.chains, own.options.max_steps, own.options.burn_in or 0
    if burn:
        chains.advance(burn, "burn-in")
    design = PilotDesign(
        name="gap",
        part=Partial(features_of, (chains.kernel.contract,)),
        groups=lambda kept: ([kept[..., np.isfinite(kept).all(axis=(0, 1))]], 1),
        # `spectral_gap` gives each feature 100 draws, and so needs 12,800 to use all 128.
        draws=max(256, 2**15 // chains.count),
        each_chain=_PILOT_EACH_CHAIN,
        all_chains=_PILOT_ALL_CHAINS,
        leap=4,
        # A tenth of max_steps, or all of it if that is few, and always enough for two rounds.
        budget=max(most // 10, min(most, _FEW_STEPS), 2**18),
    )
    (found,), _, _, tally = run_pilot(chains, design)
    if has_moved := bool(tally.moves.any()):
        own.basis.use_estimate(found.gap, "a pilot run")
    else:
        own.basis.distrust(NEVER_MOVED)
    steps = own.pilot_steps + (chains.steps - burn) * chains.count
    return own.updated(
        pilot=tally, latest=tally, has_moved=has_moved, burn_in=burn, pilot_steps=steps
    )


def rehearse(before: Prepared) -> Prepared:
    """If no pilot has given counts to plan with, get them from spare chains."""
    if before.pilot is not None or not before.basis.trusted:
        return before
    key, count = fold_in(before.key, _REHEARSAL), before.chains.count
    spare = _new_chains(key, before.sampler, count, before.options)
    span = max(_REHEARSAL_EACH_CHAIN, _REHEARSAL_ALL_CHAINS / count)
    length = min(math.ceil(span / before.basis.speed), before.most_steps)
    _, lengths = _planned_stretches(spare, "pilot", [_burn_in_needed(before)[0], length])
    *_, tally = (spare.advance(length, "pilot").tally for length in lengths)
    steps, cost = before.pilot_steps + spare.cost.steps, before.other_cost + spare.cost
    return before.updated(pilot=tally, latest=tally, pilot_steps=steps, other_cost=cost)


def burn_in(before: Prepared, expected_steps: Callable[[], float] = lambda: 0) -> Prepared:
    """Choose the number of chains for the work expected, and make them stationary."""
    if not before.basis.trusted:
        return before
    chains, options = before.chains.copy(), before.options
    steps, speed = _burn_in_needed(before)
    steps, copies = steps - before.burn_in, 1
    count_is_free = options.chains is None and not isinstance(before.sampler.start, PerChain)
    if count_is_free and options.burn_in is None:
        work = min(expected_steps(), options.max_steps)
        room = _BURN_IN_SHARE * work * before.basis.speed / (BURN_IN * chains.count)
        copies = min(2 ** int(math.log2(max(1, room))), _MOST_COPIES)
    # The second half is nearly stationary, so it can show a fault before the counted run begins.
    count, halves = _planned_stretches(chains, "burn-in", [steps - steps // 2, steps // 2], copies)
    if count > chains.count:
        repeat = lambda leaf: np.repeat(leaf, count // before.chains.count, axis=0)
        chains = chains.branch(fold_in(before.key, _COPIES), jax.tree.map(repeat, chains.states()))
    tallies = [chains.advance(length, "burn-in").tally for length in halves]
    after = before.updated(chains=chains, burn_in=before.burn_in + sum(halves))
    after = _examined(after, tallies[-1]) if len(tallies) > 1 else after
    _assume_stationary(after, speed)
    return after


def _assume_stationary(own: Prepared, speed: float | None) -> None:
    steps, given = own.burn_in, own.options.burn_in
    if speed is None:
        own.basis.assume(f"The chains are stationary after the given burn-in of {steps:,} steps.")
        return
    times = math.floor(steps * speed + 1e-6)
    note = f"The chains are stationary after a burn-in of {times} / gap = {steps:,} steps."
    if given is not None:
        note += f" The {given:,} asked for are too few, as all chains start at one point."
    own.basis.assume(note, "estimated")


def _burn_in_needed(prepared: Prepared) -> tuple[int, float | None]:
    """The steps, and the gap that they were taken from, which is None if the caller gave them."""
    kernel, options, speed = prepared.chains.kernel, prepared.options, prepared.basis.speed
    if isinstance(kernel, FiniteChain) and kernel.reversible and kernel.absolute_gap:
        speed = min(speed, kernel.absolute_gap)
    if (given := options.burn_in) is not None:
        piloted = options.gap is None and kernel.gap is None
        if piloted or given * speed >= _LEAST_BURN_IN or not is_fixed(prepared.sampler.start):
            return given, None
    steps = math.ceil(BURN_IN / speed - 1e-9)
    most = 10 * max(options.max_steps, _FEW_STEPS)
    if steps > MAX_STEPS / 2 or steps * prepared.chains.count > most:
        raise InputError(
            f"With a gap of {speed:.3g}, each chain needs a burn-in of {steps:,} steps, far "
            "beyond max_steps. Raise max_steps, use fewer chains, or use a faster kernel."
        )
    return steps, speed


def _planned_stretches(
    chains: Chains, label: str, lengths: list[int], copies: int = 1
) -> tuple[int, list[int]]:
    """The number of chains and the lengths of a stage's stretches, without the empty ones."""
    choice = {"label": label, "chains": copies * chains.count, "lengths": [*filter(None, lengths)]}
    chosen = planned(chains.key, f"{label}: stretches", lambda: choice)
    return chosen["chains"], chosen["lengths"]


def _examined(before: Prepared, tally: Tally) -> Prepared:
    after = before.updated(latest=tally, has_moved=before.has_moved or bool(tally.moves.any()))
    distrust_irregular(after.basis, tally)
    return after


def run_counted(
    before: Prepared, label: str, watch: Callable[[int], Watch]
) -> tuple[Prepared, Memo]:
    """Run the stretch that the answer rests on, until ``watch(the most steps)`` stops it."""
    after = before.updated()
    _, (most,) = _planned_stretches(after.chains, label, [after.most_steps])
    tally, _, memo = after.chains.advance(most, label, watch=watch(most))
    after = _examined(after.updated(counted=tally), tally)
    after.basis.use_divergences(tally.divergences.sum(), tally.steps * after.chains.count)
    return after, memo


def answer_fields(prepared: Prepared) -> dict[str, Any]:
    """Audit the kernel, and return the fields of an `Answer`."""
    chains, basis, latest = prepared.chains, copy.deepcopy(prepared.basis), prepared.latest
    if basis.trusted and not prepared.has_moved and chains.kernel.gap is None:
        basis.distrust(NEVER_MOVED)
    totals = audit(basis, [chains], prepared.other_cost)
    steps = prepared.counted.steps if prepared.counted else 0
    assert latest is not None
    return {
        **basis.fields(),
        **totals._asdict(),
        "name": "f",
        "estimate": latest.mean.item(),
        "chains": chains.count,
        "steps_per_chain": steps,
        "steps": steps * chains.count,
        "burn_in": prepared.burn_in,
        "pilot_steps": prepared.pilot_steps,
        "acceptance_rate": latest.acceptance_rate,
        "positions": chains.positions(),
    }


def for_another_question(key: jax.Array, piloted: Prepared, chains: Chains) -> Prepared:
    """What `find_gap` returned, with chains that go on from where an earlier question left them.

    The tuning, the gap, the pilot's counts and the compiled kernel are all reused. The chains need
    a new burn-in, since a test stops at a time that depends on where they are.
    """
    new = chains.branch(jax.random.split(fold_in(key, _FIRST))[0], chains.states())
    new.cost = Cost()
    sampler = piloted.sampler._replace(kernel=chains.kernel, start=per_chain(chains.positions()))
    options = dataclasses.replace(piloted.options, chains=chains.count, burn_in=None)
    return Prepared(key, sampler, options, new, piloted.basis, piloted.pilot, piloted.pilot)
