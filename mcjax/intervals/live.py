"""`estimate`: run chains until the confidence interval is narrow enough."""

import math
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax

from mcjax.checkpoints.journal import Checkpoint, checkpointed, key_setting, planned
from mcjax.checkpoints.stretches import Memo
from mcjax.common import checks
from mcjax.common.arrays import PyTree
from mcjax.common.phrases import duration
from mcjax.common.randomness import as_key
from mcjax.engine.chains import Chains
from mcjax.engine.clock import timed
from mcjax.errors import InputError
from mcjax.intervals import methods
from mcjax.intervals.result import Interval
from mcjax.intervals.target import Target, reach, too_sparse
from mcjax.preparation import stages
from mcjax.preparation.options import Accuracy, ChainOptions, Sampler
from mcjax.preparation.prepared import Prepared


def estimate(
    key: jax.Array,
    kernel: Any,
    start: Any,
    f: Callable[[PyTree], Any] | None = None,
    *,
    half_width: float,
    confidence: float = 0.95,
    method: str = "auto",
    value_range: tuple[float, float] | None = None,
    gap: float | None = None,
    chains: int | None = None,
    burn_in: int | None = None,
    max_steps: int = 10**9,
    warm_up: bool = False,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    progress: bool | None = None,
    stationary: bool = False,
    log_contrast: float | None = None,
    max_seconds: float | None = None,
) -> Interval:
    """Estimate the stationary mean of f to within `half_width`.

    The times at which the run may stop are planned from a pilot, and the interval is valid at
    whichever of them it does. If `max_steps` or `max_seconds` comes first, the interval is wider,
    and a warning says so.

    Args:
        half_width: Both limits must be this near the estimate.
        confidence, method: As for `interval`, except that "chain-means" is not offered: more
            steps would not narrow it.
        value_range: The least and greatest values that f can take. A bool has (0, 1); any other
            f is otherwise treated as unbounded.
        key, kernel, start, f, gap, chains, burn_in, max_steps, warm_up, checkpoint, progress,
        stationary, log_contrast, max_seconds: As for `decide`.

    Returns:
        An `Interval`. Its `confidence` holds under its `assumptions`: those of `decide`, and for
        an unbounded f, that the variances seen in the run are the true ones.

    Raises:
        InputError, CheckpointError: As for `decide`.
    """
    half_width = checks.positive("half_width", half_width)
    confidence = checks.probability("confidence", confidence)
    value_range = None if value_range is None else checks.value_range(value_range)
    if method == "chain-means":
        raise InputError('estimate cannot use "chain-means". Use sample, and then interval.')
    options = ChainOptions(
        gap, chains, burn_in, max_steps, warm_up, progress, stationary, log_contrast, max_seconds
    ).checked()
    settings: dict[str, Any] = {
        "call": "estimate",
        "key": key_setting(as_key(key)),
        "method": method,
    }
    settings |= {"half_width": half_width, "confidence": confidence, "value_range": value_range}
    with checkpointed(checkpoint, settings | options.settings()), timed(options.max_seconds):
        sampler = Sampler(kernel, start, f, value_range)
        started = stages.start_chains(key, sampler, options, accuracy_of(half_width, confidence))
        target = target_for(started, half_width, confidence, method)
        return estimate_with(stages.find_gap(started), target)[0]


def accuracy_of(half_width: float, confidence: float) -> Accuracy:
    """What an interval asks of the chains."""
    return Accuracy(1 - confidence, lambda tally, gap: half_width)


def target_for(prepared: Prepared, half_width: float, confidence: float, method: str) -> Target:
    """The precision wanted of these chains' f, with the method that suits it."""
    chains, limits = prepared.chains, prepared.sampler.value_range
    if limits is None and chains.compiler.value_type.dtype == bool:
        limits = (0.0, 1.0)
    choose = lambda: methods.choose(method, limits, chains=chains.count, knows_kernel=True)
    return Target(planned(prepared.key, "method", choose), half_width, confidence, limits)


def estimate_with(piloted: Prepared, target: Target) -> tuple[Interval, Chains]:
    """Plan the looks from the pilot's counts, burn in, and sample until the target is met."""
    accuracy = accuracy_of(target.half_width, target.confidence)
    run, memo = stages.rehearse(piloted.updated(accuracy=accuracy)), Memo()
    if run.basis.trusted:
        assert run.pilot is not None
        guess = target.guess(run.pilot, run.basis)
        run = stages.burn_in(run, lambda: target.steps_needed(guess, target.misses()[0]))
    if run.basis.trusted:
        run, memo = stages.run_counted(run, "sampling", partial(target.watch, run, guess))
    run = run.updated()
    methods.note_assumptions(run.basis, target.method, target.value_range, "f")
    if run.counted is not None and run.basis.trusted and target.uses_variances:
        run.basis.assume("The variances estimated from the run are the true ones.", "estimated")
        run.basis.distrust(too_sparse(run.counted, run.basis))
    if run.out_of_time:
        run.basis.assume("The time that a step takes does not depend on f.", "estimated")
    fields = stages.answer_fields(run)
    low, high = target.value_range or (-math.inf, math.inf)
    if fields["guarantee"] != "none":
        low, high = memo["limits"]
        if (reached := reach(fields["estimate"], low, high)) > target.half_width:
            more = fields["steps"] * ((reached / target.half_width) ** 2 - 1)
            fields["warnings"] += (
                f"The run reached {'max_seconds' if run.out_of_time else 'max_steps'} with a "
                f"half-width of {reached:.2g}, not {target.half_width:g}. That would take about "
                f"{more:.2g} more steps, or {duration(more / fields['steps_per_second'])}.",
            )
    assert run.latest is not None
    interval = Interval(
        low=float(low),
        high=float(high),
        confidence=target.confidence,
        method=target.method,
        value_range=target.value_range,
        chain_means=run.latest.means.ravel(),
        **fields,
    )
    return interval, run.chains
