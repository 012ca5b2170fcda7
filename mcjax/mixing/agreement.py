"""Whether chains behave as a given gap says they must.

Each check returns a reason to distrust the chains, or None. They are built to fire on chains that
mix as claimed less than about once in a thousand runs, with room for an imperfect gap. `gap` here
is the effective gap of the Hoeffding bound.
"""

from typing import Any

import numpy as np
import scipy.special

from mcjax.bounds.sharp import sharp_interval, sharp_rate

_LEVEL = 1e-6
_PARTS = 8
_ADVICE = (
    "Look for modes that the chains do not cross, and run longer or use a kernel that mixes "
    "better, such as parallel tempering."
)


def disagreement(
    means: np.ndarray, *, steps: int, gap: float, variance: float, low: float, high: float
) -> str | None:
    """Whether the chains' means of one quantity, seen between `low` and `high`, differ too much."""
    chains, width = len(means), high - low
    if chains < 2 or width <= 0:
        return None
    scaled = np.clip((means - low) / width, 0, 1)
    # The asymptotic variance is at most 2 V / gap. V is padded, as a rare event's is uncertain.
    padded = variance / width**2 + 10 / (chains * steps * gap)
    spread = steps * ((scaled - scaled.mean()) ** 2).sum() / (2 * padded / gap)
    if spread > 2 * scipy.special.chdtri(chains - 1, _LEVEL):
        return (
            f"The chains disagree: their means differ by more than their mixing allows. {_ADVICE}"
        )
    shared: dict[str, Any] = {"gap": gap, "reversible": True}
    allowed = 2 * np.log(chains / _LEVEL) / steps
    if sharp_rate(scaled.mean(), scaled, **shared).max() <= allowed:
        return None
    # The pooled mean is itself uncertain, so measure from the nearest mean that is plausible.
    limits = sharp_interval(scaled.mean(), steps=chains * steps, confidence=1 - _LEVEL, **shared)
    surprise = sharp_rate(np.clip(scaled, *limits), scaled, **shared)
    if surprise.max() > allowed:
        return f"Chain {surprise.argmax()} (counting from 0) disagrees with the rest. {_ADVICE}"
    return None


def separation(values: np.ndarray, *, gap: float, features: int) -> str | None:
    """Whether the chains of values[chain, draw] differ more than the parts of one chain do.

    It catches modes that overlap, which can pass for mixing that is merely slow.
    """
    chains, size = len(values), values.shape[1] // _PARTS
    if chains < 2 or size < 1:
        return None
    parts = values[:, : size * _PARTS].reshape(chains, _PARTS, size).mean(axis=2)
    between, within = _PARTS * parts.mean(axis=1).var(ddof=1), parts.var(axis=1, ddof=1).mean()
    # The variances of a part's mean and of a chain's, if all of f relaxed at the gap's rate.
    spans = np.array([size, size * _PARTS]) * gap
    part, whole = 2 * (spans + np.expm1(-spans)) / spans**2
    expected = (_PARTS - 1) * whole / max(part - whole, 1e-12)
    chance = scipy.special.fdtri(chains - 1, chains * (_PARTS - 1), 1 - 1e-4 / features)
    if between <= 1.5 * expected * chance * within + 1e-20 * np.mean(parts**2):
        return None
    return f"The chains disagree: each stays around a level of its own. {_ADVICE}"


def _longest_wait(chains: int, steps: int, move_rate: float, gap: float) -> float:
    return 2 * np.log(chains * steps * 1e3) / (gap * move_rate) if move_rate else np.inf


def standstill(longest: np.ndarray, *, move_rate: float, steps: int, gap: float) -> str | None:
    """Whether a chain stayed at one point, for `longest` steps, while chains in general move.

    No point holds more than 1 - move_rate / 2 of the probability, so a chain leaves any point at
    a rate of at least gap * move_rate / 2.
    """
    if longest.max() <= _longest_wait(len(longest), steps, move_rate, gap):
        return None
    return (
        f"Chain {longest.argmax()} (counting from 0) is stuck: it stayed at one point for "
        f"{longest.max():,} steps. Check its start, and the kernel's step size there."
    )


def drift(values: np.ndarray, *, gap: float, variance: float, width: float) -> str | None:
    """Whether the first draws of values[chain, draw] differ from the rest by enough to matter."""
    chains, length = values.shape
    early = int(min(np.ceil(1 / gap), length // 2))
    if early < 1:
        return None
    shift = abs(values[:, :early].mean() - values[:, early:].mean())
    noise = np.sqrt((variance + 2 * width**2 / chains) / chains)
    error = np.sqrt(2 * variance / (gap * values.size))
    if shift <= 7 * noise or shift * early / length <= 0.2 * error:
        return None
    return (
        "The chains' first draws differ from the later ones, so they had not reached their "
        f"stationary law. Discard a burn-in of about {30 / gap:,.0f} draws."
    )


def _stuck(moved: np.ndarray, gap: float) -> str | None:
    """`standstill`, from whether each chain moved at each step."""
    chains, length = len(moved), moved.shape[1] + 1
    rate = np.count_nonzero(moved) / (chains * length)
    # A wait that is too long would hold a whole block of half that length. Usually none does.
    block = int(min(_longest_wait(chains, length, rate, gap) / 2, length))
    if block and moved[:, : (length - 1) // block * block].reshape(-1, block).any(axis=1).all():
        return None
    marks = np.flatnonzero(np.pad(moved, ((0, 0), (1, 0)), constant_values=True))
    waits = np.diff(marks, append=chains * length)
    longest = np.maximum.reduceat(waits, np.searchsorted(marks, np.arange(chains) * length))
    return standstill(longest, move_rate=rate, steps=length, gap=gap)


def irregularity(features: np.ndarray, gap: float) -> str | None:
    """Apply every check to draws[chain, draw, feature]."""
    _, length, count = features.shape
    if reason := _stuck((features[:, 1:] != features[:, :-1]).any(axis=2), gap):
        return reason
    for values in np.moveaxis(features, 2, 0):
        low, high, variance = float(values.min()), float(values.max()), float(values.var())
        shared = {"gap": gap, "variance": variance}
        if reason := (
            disagreement(values.mean(axis=1), steps=length, low=low, high=high, **shared)
            or separation(values, gap=gap, features=count)
            or drift(values, width=high - low, **shared)
        ):
            return reason
    return None
