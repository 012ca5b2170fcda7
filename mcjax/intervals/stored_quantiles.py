"""Intervals for the quantiles of stored quantities."""

import math
from collections.abc import Sequence

import numpy as np

from mcjax.bounds.quantiles import quantile_shares
from mcjax.checks import Basis
from mcjax.intervals.result import Interval
from mcjax.intervals.stored_means import note_rounding
from mcjax.io.draws import Draws


def enclosing_draws(shares: Sequence[float], count: int) -> tuple[int | None, int | None]:
    """The places of the limits among `count` draws in order, for `quantile_shares`' levels."""
    low, high = shares
    return (
        math.floor(count * low) if low >= 0 else None,
        math.ceil(count * high) - 1 if high <= 1 else None,
    )


def too_few_for(quantile: float) -> str:
    """The warning of an interval that is open on one side."""
    return (
        f"There are too few draws to bound the {quantile * 100:g}% quantile on both sides. Run "
        "longer, or ask about one nearer the median."
    )


class Quantiles:
    """Some quantiles of any quantity of one set of draws. All have their limits at the same ranks.

    Args:
        levels: The quantiles, each between 0 and 1.
        model, basis: The draws, and what they rest on.
        confidence: That of each interval.
    """

    def __init__(
        self, levels: Sequence[float], model: Draws, basis: Basis, confidence: float
    ) -> None:
        self._levels, self._model, self._basis, self._confidence = levels, model, basis, confidence
        (self._chains, length), walkers = model.values.shape[:2], model.origin.walkers
        self._steps = length // walkers
        self._places = [
            enclosing_draws(self._shares(level), self._chains * length)
            if basis.trusted
            else (None, None)
            for level in levels
        ]

    def _shares(self, level: float) -> tuple[float, float]:
        basis, walkers = self._basis, self._model.origin.walkers
        size = {"steps": self._steps, "chains": self._chains, "confidence": self._confidence}
        low, high = quantile_shares(level, gap=basis.gap, reversible=basis.reversible, **size)
        # Stationary walkers are independent at each step, so the share of them below a point has a
        # known variance. Chebyshev's bound can use that, and the sharp bound cannot.
        variance = 2 * level * (1 - level) / (walkers * self._chains * self._steps * basis.speed)
        reach = math.sqrt(2 * variance / (1 - self._confidence))
        if walkers > 1 and 2 * reach < high - low:
            return level - reach, level + reach
        return float(low), float(high)

    def intervals(
        self, names: Sequence[str], values: np.ndarray, value_range: tuple[float, float] | None
    ) -> list[list[Interval]]:
        """For each of the quantities values[quantity, chain, draw], an interval for each level."""
        by_chain = np.sort(values, axis=2).astype(np.float64, copy=False)
        ordered = np.sort(by_chain.reshape(len(values), -1), axis=1)
        return [
            [
                self._interval(name, level, places, ordered[j], by_chain[j], value_range)
                for level, places in zip(self._levels, self._places, strict=True)
            ]
            for j, name in enumerate(names)
        ]

    def _interval(
        self,
        name: str,
        level: float,
        places: tuple[int | None, int | None],
        ordered: np.ndarray,
        by_chain: np.ndarray,
        value_range: tuple[float, float] | None,
    ) -> Interval:
        rounding, whole = self._model.rounding.get(name), value_range or (-math.inf, math.inf)
        basis = self._basis.copy() if rounding or None in places else self._basis
        ends = np.array(
            [e if at is None else ordered[at] for at, e in zip(places, whole, strict=True)]
        )
        if basis.trusted and None in places:
            basis.warn(too_few_for(level))
        if basis.trusted and rounding:
            errors = rounding.error(np.nan_to_num(ends, posinf=0, neginf=0))
            note_rounding(basis, name, errors.max(), ends[1] - ends[0])
            ends = np.clip(ends + errors * [-1, 1], *whole)
        return Interval(
            name=name,
            quantile=level,
            estimate=min(max(float(_interpolated(ordered, level)), float(ends[0])), float(ends[1])),
            low=float(ends[0]),
            high=float(ends[1]),
            confidence=self._confidence,
            method="sharp",
            value_range=value_range,
            chains=self._chains,
            steps_per_chain=self._steps,
            steps=self._chains * self._steps,
            chain_means=_interpolated(by_chain, level),
            **basis.fields(),
        )


def _interpolated(ordered: np.ndarray, level: float) -> np.ndarray:
    """NumPy's default quantile, along a last axis that is already in order."""
    place = level * (ordered.shape[-1] - 1)
    below, above = ordered[..., math.floor(place)], ordered[..., math.ceil(place)]
    return below + (above / 2 - below / 2) * (2 * (place % 1))
