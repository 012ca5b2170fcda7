"""Checks that the chains agree, and forget their past, as well as their gap says they must."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

from mcjax.bounds.sharp import sharp_interval, sharp_rate
from mcjax.checks.faults import Fault, Labels
from mcjax.mixing.diagnostics import centred_ranks

#: A set of probability p that chains never leave adds at most p · (1/2)² / (1/12) to the ranks'
#: correlation.
_CORRELATION_PER_MASS = 3


class ChainMeans(NamedTuple):
    """Each chain's mean of some quantities, [chain, quantity], and their spread over all draws."""

    means: np.ndarray
    variances: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    #: The draws behind each mean.
    length: int
    labels: Labels
    #: How many neighbouring chains are copies of one. Those make a family.
    copies: int = 1

    @classmethod
    def of(cls, draws: np.ndarray, labels: Labels) -> "ChainMeans":
        """From draws[chain, draw, quantity]."""
        spread = draws.var(axis=(0, 1)), draws.min(axis=(0, 1)), draws.max(axis=(0, 1))
        return cls(draws.mean(axis=1), *spread, draws.shape[1], labels)


def _spread(found: ChainMeans, copies: int, gap: float, unseen: float) -> np.ndarray:
    means = found.means.reshape(-1, copies, found.means.shape[1]).mean(axis=1)
    steps, width = found.length * copies, found.highs - found.lows
    width = np.where(width > 0, width, np.inf)
    padded = found.variances / width**2 + unseen / (len(means) * steps * gap)
    return steps * (((means - means.mean(axis=0)) / width) ** 2).sum(axis=0) / (2 * padded / gap)


def disagreement(
    means: ChainMeans, gap: float, *, slack: float, false_alarm: float, unseen: float
) -> Fault | None:
    """A χ² test of the means' spread against σ² ≤ 2 V / gap."""
    spread = _spread(means, 1, gap, unseen)
    if spread.max() <= slack * scipy.special.chdtri(len(means.means) - 1, false_alarm):
        return None
    return Fault("The chains disagree: their means differ by more than their mixing allows.")


def outlying_chain(
    means: ChainMeans, gap: float, *, slack: float, false_alarm: float
) -> Fault | None:
    """The sharp bound on the mean of each single chain."""
    chains, shared = len(means.means), dict[str, Any](gap=gap, reversible=True)
    allowed = slack * np.log(chains / false_alarm) / means.length
    for column in np.flatnonzero(means.highs > means.lows):
        low, high = means.lows[column], means.highs[column]
        scaled = np.clip((means.means[:, column] - low) / (high - low), 0, 1)
        if sharp_rate(scaled.mean(), scaled, **shared).max() <= allowed:
            continue
        size: Any = {"steps": chains * means.length, "confidence": 1 - false_alarm}
        limits = sharp_interval(scaled.mean(), **size, **shared)
        surprise = sharp_rate(np.clip(scaled, *limits), scaled, **shared)
        if surprise.max() > allowed:
            return Fault(f"Chain {surprise.argmax()} (counting from 0) disagrees with the rest.")
    return None


def family_disagreement(
    means: ChainMeans, gap: float, *, slack: float, false_alarm: float, unseen: float
) -> Fault | None:
    """The error of the pooled mean itself, from families of chains that share no past."""
    families = len(means.means) // means.copies
    spread = _spread(means, means.copies, gap, unseen).max()
    if families < 2 or spread <= slack * scipy.special.chdtri(families - 1, false_alarm):
        return None
    return Fault(
        f"The chains disagree: the variance of their means is {spread / (families - 1):,.1f} times what the gap allows."
    )


def separation(
    draws: np.ndarray, gap: float, *, parts: int, slack: float, false_alarm: float
) -> Fault | None:
    """Whole chains must differ no more than the parts of one chain imply, by an F test."""
    chains, length, count = draws.shape
    size = length // parts
    if size < 1 or not count:
        return None
    levels = draws[:, : size * parts].reshape(chains, parts, size, count).mean(axis=2)
    between = parts * levels.mean(axis=1).var(axis=0, ddof=1)
    within = levels.var(axis=1, ddof=1).mean(axis=0)
    spans = np.array([size, size * parts]) * gap
    part, whole = 2 * (spans + np.expm1(-spans)) / spans**2
    expected = (parts - 1) * whole / max(part - whole, 1e-12)
    chance = scipy.special.fdtri(chains - 1, chains * (parts - 1), 1 - false_alarm / count)
    if np.all(
        between <= slack * expected * chance * within + 1e-20 * (levels**2).mean(axis=(0, 1))
    ):
        return None
    return Fault("The chains disagree: each stays around a level of its own.")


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
    """The ranks' correlation must fade about as fast as the gap says.

    `sums` are those of the averaged quantity between the draws, [chain, draw]. A correlation that a
    slow set within the tolerance explains is let pass.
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


def supplied_gap(gap: float, estimated_gap: float, *, factor: float) -> Fault | None:
    """A gap that the caller supplies must not be far above the one that the draws show."""
    if factor * estimated_gap >= gap:
        return None
    return Fault(
        "The draws mix far more slowly than the supplied gap allows; they suggest about "
        f"{estimated_gap:.2g}."
    )
