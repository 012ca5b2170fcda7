"""`estimate`: run chains until the confidence interval is narrow enough."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.special

from mcjax.checkpoints.journal import Checkpoint, checkpointed
from mcjax.checkpoints.stretches import Memo
from mcjax.common import checks
from mcjax.common.arrays import PyTree
from mcjax.engine.chains import Stretch, Watch
from mcjax.engine.tally import Tally
from mcjax.errors import InputError
from mcjax.intervals import methods
from mcjax.intervals.result import Interval
from mcjax.preparation.stages import Options, Preparation
from mcjax.results.basis import Basis

#: Look i may miss with probability (1 - confidence) * 0.8 * 0.2^(i - 1). Those add up to the whole.
_SHARE, _MOST_LOOKS = 0.8, 12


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
) -> Interval:
    """Estimate the stationary mean of f to within `half_width`.

    The times at which the run may stop are planned from a pilot, and share the allowed error
    between them, so the interval is valid wherever it stops. If `max_steps` comes first, the
    interval is valid but wider, and a warning says so.

    Args:
        half_width: Both limits must be this near the estimate.
        confidence, method: As for `interval`, except that "chain-means" is not offered: more
            steps would not narrow it.
        value_range: The least and greatest values that f can take. A bool has (0, 1); any other
            f is otherwise treated as unbounded.
        key, kernel, start, f, gap, chains, burn_in, max_steps, warm_up, checkpoint, progress: As
            for `decide`.
    """
    half_width = checks.positive("half_width", half_width)
    confidence = checks.probability("confidence", confidence)
    value_range = None if value_range is None else checks.value_range(value_range)
    if method == "chain-means":
        raise InputError('estimate cannot use "chain-means". Use sample, and then interval.')
    options = Options(gap, chains, burn_in, max_steps, warm_up, progress).checked()
    goal = {"half_width": half_width, "confidence": confidence, "value_range": value_range}
    with checkpointed(
        checkpoint, {"call": "estimate", "method": method, **goal, **options.settings()}
    ):
        run = Preparation(key, kernel, start, f, options, value_range)
        if value_range is None and run.chains.compiler.value_type.dtype == bool:
            value_range = (0.0, 1.0)
        method = methods.choose(method, value_range, chains=run.count, knows_kernel=True)
        plan = _Plan(method, half_width, confidence, value_range, run.basis)
        run.find_gap()
        tally, memo = None, Memo()
        if run.basis.trusted:
            guess = plan.guess(run.rehearse())
            run.burn(lambda: plan.steps_needed(guess, 1))
        if run.basis.trusted:
            watch = plan.watch(guess, run.count, run.most_steps)
            tally, _, memo = run.chains.advance(run.most_steps, "sampling", watch=watch)
    methods.note_assumptions(run.basis, method, value_range, "f")
    if tally is not None and method in methods.NEED_VARIANCES:
        run.basis.assume("The variances estimated from the run are the true ones.", "estimated")
        run.basis.distrust(_too_sparse(tally, run.basis))
    fields = run.conclude(tally)
    low, high = memo["limits"] if run.basis.trusted else value_range or (-math.inf, math.inf)
    if run.basis.trusted and (reached := _reach(fields["estimate"], low, high)) > half_width:
        more = fields["steps"] * ((reached / half_width) ** 2 - 1)
        fields["warnings"] += (
            f"The run reached max_steps with a half-width of {reached:.2g}, not {half_width:g}. "
            f"That would take about {more:.2g} more steps.",
        )
    return Interval(
        low=float(low),
        high=float(high),
        confidence=confidence,
        method=method,
        value_range=value_range,
        chain_means=(tally or run.rehearse()).means.ravel(),
        **fields,
    )


def _reach(mean: Any, low: Any, high: Any) -> Any:
    return np.maximum(high - mean, mean - low)


def _too_sparse(tally: Tally, basis: Basis) -> str | None:
    """`too_sparse`, from the fewest draws that could make up the variance: all at the extreme."""
    low, high = tally.low.min(), tally.high.max()
    squares = tally.draws * len(tally.sums) * tally.variance.item()
    weighty = squares / _reach(tally.mean.item(), low, high) ** 2 if low < high else 0.0
    return methods.too_sparse(weighty, basis, "f")


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The precision wanted, and the looks that reach it."""

    method: str
    half_width: float
    confidence: float
    value_range: tuple[float, float] | None
    basis: Basis

    def evidence(self, tally: Tally) -> methods.Evidence:
        """A stretch's summary. σ² is at most 2 V / gap, or what the chains' means allow."""
        means, variance = tally.means.ravel(), tally.variance.item()
        limiting = 2 * variance / self.basis.speed
        if len(means) >= 30:
            spread = tally.steps * ((means - means.mean()) ** 2).sum()
            limiting = min(limiting, spread / scipy.special.chdtri(len(means) - 1, 0.95))
        return methods.Evidence(
            mean=means.mean(),
            chains=len(means),
            steps=tally.steps,
            gap=self.basis.gap,
            reversible=self.basis.reversible,
            value_range=self.value_range,
            variance=variance,
            asymptotic_variance=limiting,
        )

    def guess(self, pilot: Tally) -> methods.Evidence:
        """What the run will probably show, erring toward a wider interval."""
        evidence = self.evidence(pilot)
        if self.value_range is None:
            return evidence
        likely = methods.limits("sharp", evidence, 0.5)
        return dataclasses.replace(evidence, mean=np.clip(np.mean(self.value_range), *likely))

    def limits(self, evidence: methods.Evidence, look: int) -> tuple[Any, Any]:
        """The interval at a look."""
        miss = (1 - self.confidence) * _SHARE * (1 - _SHARE) ** (look - 1)
        return methods.limits(self.method, evidence, 1 - miss)

    def steps_needed(self, guess: methods.Evidence, look: int) -> float:
        """The steps over all chains with which this look would succeed, if the guess holds."""
        steps = np.geomspace(1, 1e15, 700)
        low, high = self.limits(dataclasses.replace(guess, steps=steps), look)
        enough = _reach(guess.mean, low, high) <= self.half_width
        return guess.chains * float(steps[enough.argmax() if enough.any() else -1])

    def watch(self, guess: methods.Evidence, chains: int, most: int) -> Watch:
        """Looks that depend on the pilot alone, each much later than the one before."""
        guess = dataclasses.replace(guess, chains=chains)
        uses_variances = self.method in methods.NEED_VARIANCES

        def looks() -> Iterator[int]:
            # An estimated variance needs a run of some length, however wide the interval may be.
            steps = max(10, 2000 / chains) / self.basis.speed if uses_variances else 0.0
            for look in range(1, _MOST_LOOKS):
                steps = max(1.15 * self.steps_needed(guess, look) / chains, 1.6 * steps)
                yield (steps := math.ceil(steps))

        def look(stretch: Stretch) -> tuple[Memo, bool]:
            number, evidence = stretch.memo["looks"] + 1, self.evidence(stretch.tally)
            limits = self.limits(evidence, int(number))
            sparse = uses_variances and _too_sparse(stretch.tally, self.basis)
            done = _reach(evidence.mean, *limits) <= self.half_width and not sparse
            hopeless = sparse and number >= 8
            return {"looks": number, "limits": np.array(limits)}, bool(done or hopeless)

        in_budget = itertools.takewhile(lambda steps: steps < most, looks())
        return Watch(in_budget, {"looks": np.array(0)}, look, expected=next(looks()))
