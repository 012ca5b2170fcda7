"""Checks that the chains are stationary, agree, and forget their past as fast as their gap says."""

from typing import NamedTuple

import numpy as np
import scipy.special

from mcjax.checks.faults import Fault, Labels, chains_named
from mcjax.mixing.diagnostics import centred_ranks

#: A set of probability p that chains never leave adds at most p · (1/2)² / (1/12) to the ranks'
#: correlation.
_CORRELATION_PER_MASS = 3


class ChainMeans(NamedTuple):
    """Each chain's mean of some quantities, [chain, quantity], and their spread over all draws."""

    means: np.ndarray
    variances: np.ndarray
    #: The greatest value less the least.
    widths: np.ndarray
    #: The draws behind each mean.
    length: int
    labels: Labels
    #: How many neighbouring chains are copies of one. Those make a family.
    copies: int = 1

    @classmethod
    def of(cls, draws: np.ndarray, labels: Labels) -> "ChainMeans":
        """From draws[chain, draw, quantity]."""
        spread = draws.var(axis=(0, 1)), np.ptp(draws, axis=(0, 1))
        return cls(draws.mean(axis=1), *spread, draws.shape[1], labels)


def disagreement(
    means: ChainMeans, gap: float, *, slack: float, false_alarm: float, unseen: float
) -> Fault | None:
    """The chains' means differ by more than the gap allows.

    It is a χ² test of their spread against σ² ≤ 2 V / gap. Copies of one chain share whatever is
    slow in it, so only whole families are compared.
    """
    families = means.means.reshape(-1, means.copies, len(means.widths)).mean(axis=1)
    count, steps = len(families), means.length * means.copies
    widths = np.where(means.widths > 0, means.widths, np.inf)
    offsets = (families - families.mean(axis=0)) / widths
    allowed = 2 * (means.variances / widths**2 + unseen / (count * steps * gap)) / (gap * steps)
    spreads = (offsets**2).sum(axis=0) / allowed
    column = int(spreads.argmax())
    if spreads[column] <= slack * scipy.special.chdtri(count - 1, false_alarm / len(spreads)):
        return None
    furthest = chains_named([np.abs(offsets[:, column]).argmax() * means.copies])
    return Fault(
        f"The chains disagree: the variance of their means of {means.labels.name(column)} is "
        f"{spreads[column] / (count - 1):,.1f} times what the gap allows. The furthest out is "
        f"{furthest}{' with its copies' * (means.copies > 1)}."
    )


def slower_than_gap(
    draws: np.ndarray,
    sums: np.ndarray,
    labels: Labels,
    thin: int,
    gap: float,
    tolerance: float,
    *,
    least_lag: float,
    slack: float,
    false_alarm: float,
    many_chains: int,
) -> Fault | None:
    """The counted run keeps a correlation for longer than the gap allows.

    `sums` are those of the averaged quantity between the draws, [chain, draw]. A correlation of
    the ranks that a slow set within the tolerance explains is let pass.
    """
    ranks, decay = centred_ranks(np.dstack([draws[:, 1:], sums])), gap * thin
    chains, length, count = ranks.shape
    first = max(2, int(np.ceil(least_lag / decay)))
    lags = [first * 2**j for j in range(length.bit_length()) if first * 2**j <= 2 * length // 3]
    variances = np.maximum(ranks.var(axis=(0, 1)), 1e-30)
    for lag in reversed(lags):
        products = ranks[:, lag:] * ranks[:, :-lag] / variances
        values = products.mean(axis=(0, 1))
        # One error holds for short dependence between products, and the other for rare events.
        error = np.maximum(
            np.sqrt(1 / np.tanh(decay / slack) / products[..., 0].size),
            products.std(axis=(0, 1)) / np.sqrt(products[..., 0].size),
        )
        if chains >= many_chains:
            error = np.maximum(error, products.mean(axis=1).std(axis=0) / np.sqrt(chains))
        noise = -scipy.special.ndtri(false_alarm / (count * len(lags))) * error
        allowed = np.exp(-decay * (lag - 1) / slack)
        values *= values > allowed + np.maximum(noise, _CORRELATION_PER_MASS * tolerance)
        if values.any():
            relaxation = thin * lag / -np.log(min(values.max(), 0.99))
            return Fault(
                f"The gap does not hold on the counted run: {labels.name(int(values.argmax()))} "
                f"takes about {relaxation:,.0f} steps or more to relax, and the gap allows "
                f"{1 / gap:,.0f}."
            )
    return None


def drift(
    draws: np.ndarray,
    labels: Labels,
    thin: int,
    gap: float,
    tolerance: float,
    sums: np.ndarray | None = None,
    *,
    false_alarm: float,
    many_chains: int,
) -> Fault | None:
    """Early draws differ from late ones by enough to shift the answer. A burn-in is lengthened.

    The mean rank of the first draws is compared with that of the second half.
    Ranks tame heavy tails, and put a shift on the scale of probability: a set of probability p can
    move a mean rank by at most p. A shift that moves no more of the run's probability than the
    tolerance is let pass. `sums` are those of the averaged quantity between the draws.
    """
    for offset, part in ((0, draws), (draws.shape[2], None if sums is None else sums[..., None])):
        if part is None:
            continue
        sizes = _shifts(centred_ranks(part), gap * thin, tolerance, false_alarm, many_chains)
        if sizes.any():
            name = labels.name(offset + int(sizes.argmax()))
            return Fault(f"The chains are not stationary: {name} was still drifting.")
    return None


def _shifts(
    ranks: np.ndarray, decay: float, tolerance: float, false_alarm: float, many_chains: int
) -> np.ndarray:
    """Each column's shift in mean rank, or 0 where that is within its limit."""
    chains, length, count = ranks.shape
    late, spans = length // 2, sorted({1, length // 4, length // 2} - {0})
    chance = false_alarm / (2 * count * len(spans))
    is_rare = (ranks == np.median(ranks, axis=(0, 1))).mean(axis=(0, 1)) > 1 / 2
    for early in reversed(spans if late else []):
        shifts = ranks[:, :early].mean(axis=1) - ranks[:, -late:].mean(axis=1)
        if chains >= many_chains:
            # A rare event may be missing from all the early draws, which then show no spread.
            least = np.sqrt(is_rare * ranks.var(axis=(0, 1)) * (1 / early + 1 / late))
            spread = np.maximum(shifts.std(axis=0, ddof=1), least)
            limit = -scipy.special.stdtrit(chains - 1, chance) * spread
        else:
            inflation = 1 / np.tanh(decay / 2)  # (1 + λ) / (1 - λ) for a correlation λ.
            shares = min(1, inflation / early) + min(1, inflation / late)
            limit = -scipy.special.ndtri(chance) * np.sqrt(shares * ranks.var(axis=(0, 1)))
        size = np.abs(shifts.mean(axis=0))
        size *= size > np.maximum(limit / np.sqrt(chains), tolerance * late / early)
        if size.any():
            return size
    return np.zeros(count)
