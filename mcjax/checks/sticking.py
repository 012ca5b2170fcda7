"""Checks for places where chains stick, or which they cannot enter. Funnels are such places."""

import numpy as np

from mcjax.checks.faults import Fault, Labels, Strength, chains_named, slow_places
from mcjax.checks.waits import HORIZON, POWER_LAW, SlowSet, slow_set, weighty_set

#: A smaller probability could matter to no question that 10¹⁰ independent draws can answer.
_LEAST_MASS = 1e-10


def frozen_chains(
    draws: np.ndarray,
    labels: Labels,
    moves: np.ndarray,
    steps: int,
    crossings_needed: float,
    *,
    many_moves: int,
) -> Fault | None:
    """Some chains have made no move, while most move freely, and cannot join them in time."""
    still = moves == 0
    if not still.any() or crossings_needed <= 0 or np.quantile(moves, 0.75) < many_moves:
        return None
    place = labels.where(draws, np.broadcast_to(still[:, None], draws.shape[:2]))
    return Fault(
        f"Some chains are stuck: {chains_named(np.flatnonzero(still))} made no move in {steps:,} "
        f"steps{place}, while the others moved freely.",
        strength=Strength.FINAL,
    )


def sticking(
    draws: np.ndarray,
    labels: Labels,
    moves: np.ndarray,
    thin: int,
    gap: float,
    tolerance: float,
    log_weights: np.ndarray | None = None,
    *,
    sure_index: float,
    many_moves: int,
) -> Fault | None:
    """The slow set that the waits show, or the importance weights of an independence proposal."""
    is_sure = lambda slow: slow.tail_index <= sure_index and np.median(moves) >= many_moves
    slow = slow_set(draws, thin=thin, gap=gap)
    if log_weights is not None:
        heavy = weighty_set(log_weights, steps=draws.shape[1] * thin, gap=gap)
        if heavy and (heavy.mass > tolerance or is_sure(heavy)):
            slow = max(heavy, slow or heavy, key=lambda each: each.mass)
    if not slow:
        return None
    strength = Strength.LIKELY if slow.tail_index < POWER_LAW else Strength.SLIGHT
    finding = _described(slow, draws, labels, np.arange(len(draws)))
    return slow_places(finding, slow.mass, Strength.SURE if is_sure(slow) else strength)


def long_wait(
    draws: np.ndarray,
    labels: Labels,
    numbers: np.ndarray,
    thin: int,
    gap: float,
    weighted: bool,
) -> Fault | None:
    """The slow set that a few snapshots show, of the chains with these `numbers`."""
    slow = slow_set(draws, thin=thin, gap=gap)
    if slow and weighted:
        # The pilot has judged such a kernel by its weights. Its runs are short, and one long
        # wait is a large share of them, so no one chain decides.
        draws, numbers = (np.delete(x, slow.chains[0], axis=0) for x in (draws, numbers))
        slow = slow_set(draws, thin=thin, gap=gap)
    # So few snapshots can show a power law by chance, but not a wait beyond the horizon too.
    if not slow or slow.longest * gap <= HORIZON:
        return None
    return slow_places(_described(slow, draws, labels, numbers), slow.mass)


def _described(slow: SlowSet, draws: np.ndarray, labels: Labels, numbers: np.ndarray) -> str:
    place = labels.where(draws, slow.waiting)
    if slow.weighed:
        return (
            "The sampler reaches part of the posterior too seldom, and may have no spectral gap: "
            f"the density is up to {slow.longest:,} times what the proposals allow for{place}."
        )
    return (
        f"The chains stick, and may have no spectral gap: {chains_named(numbers[slow.chains])} "
        f"stayed at one point for up to {slow.longest:,} steps{place}."
    )


def loose_proposal(short_round: np.ndarray, *, large: float, seldom: float) -> Fault | None:
    """Where a round's log weights are often large, only a long one shows what lies beyond them."""
    if np.mean(short_round - np.median(short_round) > np.log(large)) <= seldom:
        return None
    return Fault(
        "The fitted proposal follows the posterior only loosely, and the pilot was too short to "
        "show that it misses nothing."
    )


def stuck_chain(
    gap: float,
    draws: np.ndarray | None = None,
    moves: np.ndarray | None = None,
    length: int = 0,
    *,
    odds: float,
) -> Fault | None:
    """No chain may stay at one point for longer than the gap allows.

    The waits come from each chain's `moves` in `length` steps, or else from every one of its draws.

    No point holds more than 1 - rate / 2 of the probability, so a chain leaves any point at a rate
    of at least gap · rate / 2. A wait of T steps can begin at chains · length places, so its chance
    is at most chains · length · exp(-T · gap · rate / 2). The limit is where that is 1 / `odds`.
    """
    if moves is None:
        assert draws is not None
        moved, length = (draws[:, 1:] != draws[:, :-1]).any(axis=2), draws.shape[1]
        marks = np.flatnonzero(np.pad(moved, ((0, 0), (1, 0)), constant_values=True))
        waits = np.diff(marks, append=len(draws) * length)
        moves, firsts = moved.sum(axis=1), np.searchsorted(marks, np.arange(len(draws)) * length)
        longest = np.maximum.reduceat(waits, firsts)
    else:
        longest = np.where(moves == 0, length, 1)
    if longest.max() * gap * moves.mean() / length <= 2 * np.log(len(moves) * length * odds):
        return None
    return Fault(
        f"Chain {longest.argmax()} (counting from 0) is stuck: it stayed at one point for "
        f"{longest.max():,} steps."
    )


def sticky_tail(
    draws: np.ndarray, labels: Labels, scout_starts: np.ndarray, frozen_weights: np.ndarray
) -> Fault | None:
    """The probability of the places where scouts never moved, from their importance weights.

    The other scouts' weights are 0. The largest is left out, so that no one scout decides.
    """
    heaviest = int(frozen_weights.argmax())
    mass = float(frozen_weights.sum() - frozen_weights[heaviest]) / len(frozen_weights)
    if mass < _LEAST_MASS:
        return None
    there, home = scout_starts[heaviest], draws[..., : scout_starts.shape[1]]
    distances = np.abs(there - np.median(home, axis=(0, 1))) / (home.std(axis=(0, 1)) + 1e-30)
    column = int(distances.argmax())
    return slow_places(
        "The sampler sticks where the chains have hardly been, and may have no spectral gap. "
        f"Chains that were started further out, as where {labels.place(column, there[column], home)}"
        ", made no move.",
        mass,
    )


def divergences(divergences: float, transitions: float, *, most: float) -> Fault | None:
    """Divergences mark a region that the chains cannot enter, which no gap estimate sees."""
    if divergences <= most * transitions:
        return None
    return Fault(
        f"With more than {most:.1%} of the transitions divergent, the error cannot be bounded."
    )


def tuned_divergences(
    divergences: float, transitions: float, gap: float, *, unseen: float
) -> Fault | None:
    """Tuning shortens the step until divergences are rare, so even a few point to a funnel."""
    if not divergences:
        return None
    finding = f"{divergences:,} of the pilot's {transitions:,} trajectories diverged."
    return slow_places(finding, min(1.0, unseen * divergences / transitions / gap))
