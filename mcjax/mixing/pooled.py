"""The default gap estimate: the slowest combination of all features, over all chains.

The figures beside the constants are estimates divided by the true gap, each from 200 or 400
simulated runs (20 to 100 with many features), with one constant changed at a time. "Plain" is 8
stationary Gaussian AR(1) chains of 625 draws with gap 0.1. "Noisy" adds white noise of equal
variance, so that the feature shows the slow mode only in part. That is the hard case: with 500
relaxation times in all, the estimate is about 1.5 times too large and still called reliable. It is
on the safe side from about 1,600.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mcjax.mixing.correlations import (
    MAX_FEATURES,
    Correlation,
    correlations,
    slowness,
    sparsity,
    standardized,
    varying_columns,
)

#: Each decay rate is lowered by this many standard errors, since too large a gap voids a bound and
#: too small a one only costs steps. On plain chains the estimate was above the truth in 40%, 8% and
#: 2% of runs at a lean of 0, 1.2 and 2, and its median was 0.98, 0.90 and 0.86.
_LEAN = 1.2
#: The shortest chain that has the three lags 1, 2 and 4.
FEWEST_DRAWS = 8
#: At most one feature is kept for this many draws. The best combination of d features shows a
#: spurious correlation of about √(2d/N) in N independent draws, which this holds to 0.14. On 128
#: white-noise features the median estimate was 0.83, against 0.71 at 30 and 0.54 at 10.
_DRAWS_PER_FEATURE = 100
#: `sparsity` reads about this many numbers at most. It is a limit on cost.
_SPARSITY_SAMPLE = 1_000_000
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


class Span(NamedTuple):
    """How much some chains of `length` draws have shown of their mixing."""

    chains: int
    length: int
    #: The relaxation times in each chain, and about how many independent draws there are in all.
    relaxations: float = 0.0
    effective_draws: float = 0.0


class PooledGap(NamedTuple):
    """An estimate that no check has seen yet, and what it was made from."""

    #: The gap of one step, and of the steps between two draws.
    value: float
    each_draw: float
    span: Span
    #: Whether any chain moved. None if they are too short to say.
    moved: bool | None
    #: The columns that were used, their standardized draws, and the correlation at each lag.
    columns: np.ndarray
    features: np.ndarray
    curve: list[Correlation] | None = None


def pooled_gap(draws: np.ndarray, *, reversible: bool = True, thin: int = 1) -> PooledGap:
    """The estimate from finite draws[chain, draw, column] that are `thin` steps apart."""
    chains, length, _ = draws.shape
    moved = None if length < FEWEST_DRAWS else bool(np.any(draws != draws[:, :1]))
    if not moved:
        return PooledGap(0.0, 0.0, Span(chains, length), moved, np.zeros(0, int), draws[..., :0])
    columns, features = varying_columns(draws), standardized(draws)
    room = int(np.clip(chains * length // _DRAWS_PER_FEATURE, 2, MAX_FEATURES))
    if len(columns) > room:
        slowest = np.argsort(-slowness(features))[:room]
        columns, features = columns[slowest], features[..., slowest]
    curve = correlations(features, reversible=reversible)
    trusted, tail_rate = _trusted_lags(curve, reversible)
    rate = min([tail_rate, *(-math.log(_leaning(point)) / point.lag for point in trusted)])
    value = each_draw = (
        -math.expm1(-rate) if reversible else _pseudo_gap_from_lags(trusted, tail_rate)
    )
    speed = -math.expm1(-rate) if reversible else max(value / 2, -math.expm1(-rate))
    sample = features[:, :: -(-features.size // _SPARSITY_SAMPLE)]
    effective = chains * length * speed / min(map(sparsity, np.moveaxis(sample, 2, 0)))
    if thin > 1:  # For the pseudo spectral gap, only a division is a lower bound.
        value = 1 - (1 - value) ** (1 / thin) if reversible else value / thin
    span = Span(chains, length, length * speed, effective)
    return PooledGap(value, each_draw, span, moved, columns, features, curve)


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
