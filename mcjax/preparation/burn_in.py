"""Making chains stationary: by a burn-in whose error is bounded, or by one that is checked."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.checks import Stage
from mcjax.common import devices
from mcjax.common.randomness import fold_in
from mcjax.engine import MAX_STEPS, OutOfTime, PerChain, clock, is_fixed
from mcjax.errors import InputError
from mcjax.kernels.finite import FiniteChain
from mcjax.mixing.burn_in import burn_in_log_error, burn_in_steps
from mcjax.preparation.inspection import Inspection
from mcjax.preparation.prepared import COPIES, FEW_STEPS, Prepared, new_chains, planned_stretches
from mcjax.results.digits import at_most

#: The burn-in, in relaxation times, that Gyori and Paulin recommend.
BURN_IN = 30
#: From one fixed point, a burn-in shorter than this many relaxation times is lengthened. It would
#: leave more than e⁻¹⁰ = 5e-5 of the start's distance from the target. So many are also made after
#: a pilot, however long, since the time at which a pilot ends depends on where its chains are.
_LEAST_BURN_IN = 10
#: A bounded burn-in takes this share of the stated error. That lengthens the counted run by 0.3%,
#: and a share ten times smaller would add only 2.3 relaxation times to the burn-in.
_ERROR_SHARE = 0.01
#: Each chain is copied, at most this often, while the burn-in stays under this share of the work.
_MOST_COPIES, _WORK_SHARE = 64, 1 / 4


@clock.phase(clock.BURN_IN)
def burn_in(
    before: Prepared, expected_steps: Callable[[], float] = lambda: 0, *, open_ended: bool = False
) -> Prepared:
    """Choose the number of chains for the work expected, and make them stationary.

    With `open_ended`, the work may be any amount more than is expected.
    """
    if not before.basis.trusted:
        return before
    copies = _copies(before, expected_steps)
    # A pilot has compiled the kernel. Only a long run repays a second, quicker program.
    may_run_long = open_ended and copies > 1
    reuses = before.chains.compiles_apart and expected_steps() < FEW_STEPS and not may_run_long
    if reuses:
        copies = 1
    steps = max(0, steps_needed(before, copies) - before.burn_in)
    # The second half is nearly stationary, so it can show a fault before the counted run begins.
    halves = [steps - steps // 2, steps // 2]
    count, halves = planned_stretches(before.chains, "burn-in", halves, copies)
    after = _multiplied(before, count, fresh=not halves)
    after.chains.compiles_apart = reuses
    bound = None if starts_stationary(before) else _bound(before)
    try:
        for length in halves[:-1] if len(halves) > 1 and not bound else halves:
            latest = after.chains.advance(length, "burn-in").tally
            moved = after.has_moved or bool(latest.moves.any())
            after = after.updated(latest=latest, has_moved=moved, burn_in=after.burn_in + length)
        if len(halves) > 1 and not bound:
            after = _until_steady(after, halves[-1])
    except OutOfTime as stop:
        made = (
            before.burn_in
            + stop.chains.steps
            - (count == before.chains.count) * before.chains.steps
        )
        return after.stopped(stop, "burn-in", chains=stop.chains, burn_in=made)
    return _with_assumption(after, bound)


def starts_stationary(prepared: Prepared) -> bool:
    """Whether the chains need no burn-in: they began stationary, and no pilot has used them."""
    kernel, options = prepared.chains.kernel, prepared.options
    own_start = isinstance(kernel, FiniteChain) and prepared.sampler.start is kernel.start
    return (options.stationary or own_start) and not _is_piloted(prepared)


def _is_piloted(prepared: Prepared) -> bool:
    return prepared.options.gap is None and prepared.chains.kernel.gap is None


def _bound(prepared: Prepared) -> dict[str, Any] | None:
    """The inputs of Gyori and Paulin's bound on the burn-in's error, if they are known."""
    kernel, contrast = prepared.chains.kernel, prepared.options.log_contrast
    gap = prepared.basis.gap or 0.0
    if isinstance(kernel, FiniteChain):
        # A single state x has the contrast 1 / π(x).
        contrast = -kernel.log_stationary[prepared.chains.positions()].min()
        gap = kernel.absolute_gap if kernel.reversible else kernel.gap or 0.0
    elif kernel.reversible:
        gap = min(gap, 2 - gap)  # Above 1, a gap means a negative eigenvalue of size gap - 1.
    if contrast is None or not gap:
        return None
    return {"gap": min(gap, 1), "log_contrast": contrast, "reversible": kernel.reversible}


def _copies(prepared: Prepared, expected_steps: Callable[[], float]) -> int:
    options = prepared.options
    # The bound for a random start is for chains that each draw their own.
    fixed = (options.chains, options.burn_in, options.log_contrast) != (None, None, None)
    if fixed or isinstance(prepared.sampler.start, PerChain):
        return 1
    each = max(BURN_IN / prepared.basis.speed, steps_needed(prepared))
    room = _WORK_SHARE * min(expected_steps(), options.max_steps) / (each * prepared.chains.count)
    return min(2 ** int(math.log2(max(1, room))), _MOST_COPIES)


def steps_needed(prepared: Prepared, copies: int = 1) -> int:
    """Each chain's burn-in, before any lengthening for drift."""
    options, speed, count = prepared.options, prepared.basis.speed, prepared.chains.count * copies
    given, steps = options.burn_in, math.ceil(BURN_IN / speed - 1e-9)
    if starts_stationary(prepared):
        return given or 0
    if given is not None and _is_piloted(prepared):
        return given
    if bound := _bound(prepared):
        least = burn_in_steps(_ERROR_SHARE * prepared.accuracy.error, chains=count, **bound)
        steps = int(max(least, given or 0, steps * _is_piloted(prepared)))
    elif given is not None and (
        given * speed >= _LEAST_BURN_IN or not is_fixed(prepared.sampler.start)
    ):
        return given
    elif copies == 1:
        steps = max(steps - prepared.settled, math.ceil(_LEAST_BURN_IN / speed - 1e-9))
    on_a_cpu = steps * prepared.chains.count / devices.chain_factor()
    if steps > MAX_STEPS / 2 or on_a_cpu > 10 * max(options.max_steps, FEW_STEPS):
        raise InputError(
            f"With a gap of {speed:.3g}, each chain needs a burn-in of {steps:,} steps, far "
            "beyond max_steps. Raise max_steps, use fewer chains, or use a faster kernel."
        )
    return steps


def _multiplied(before: Prepared, count: int, *, fresh: bool) -> Prepared:
    """`count` chains: copies of these or, if no burn-in will part those, new ones."""
    chains, key = before.chains, fold_in(before.key, COPIES)
    if count == chains.count:
        return before.updated()
    if fresh:
        chains = new_chains(key, before.sampler, count, before.options)
        return before.updated(chains=chains, redrawn_starts=chains.redrawn)
    copies = count // chains.count
    states = jax.tree.map(lambda leaf: np.repeat(leaf, copies, axis=0), chains.states())
    return before.updated(chains=chains.branch(key, states), copies=copies)


def _until_steady(own: Prepared, length: int) -> Prepared:
    """Run a stretch, and while the last one shows a drift, another as long as all before it."""
    budget = own.chains.cost.steps + length * own.chains.count + own.side_budget
    while length:
        inspection = Inspection(own, length)
        tally, _, memo, _ = own.chains.advance(length, "burn-in", watch=inspection.watch())
        verdicts, _ = inspection.judged(Stage.BURN_IN, tally, memo)
        moved = own.has_moved or bool(tally.moves.any())
        own = own.updated(latest=tally, has_moved=moved, burn_in=own.burn_in + length)
        affordable = own.chains.cost.steps + own.burn_in * own.chains.count <= budget
        wanted = own.burn_in if verdicts.get("drift") and affordable else 0
        length = sum(planned_stretches(own.chains, "burn-in", [wanted])[1])
    own.basis.record(verdicts)
    return own


def _with_assumption(own: Prepared, bound: dict[str, Any] | None) -> Prepared:
    """Say why the chains are now stationary, and pay for a bounded error."""
    steps, given, basis = own.burn_in, own.options.burn_in, own.basis
    finite = isinstance(own.chains.kernel, FiniteChain)
    too_few = (
        f" The {given:,} asked for were too few." if given is not None and given < steps else ""
    )
    if starts_stationary(own):
        if own.options.stationary:
            basis.assume("The chains start as independent draws from the target, as declared.")
        return own.updated(certain=finite and not own.options.stationary)
    error = math.exp(burn_in_log_error(steps, chains=own.chains.count, **bound)) if bound else 1.0
    if bound and error <= _ERROR_SHARE * own.accuracy.error * (1 + 1e-9):
        if not finite:
            absolute = ", and the gap is also an absolute gap" * basis.reversible
            basis.assume(
                f"The start's log contrast is at most {bound['log_contrast']:.4g}{absolute}."
            )
        basis.assume(
            f"Nothing about stationarity: a burn-in of {steps:,} steps leaves an error of at most "
            f"{at_most(error, 2)}, which the stated error includes.{too_few}"
        )
        return own.updated(error_spent=_ERROR_SHARE, certain=finite)
    times = math.floor(steps * basis.speed + 1e-6)
    earlier = f"{own.settled:,} earlier steps and " * bool(own.settled)
    basis.assume(
        f"The chains are stationary after {earlier}a burn-in of {times} / gap = {steps:,} steps. "
        f"No drift was seen after it, but its error is not bounded.{too_few}",
        "estimated",
    )
    return own
