"""`estimate`: run chains until the confidence interval is narrow enough."""

import dataclasses
import itertools
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.special

from mcjax.checkpoints.journal import Checkpoint, checkpointed, key_setting, planned
from mcjax.checkpoints.stretches import Memo
from mcjax.common import checks
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import as_key
from mcjax.engine.chains import Chains, Stretch, Watch
from mcjax.engine.tally import Tally
from mcjax.errors import InputError
from mcjax.intervals import methods
from mcjax.intervals.result import Interval
from mcjax.preparation import stages
from mcjax.preparation.options import ChainOptions, Sampler
from mcjax.preparation.stages import Prepared
from mcjax.results.basis import Basis

#: Each look takes this share of the error that is left. The first then needs only 6% more steps
#: than one that took it all, at a confidence of 0.95.
_SHARE, _MOST_LOOKS = 0.8, 12
#: A look comes this much later than the pilot says it need, so that a variance that was guessed
#: two standard errors too low, from 500 draws, still passes.
_MARGIN = 1.15
#: It also comes at least this much later than the one before, which more than makes up for its
#: smaller share of the error (log(2 / miss) grows by at most 1.4 times).
_GROWTH = 1.6
#: An estimated variance needs a run of this many relaxation times, in each chain and in all,
#: however wide the interval may be. It is then known to about 3%.
_VARIANCE_EACH_CHAIN, _VARIANCE_ALL_CHAINS = 10, 2000
#: With fewer chains, the 95% upper limit of their means' variance is over 1.6 times the truth.
_FEWEST_MEANS = 30
#: A variance that a few draws still dominate at this look, 27 times later than the first, is
#: given up on.
_SPARSE_LOOKS = 8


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
    options = ChainOptions(gap, chains, burn_in, max_steps, warm_up, progress).checked()
    settings: dict[str, Any] = {
        "call": "estimate",
        "key": key_setting(as_key(key)),
        "method": method,
    }
    settings |= {"half_width": half_width, "confidence": confidence, "value_range": value_range}
    with checkpointed(checkpoint, settings | options.settings()):
        started = stages.start_chains(key, Sampler(kernel, start, f, value_range), options)
        target = target_for(started, half_width, confidence, method)
        return estimate_with(stages.find_gap(started), target)[0]


def target_for(prepared: Prepared, half_width: float, confidence: float, method: str) -> "Target":
    """The precision wanted of these chains' f, with the method that suits it."""
    chains, limits = prepared.chains, prepared.sampler.value_range
    if limits is None and chains.compiler.value_type.dtype == bool:
        limits = (0.0, 1.0)
    choose = lambda: methods.choose(method, limits, chains=chains.count, knows_kernel=True)
    return Target(planned(prepared.key, "method", choose), half_width, confidence, limits)


def estimate_with(piloted: Prepared, target: "Target") -> tuple[Interval, Chains]:
    """Plan the looks from the pilot's counts, burn in, and sample until the target is met."""
    run, memo = stages.rehearse(piloted), Memo()
    if run.basis.trusted:
        assert run.pilot is not None
        guess = target.guess(run.pilot, run.basis)
        run = stages.burn_in(run, lambda: target.steps_needed(guess, 1))
    if run.basis.trusted:
        run, memo = stages.run_counted(run, "sampling", partial(target.watch, run, guess))
    run = run.updated()
    methods.note_assumptions(run.basis, target.method, target.value_range, "f")
    if run.counted is not None and target.method in methods.NEED_VARIANCES:
        run.basis.assume("The variances estimated from the run are the true ones.", "estimated")
        run.basis.distrust(_too_sparse(run.counted, run.basis))
    fields = stages.answer_fields(run)
    low, high = target.value_range or (-math.inf, math.inf)
    if fields["guarantee"] != "none":
        low, high = memo["limits"]
        if (reached := _reach(fields["estimate"], low, high)) > target.half_width:
            more = fields["steps"] * ((reached / target.half_width) ** 2 - 1)
            fields["warnings"] += (
                f"The run reached max_steps with a half-width of {reached:.2g}, not "
                f"{target.half_width:g}. That would take about {more:.2g} more steps.",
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


def _reach(mean: Any, low: Any, high: Any) -> Any:
    return np.maximum(high - mean, mean - low)


def _too_sparse(tally: Tally, basis: Basis) -> str | None:
    """`too_sparse`, from the fewest draws that could make up the variance: all at the extreme."""
    low, high = tally.low.min(), tally.high.max()
    squares = tally.draws * len(tally.sums) * tally.variance.item()
    weighty = squares / _reach(tally.mean.item(), low, high) ** 2 if low < high else 0.0
    return methods.too_sparse(weighty, basis, "f")


@dataclasses.dataclass(frozen=True)
class Target:
    """The precision wanted, and the looks that reach it."""

    method: str
    half_width: float
    confidence: float
    value_range: tuple[float, float] | None

    def miss(self, look: int) -> float:
        """The probability with which this look may miss. All the looks' add up to the whole."""
        return (1 - self.confidence) * _SHARE * (1 - _SHARE) ** (look - 1)

    def evidence(self, tally: Tally, basis: Basis) -> methods.Evidence:
        """A stretch's summary. σ² is at most 2 V / gap, or what the chains' means allow."""
        means, variance = tally.means.ravel(), tally.variance.item()
        limiting = 2 * variance / basis.speed
        if len(means) >= _FEWEST_MEANS:
            spread = tally.steps * ((means - means.mean()) ** 2).sum()
            limiting = min(limiting, spread / scipy.special.chdtri(len(means) - 1, 0.95))
        return methods.Evidence(
            mean=means.mean(),
            chains=len(means),
            steps=tally.steps,
            gap=basis.gap,
            reversible=basis.reversible,
            value_range=self.value_range,
            variance=variance,
            asymptotic_variance=limiting,
        )

    def guess(self, pilot: Tally, basis: Basis) -> methods.Evidence:
        """What the run will probably show, erring toward a wider interval."""
        evidence = self.evidence(pilot, basis)
        if self.value_range is None:
            return evidence
        likely = methods.limits("sharp", evidence, 0.5)
        return dataclasses.replace(evidence, mean=np.clip(np.mean(self.value_range), *likely))

    def steps_needed(self, guess: methods.Evidence, look: int) -> float:
        """The steps over all chains with which this look would succeed, if the guess holds."""
        steps = np.geomspace(1, 1e15, 700)  # 5% apart.
        evidence = dataclasses.replace(guess, steps=steps)
        low, high = methods.limits(self.method, evidence, 1 - self.miss(look))
        enough = _reach(guess.mean, low, high) <= self.half_width
        return guess.chains * float(steps[enough.argmax() if enough.any() else -1])

    def watch(self, ready: Prepared, guess: methods.Evidence, most: int) -> Watch:
        """Looks that depend on the pilot alone, each much later than the one before."""
        basis, chains = ready.basis, ready.chains.count
        guess = dataclasses.replace(guess, chains=chains)
        uses_variances = self.method in methods.NEED_VARIANCES

        def looks() -> Iterator[int]:
            span = max(_VARIANCE_EACH_CHAIN, _VARIANCE_ALL_CHAINS / chains)
            steps = span / basis.speed if uses_variances else 0.0
            for look in range(1, _MOST_LOOKS):
                steps = max(_MARGIN * self.steps_needed(guess, look) / chains, _GROWTH * steps)
                yield (steps := math.ceil(steps))

        def choose() -> dict[str, list[Any]]:
            steps = [*itertools.takewhile(lambda steps: steps < most, looks()), most]
            return {"steps": steps, "misses": [self.miss(i + 1) for i in range(_MOST_LOOKS)]}

        plan = planned(ready.chains.key, "looks", choose)

        def look(stretch: Stretch) -> tuple[Memo, bool]:
            done, evidence = stretch.memo["looks"], self.evidence(stretch.tally, basis)
            limits = methods.limits(self.method, evidence, 1 - plan["misses"][done])
            sparse = uses_variances and _too_sparse(stretch.tally, basis)
            narrow = _reach(evidence.mean, *limits) <= self.half_width and not sparse
            hopeless = sparse and done + 1 >= _SPARSE_LOOKS
            return {"looks": done + 1, "limits": np.array(limits)}, bool(narrow or hopeless)

        return Watch(plan["steps"], {"looks": np.array(0)}, look, expected=plan["steps"][0])
