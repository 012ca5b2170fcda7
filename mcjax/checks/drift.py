"""Checks that early draws look like late ones, as they do once chains are stationary."""

import numpy as np
import scipy.special

from mcjax.checks.faults import Fault, Labels
from mcjax.mixing.diagnostics import centred_ranks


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
    """Compare the mean rank of the first draws with that of the second half.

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


def early_drift(draws: np.ndarray, gap: float, *, errors: float, bias: float) -> Fault | None:
    """The chains' first relaxation time must look like the rest."""
    chains, length, _ = draws.shape
    early = int(min(np.ceil(1 / gap), length // 2))
    if early < 1 or not draws.size:
        return None
    variance, width = draws.var(axis=(0, 1)), np.ptp(draws, axis=(0, 1))
    shift = np.abs(draws[:, :early].mean(axis=(0, 1)) - draws[:, early:].mean(axis=(0, 1)))
    noise = np.sqrt((variance + 2 * width**2 / chains) / chains)
    error = np.sqrt(2 * variance / (gap * chains * length))
    if np.all((shift <= errors * noise) | (shift * early / length <= bias * error)):
        return None
    return Fault("The chains' first draws differ from the later ones.")
