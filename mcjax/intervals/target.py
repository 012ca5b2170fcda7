"""The precision wanted of a live run, and the looks that reach it."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from mcjax.checks import Basis, Stage, Verdicts, first_fault, judge
from mcjax.engine import Memo, Stretch, Tally, Watch, planned
from mcjax.intervals import methods
from mcjax.preparation.prepared import FEW_STEPS, Prepared

#: Where the width depends on the mean, each look takes this share of the error that is left. The
#: first then needs only 6% more steps than one that took it all, at a confidence of 0.95.
_SHARE, _MOST_LOOKS = 0.8, 12
#: Such a look comes this much later than the pilot says it need, so that a variance that was
#: guessed two standard errors too low, from 500 draws, still passes.
_MARGIN = 1.15
#: It also comes at least this much later than the one before, which more than makes up for its
#: smaller share of the error (log(2 / miss) grows by at most 1.4 times).
_GROWTH = 1.6
#: Where the width depends on the variances alone, a look costs no error, and they come this far
#: apart. The run is then at most a tenth longer than it need be.
_FREE_GROWTH = 1.1
#: An estimated variance needs a run of this many relaxation times, in each chain and in all,
#: however wide the interval may be. It is then known to about 3%.
_VARIANCE_EACH_CHAIN, _VARIANCE_ALL_CHAINS = 10, 2000
#: With fewer chains, the 95% upper limit of their means' variance is over 1.6 times the truth.
_FEWEST_MEANS = 30
#: A variance that a few draws still dominate is given up on at this many times the planned length,
#: or at this share of max_steps. A tail that has no variance would not be mended by any length.
_SPARSE_LENGTHS, _SPARSE_BUDGET = 27, 1 / 40


def reach(mean: Any, low: Any, high: Any) -> Any:
    """The distance from the mean to the farther limit."""
    return np.maximum(high - mean, mean - low)


def variance_verdicts(tally: Tally, basis: Basis) -> Verdicts:
    """The check on the variance, if the fewest draws make it up: all of them at the extreme."""
    low, high = tally.low.min(), tally.high.max()
    squares = tally.draws * len(tally.sums) * tally.variance.item()
    draws = squares / reach(tally.mean.item(), low, high) ** 2 if low < high else 0.0
    contributions = methods.independent(draws, basis)
    return judge(Stage.QUESTION, quantity=basis.caller.quantity, contributions=contributions)


def evidence_of(
    tally: Tally, basis: Basis, copies: int = 1, value_range: tuple[float, float] | None = None
) -> methods.Evidence:
    """A stretch's summary. σ² is at most 2 V / gap, or what the chains' means allow."""
    means, variance = tally.means.ravel(), tally.variance.item()
    limiting = 2 * variance / basis.speed
    if len(means) >= _FEWEST_MEANS:
        seen = methods.variance_limit(means, tally.steps, 0.95)
        if 1 < copies < len(means):  # Copies may agree with each other more than families do.
            families = means.reshape(-1, copies).mean(axis=1)
            seen = max(seen, methods.variance_limit(families, tally.steps * copies, 0.05))
        limiting = min(limiting, seen)
    return methods.Evidence(
        mean=means.mean(),
        chain_means=means,
        chains=len(means),
        steps=tally.steps,
        gap=basis.gap,
        reversible=basis.reversible,
        value_range=value_range,
        variance=variance,
        asymptotic_variance=limiting,
    )


def first_variance_look(chains: int, gap: float) -> float:
    """Each chain's steps before an estimated variance may be used."""
    return max(_VARIANCE_EACH_CHAIN, _VARIANCE_ALL_CHAINS / chains) / gap


@dataclasses.dataclass(frozen=True)
class Target:
    """An interval's method, width and confidence."""

    method: str
    half_width: float
    confidence: float
    value_range: tuple[float, float] | None

    @property
    def uses_variances(self) -> bool:
        """Whether the width depends on the variances, and not on the mean."""
        return self.method in methods.NEED_VARIANCES

    def misses(self, spent: float = 0.0) -> tuple[float, float]:
        """The chance that the first look may miss, and the ratio of each look's to the last's.

        They add up to the whole, less the share `spent`. But a method that uses the variances takes
        them as true. Its length is then not random, so whichever look ends the run has the whole.
        """
        whole = (1 - self.confidence) * (1 - spent)
        return (whole, 1.0) if self.uses_variances else (whole * _SHARE, 1 - _SHARE)

    @property
    def reducers(self) -> tuple[Any, ...]:
        """What `measure` needs of a stretch beyond its counts."""
        return ()

    def measure(self, stretch: Stretch, ready: Prepared, confidence: float) -> Memo:
        """The estimate and its limits."""
        evidence = evidence_of(stretch.tally, ready.basis, ready.copies, self.value_range)
        limits = methods.limits(self.method, evidence, confidence)
        return {"estimate": np.array(evidence.mean), "limits": np.array(limits)}

    def blank(self, chains: int) -> Memo:
        """What `measure` gives, before any look."""
        return {"estimate": np.array(0.0), "limits": np.zeros(2)}

    def guess(self, pilot: Tally, basis: Basis) -> methods.Evidence:
        """What the run will probably show, erring toward a wider interval."""
        evidence = evidence_of(pilot, basis, value_range=self.value_range)
        evidence = dataclasses.replace(evidence, chain_means=None)
        if self.value_range is None:
            return evidence
        likely = methods.limits("sharp", evidence, 0.5)
        return dataclasses.replace(evidence, mean=np.clip(np.mean(self.value_range), *likely))

    def steps_needed(self, guess: methods.Evidence, miss: float) -> float:
        """The steps over all chains with which a look would succeed, if the guess holds."""
        steps = np.geomspace(1, 1e15, 700)  # 5% apart.
        low, high = methods.limits(self.method, dataclasses.replace(guess, steps=steps), 1 - miss)
        enough = reach(guess.mean, low, high) <= self.half_width
        return guess.chains * float(steps[enough.argmax() if enough.any() else -1])

    def _looks(self, guess: methods.Evidence, gap: float, spent: float) -> Iterator[float]:
        """Each chain's steps at every look. They depend on the pilot alone."""
        miss, ratio = self.misses(spent)
        needed = self.steps_needed(guess, miss) / guess.chains
        if not self.uses_variances:
            steps = 0.0
            for look in range(_MOST_LOOKS - 1):
                # These bounds need steps in proportion to log(2 / miss).
                harder = math.log(2 / (miss * ratio**look)) / math.log(2 / miss)
                yield (steps := max(_MARGIN * needed * harder, _GROWTH * math.ceil(steps)))
            return
        steps = first_variance_look(guess.chains, gap)
        while True:
            yield steps
            steps = min(2 * steps, needed / 2) if steps < needed / 2 else _FREE_GROWTH * steps

    def watch(self, ready: Prepared, guess: methods.Evidence, most: int) -> Watch:
        """Stop a stretch of at most `most` steps at the first look that is narrow enough."""
        basis, chains, spent = ready.basis, ready.chains.count, ready.error_spent
        guess = dataclasses.replace(guess, chains=chains)

        def choose() -> dict[str, Any]:
            every = map(math.ceil, self._looks(guess, basis.speed, spent))
            steps = dict.fromkeys(itertools.takewhile(lambda steps: steps < most, every))
            return {"steps": [*steps, most], "misses": self.misses(spent)}

        plan = planned(ready.chains.key, "looks", choose)
        (first, ratio), looks = plan["misses"], plan["steps"]
        length = max(looks[0], self.steps_needed(guess, first) / chains)
        patience = min(_SPARSE_LENGTHS * length, max(_SPARSE_BUDGET * most, FEW_STEPS / chains))

        def look(stretch: Stretch) -> tuple[Memo, bool]:
            tally, done = stretch.tally, stretch.memo["looks"]
            found = self.measure(stretch, ready, 1 - first * ratio ** int(done))
            shortfall = reach(found["estimate"], *found["limits"]) / self.half_width
            sparse = self.uses_variances and first_fault(variance_verdicts(tally, basis))
            stop = tally.steps >= patience if sparse else shortfall <= 1
            needed = np.array(tally.steps * shortfall**2)
            return found | {"looks": done + 1, "needed": needed}, bool(stop)

        def expected(memo: Memo) -> float:
            needed = memo["needed"] if memo["looks"] and self.uses_variances else length
            later = (steps for steps in looks[int(memo["looks"]) :] if steps >= needed)
            return next(later, most)

        memo = self.blank(chains) | {"looks": np.array(0), "needed": np.array(length)}
        return Watch(looks, memo, look, expected, lambda stretch: stretch.memo | look(stretch)[0])
