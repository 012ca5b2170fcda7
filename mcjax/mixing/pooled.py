"""The default gap estimate: the slowest combination of all features, over all chains."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from mcjax.bounds.tails import effective_gap
from mcjax.common import checks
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

#: The estimate leans this many standard errors toward slow mixing.
_LEAN = 1.2
#: Each chain, and all of them together, must span this many relaxation times.
_EACH_CHAIN, _ALL_CHAINS = 5, 50
_FEWEST_DRAWS = 8


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Gap(Result):
    """An estimated spectral gap. Do not use `value` in a bound unless it is `reliable`."""

    #: The absolute spectral gap if `reversible`, and otherwise the pseudo spectral gap.
    value: float
    reliable: bool
    reversible: bool
    #: About how many independent draws the estimate rests on.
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
    """Estimate the gap from draws[chain, draw] or draws[chain, draw, coordinate].

    Give every coordinate of the state, with f and the log density if you have them: the estimate
    sees only slowness that some linear combination of them shows. Lagged covariances are pooled
    around the mean of all chains, so chains that stay in different modes give a gap near zero.

    Args:
        draws: Draws after the burn-in.
        reversible: Pass False to get the pseudo spectral gap of a non-reversible chain.
        thin: The steps between draws. The gap is for one step.
    """
    draws, thin = _checked(draws), checks.count("thin", thin)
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
    room = int(np.clip(chains * length // 100, 2, MAX_FEATURES))
    features = slowest_features(standardized(draws), room)
    curve = correlations(features, reversible=reversible)
    trusted, tail_rate = _trusted_lags(curve, reversible)
    rate = min([tail_rate, *(-math.log(_leaning(point)) / point.lag for point in trusted)])
    value = -math.expm1(-rate) if reversible else _pseudo_gap(trusted, tail_rate)
    speed = -math.expm1(-rate) if reversible else max(value / 2, -math.expm1(-rate))
    sample = features[:, :: -(-features.size // 1_000_000)]
    effective = chains * length * speed / min(map(sparsity, np.moveaxis(sample, 2, 0)))
    if reversible and any(p.asymmetry > 0.02 + 6 * (p.error + p.inflation) for p in curve):
        trouble: str | None = (
            "The draws do not look like those of a reversible, stationary chain. Declare the "
            "kernel not reversible, or discard a longer burn-in."
        )
    elif length * speed < _EACH_CHAIN or effective < _ALL_CHAINS:
        trouble = _too_short(length * thin, length * speed, effective)
    else:
        trouble = irregularity(features, float(effective_gap(value, reversible)))
    return result(value, effective, trouble)


def _checked(draws: Any) -> np.ndarray:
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
    """The correlation, moved toward 1 by its noise."""
    relative = point.error / (point.value * -math.log(point.value))
    leaning = min(point.value + _LEAN * point.error, point.value ** (1 / (1 + _LEAN * relative)))
    return min(leaning, 1 - 1e-15)


def _trusted_lags(curve: list[Correlation], reversible: bool) -> tuple[list[Correlation], float]:
    """The lags that rise above their noise, and the decay rate between such lags.

    Every lag bounds the gap from above; longer ones are tighter and noisier. Where the decay
    slows down, the features catch a slow mode only in part, and its rate shows between two lags.
    """
    trusted, tail_rate, slowing = [curve[0]], math.inf, False
    for before, point in itertools.pairwise(curve):
        noise = point.error + point.inflation
        floor = point.value - 3.5 * point.error - 1.5 * point.inflation
        slower = floor > before.value**2
        unbroken = trusted[-1] is before
        precise = noise <= 0.05 * point.value * -math.log(point.value)
        if not (slower or (unbroken and (before.value > 0.55 + before.inflation or precise))):
            continue
        trusted.append(point)
        # Without reversibility, a correlation may dip and return. That is not a slow mode.
        falling = [p.value for p in curve if point.lag / 8 <= p.lag < point.lag]
        if not reversible and falling != sorted(falling, reverse=True):
            continue
        slowing |= slower
        drop = math.log(before.value / point.value)
        relative = point.error / point.value
        if slowing and drop > 0.25 and relative < 0.22 * drop:
            tail_rate = min(tail_rate, (drop - _LEAN * relative) / before.lag)
        elif slower and (reversible or drop > -2 * relative):
            tail_rate = min(tail_rate, (max(drop, 0) + 2 * relative) / before.lag)
    return trusted, tail_rate


def _pseudo_gap(trusted: list[Correlation], tail_rate: float) -> float:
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
            f"different modes. Run at least {2 * min(factor, 50):,.0f} times as long; if that does "
            "not help, use a kernel that crosses between modes."
        )
    return (
        f"The chains hold only about {effective:,.0f} independent draws, or sightings of a rare "
        f"event: too few to estimate the gap. Run {2 * factor:,.0f} times as long, or supply it."
    )
