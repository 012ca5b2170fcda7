"""The default gap estimate: the slowest combination of all features, over all chains.

The figures beside the constants are estimates divided by the true gap, each from 200 or 400
simulated runs (20 to 100 with many features), with one constant changed at a time. "Plain" is 8
stationary Gaussian AR(1) chains of 625 draws with gap 0.1. "Noisy" adds white noise of equal
variance, so that the feature shows the slow mode only in part. That is the hard case: with 500
relaxation times in all, the estimate is about 1.5 times too large and still called reliable. It is
on the safe side from about 1,600.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from mcjax.bounds.tails import effective_gap
from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.mixing.agreement import irregularity
from mcjax.mixing.correlations import (
    MAX_FEATURES,
    Correlation,
    correlations,
    slowest_features,
    sparsity,
    standardized,
)
from mcjax.results.base import Result

#: Each decay rate is lowered by this many standard errors, since too large a gap voids a bound and
#: too small a one only costs steps. On plain chains the estimate was above the truth in 40%, 8% and
#: 2% of runs at a lean of 0, 1.2 and 2, and its median was 0.98, 0.90 and 0.86.
_LEAN = 1.2
#: A reliable estimate needs each chain, and all together, to span this many relaxation times.
#: Each: 100 noisy chains of 2 true relaxation times gave a median of 1.9. They were called reliable
#: in 3% of 200 runs, and in all of them with a limit of 2.
#: All: an AR(1) decay rate from s relaxation times has a relative standard error of √(2/s), which
#: is 20% at 50.
_EACH_CHAIN, _ALL_CHAINS = 5, 50
#: The shortest chain that has the three lags 1, 2 and 4.
_FEWEST_DRAWS = 8
#: At most one feature is kept for this many draws. The best combination of d features shows a
#: spurious correlation of about √(2d/N) in N independent draws, which this holds to 0.14. On 128
#: white-noise features the median estimate was 0.83, against 0.71 at 30 and 0.54 at 10.
_DRAWS_PER_FEATURE = 100
#: `sparsity` reads about this many numbers at most. It is a limit on cost.
_SPARSITY_SAMPLE = 1_000_000
#: A reversible chain's lagged covariances are symmetric. Draws are called non-reversible if their
#: asymmetry at some lag exceeds the floor plus this many times its noise. Both are cautious
#: conventions. Eight plain features raised no alarm in 200 runs, even at 1 times the noise, and a
#: rotation on 8 states, seen through its sine and cosine, was caught in all of 100.
_ASYMMETRY_FLOOR, _ASYMMETRY_ERRORS = 0.02, 6
#: The next lag is trusted while the correlation is above this, so down to about 0.55² = 0.3. On
#: plain chains, 0.3 put 8% of the estimates below 0.75, against 0.5%, and 0.8 put 13% above the
#: truth, against 8%.
_STILL_CORRELATED = 0.55
#: A lag is also trusted if its decay rate has at most this relative noise. On plain chains 0
#: changed nothing, and 0.2 put 8% of the estimates below 0.75.
_PRECISE_RATE = 0.05
#: Under a single decay rate, doubling the lag squares the correlation. The decay has slowed if the
#: correlation exceeds that square by this many standard errors and inflations. Noise passes 3.5
#: standard errors at 2e-4 of the lags; with 1, a fifth of the plain estimates fell below 0.75. With
#: no inflations, 32 white-noise features gave a median of 0.12 in place of 0.86.
_SLOWER_ERRORS, _SLOWER_INFLATIONS = 3.5, 1.5
#: Once the decay has slowed, the rate between two lags is used if the log correlation drops by at
#: least the first number, with a relative noise of at most the second. On 32 noisy chains of 1,000
#: draws the median was 0.84. A least drop of 0 or 0.5 gave 0.77 or 1.17, and a noise of 0.1 gave
#: 1.19. A noise of 0.5 gave 0.64 on the 8 shorter noisy chains.
_LEAST_DROP, _MOST_DROP_NOISE = 0.25, 0.22
#: A smaller or noisier drop gives only a ceiling on the rate: the drop plus this many standard
#: errors. It leans toward fast mixing, and so overstates the gap of short noisy runs: their median
#: was 1.48, against 0.85 at 0 and 1.64 at 4.
_FLAT_ERRORS = 2
#: Without reversibility, a rate between lags counts only if the correlation has fallen steadily
#: since this fraction of the lag, which is over three earlier lags. It is a convention.
_FALLING_SPAN = 8
#: A warning asks for twice the length that seems to be missing, since a short run tends to
#: overstate the gap. Chains in separate modes seem to miss any length, so that figure is capped.
#: Both are conventions, and affect only the wording.
_ADVICE_MARGIN, _MOST_SHORTFALL = 2, 50


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Gap(Result):
    """An estimated spectral gap.

    Attributes:
        value: The absolute spectral gap if `reversible`, and otherwise the pseudo spectral gap.
        reliable: Whether the draws passed every check. If not, do not use `value` in a bound.
        reversible: Whether the kernel was taken to be reversible.
        effective_draws: About how many independent draws the estimate rests on.
        warnings: What was wrong with the draws, and what to do about it.
    """

    value: float
    reliable: bool
    reversible: bool
    effective_draws: float
    warnings: tuple[str, ...]

    def describe(self) -> str:
        """The estimate in a sentence."""
        kind = "spectral gap" if self.reversible else "pseudo spectral gap"
        if not self.reliable:
            return f"The {kind} cannot be estimated reliably; the draws suggest {self.value:.3g}."
        return (
            f"The {kind} is about {self.value:.3g}, leaning to the safe side. No estimate can see "
            "a mode that no chain has visited."
        )


def spectral_gap(draws: Any, *, reversible: bool = True, thin: int = 1) -> Gap:
    """`mcjax.spectral_gap`, for an array [chain, draw] or [chain, draw, feature]."""
    draws, thin = _checked_draws(draws), validate.count("thin", thin)
    chains, length, _ = draws.shape

    def result(value: float, effective: float, trouble: str | None) -> Gap:
        if thin > 1:  # For the pseudo spectral gap, only a division is a lower bound.
            value = 1 - (1 - value) ** (1 / thin) if reversible else value / thin
        return Gap(value, not trouble, reversible, effective, (trouble,) if trouble else ())

    if length < _FEWEST_DRAWS:
        hint = " Is the array transposed? It must be [chain, draw]." * (chains > length)
        return result(0.0, 0.0, f"Chains of {length} draws are too short to show mixing.{hint}")
    if not np.any(draws != draws[:, :1]):
        return result(
            0.0,
            0.0,
            "No chain ever moves, so the draws say nothing about mixing. If this is an event that "
            "was never seen, supply the gap, or the model's other variables.",
        )
    room = int(np.clip(chains * length // _DRAWS_PER_FEATURE, 2, MAX_FEATURES))
    features = slowest_features(standardized(draws), room)
    curve = correlations(features, reversible=reversible)
    trusted, tail_rate = _trusted_lags(curve, reversible)
    rate = min([tail_rate, *(-math.log(_leaning(point)) / point.lag for point in trusted)])
    value = -math.expm1(-rate) if reversible else _pseudo_gap_from_lags(trusted, tail_rate)
    speed = -math.expm1(-rate) if reversible else max(value / 2, -math.expm1(-rate))
    sample = features[:, :: -(-features.size // _SPARSITY_SAMPLE)]
    effective = chains * length * speed / min(map(sparsity, np.moveaxis(sample, 2, 0)))
    if reversible and any(
        p.asymmetry > _ASYMMETRY_FLOOR + _ASYMMETRY_ERRORS * (p.error + p.inflation) for p in curve
    ):
        trouble: str | None = (
            "The draws do not look like those of a reversible, stationary chain. Declare the "
            "kernel not reversible, or discard a longer burn-in."
        )
    elif length * speed < _EACH_CHAIN or effective < _ALL_CHAINS:
        trouble = _too_short(length * thin, length * speed, effective)
    else:
        trouble = irregularity(features, float(effective_gap(value, reversible)))
    return result(value, effective, trouble)


def _checked_draws(draws: Any) -> np.ndarray:
    try:
        array = np.asarray(draws)
    except (TypeError, ValueError):
        raise InputError("draws must be an array, with chains of equal length.") from None
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        raise InputError(
            "draws must be numbers shaped [chain, draw] or [chain, draw, coordinate], not "
            f"{array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        chain, draw, *_ = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"Draw {draw} of chain {chain} is NaN or infinite.")
    return array.reshape(*array.shape[:2], -1)


def _leaning(point: Correlation) -> float:
    """The correlation, moved toward 1 by `_LEAN` standard errors of itself or of its rate."""
    relative = point.error / (point.value * -math.log(point.value))
    leaning = min(point.value + _LEAN * point.error, point.value ** (1 / (1 + _LEAN * relative)))
    return min(leaning, 1 - 1e-15)


def _trusted_lags(curve: list[Correlation], reversible: bool) -> tuple[list[Correlation], float]:
    """Choose the lags whose correlations rise above their noise.

    Every lag bounds the gap from above; longer ones are tighter and noisier. Where the decay slows
    down, the features catch a slow mode only in part, and its rate shows between two lags.

    Returns:
        The chosen lags, and the slowest decay rate per step between two lags. That rate is infinite
        if the decay never slows.
    """
    trusted, tail_rate, slowing = [curve[0]], math.inf, False
    for before, point in itertools.pairwise(curve):
        noise = point.error + point.inflation
        floor = point.value - _SLOWER_ERRORS * point.error - _SLOWER_INFLATIONS * point.inflation
        slower = floor > before.value**2
        unbroken = trusted[-1] is before
        precise = noise <= _PRECISE_RATE * point.value * -math.log(point.value)
        if not (
            slower
            or (unbroken and (before.value > _STILL_CORRELATED + before.inflation or precise))
        ):
            continue
        trusted.append(point)
        # Without reversibility, a correlation may dip and return. That is not a slow mode.
        falling = [p.value for p in curve if point.lag / _FALLING_SPAN <= p.lag < point.lag]
        if not reversible and falling != sorted(falling, reverse=True):
            continue
        slowing |= slower
        drop = math.log(before.value / point.value)
        relative = point.error / point.value
        if slowing and drop > _LEAST_DROP and relative < _MOST_DROP_NOISE * drop:
            tail_rate = min(tail_rate, (drop - _LEAN * relative) / before.lag)
        elif slower and (reversible or drop > -_FLAT_ERRORS * relative):
            tail_rate = min(tail_rate, (max(drop, 0) + _FLAT_ERRORS * relative) / before.lag)
    return trusted, tail_rate


def _pseudo_gap_from_lags(trusted: list[Correlation], tail_rate: float) -> float:
    """The maximum over lags k of (1 - ||P^k||²) / k. A longer lag bounds a shorter one's norm."""
    best, rate = 0.0, tail_rate
    for point in reversed(trusted):
        rate = min(rate, -math.log(_leaning(point)) / point.lag)
        best = max(best, -math.expm1(-2 * rate * point.lag) / point.lag)
    return best


def _too_short(steps: int, relaxations: float, effective: float) -> str:
    factor = max(_EACH_CHAIN / max(relaxations, 1e-9), _ALL_CHAINS / max(effective, 1e-9))
    if relaxations < _EACH_CHAIN:
        return (
            f"The chains have not mixed in {steps:,} steps: they are too short, or stay in "
            f"different modes. Run at least {_ADVICE_MARGIN * min(factor, _MOST_SHORTFALL):,.0f} "
            "times as long; if that does not help, use a kernel that crosses between modes."
        )
    return (
        f"The chains hold only about {effective:,.0f} independent draws, or sightings of a rare "
        f"event: too few to estimate the gap. Run {_ADVICE_MARGIN * factor:,.0f} times as long, "
        "or supply it."
    )
