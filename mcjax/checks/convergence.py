"""When R-hat or the effective sample size withdraws a guarantee.

The usual limits, R-hat < 1.01 and ESS > 400, are for one variable and a few long chains. Many short
chains exceed the first while stationary, and one of a thousand healthy variables fails either by
chance. So both are set against what chance allows.

In each check, `variables` is how many the model has, and `correlation` is the most that the gap
allows between neighbouring draws.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special

from mcjax.checks.faults import Fault, Labels
from mcjax.mixing.diagnostics import Diagnostics, normal_scores

#: An ESS from Geyer's sum over about 5 correlation times has this relative variance, times 1 / ESS.
_ESS_NOISE = 10
#: `wandering` looks at halves of a chain, quarters, and so on, this many times.
_SCALES = 4


class Diagnosed(NamedTuple):
    """The diagnostics of some variables, from chains of `length` draws, `thin` steps apart."""

    found: Diagnostics
    names: Sequence[str]
    chains: int
    length: int
    thin: int
    #: A variable's number -> its draws.
    values: Callable[[int], np.ndarray]


def r_hat(
    diagnosed: Diagnosed,
    variables: int,
    correlation: float | None = None,
    *,
    most: float,
    false_alarm: float,
) -> Fault | None:
    """An R-hat is above 1.01, and above what stationary chains of this length and gap can show."""
    found, half = diagnosed.found, diagnosed.length // 2
    worst = int(np.nanargmax(found.r_hat))
    share = 0 if correlation is None else _share(correlation**diagnosed.thin, half)
    excess = _excess(2 * diagnosed.chains - 1, false_alarm / (2 * variables))
    allowed = (1 - 1 / half) * (1 + excess * share / (1 - share))
    if found.r_hat[worst] <= max(most, np.sqrt(allowed)):
        return None
    what = "spread" if found.r_hat_folded[worst] > found.r_hat_bulk[worst] else "level"
    return Fault(
        f"{diagnosed.names[worst]} has an R-hat of {found.r_hat[worst]:.3f}: its {what} differs "
        "between the chains, or between their first and second halves."
    )


def low_ess(
    for_the_gap: Diagnosed, variables: int, *, least: int, least_of_event: int
) -> Fault | None:
    """A bulk or tail ESS is too low to estimate the gap. The bounds hold at any length."""
    sizes = np.fmin(for_the_gap.found.ess_bulk, for_the_gap.found.ess_tail)
    # How far below its true value the least of this many estimates typically is.
    luck = np.exp(scipy.special.ndtri(1 / (1 + variables)) * np.sqrt(_ESS_NOISE / least))
    for j in np.argsort(sizes)[: np.count_nonzero(sizes < least * luck)].tolist():
        needed = least if len(np.unique(for_the_gap.values(j))) > 2 else least_of_event
        if sizes[j] < needed * luck:
            return Fault(
                f"{for_the_gap.names[j]} has an effective sample size of only {sizes[j]:,.0f}, and "
                f"about {needed} are needed to judge the mixing."
            )
    return None


def wandering(
    draws: np.ndarray,
    labels: Labels,
    thin: int,
    gap: float,
    variables: int,
    correlation: float,
    *,
    harmless: float,
    false_alarm: float,
) -> Fault | None:
    """Means over a half to a sixteenth of a chain vary more than the gap allows."""
    _, length, count = draws.shape
    scores, least = normal_scores(np.moveaxis(draws, 2, 0)), max(1, 4 / (gap * thin))
    sizes = [length >> j for j in range(1, _SCALES + 1) if length >> j >= least]
    variances = scores.var(axis=(1, 2))
    for size in sizes:
        means = scores[..., : length // size * size].reshape(count, -1, size).mean(axis=2)
        squares = (means - means.mean(axis=1, keepdims=True)) ** 2
        spread, stretches = squares.mean(axis=1) + 1e-300, means.shape[1]
        # A rare event's stretches are far from normal, and fix their variance less well.
        sparsity = np.maximum(1, (squares / spread[:, None]).var(axis=1) / 2)
        allowed = _share(correlation**thin, size) * variances + 1e-12
        ratios = spread * stretches / (stretches - 1) / allowed
        chance = false_alarm / (variables * len(sizes))
        limits = np.maximum(harmless, _excess((stretches - 1) / sparsity, chance))
        worst = int(np.argmax(ratios / limits))
        if ratios[worst] > limits[worst]:
            return Fault(
                f"{labels.name(worst)} wanders slowly: its means over {size * thin:,} draws have "
                f"{ratios[worst]:.1f} times the variance that the gap allows."
            )
    return None


def _share(correlation: float, length: int) -> float:
    """The most of a variable's variance that its mean over this many draws has."""
    lags = np.arange(1, length)
    return min((1 + 2 * ((1 - lags / length) * correlation**lags).sum()) / length, 1 - 1e-9)


def _excess(freedom: Any, chance: float) -> Any:
    """How many times too large a variance with these degrees of freedom may come out."""
    return scipy.special.chdtri(freedom, chance) / freedom
