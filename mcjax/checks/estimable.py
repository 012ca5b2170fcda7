"""Checks that a gap can be estimated from some draws at all."""

from collections.abc import Sequence

import numpy as np

from mcjax.checks.faults import Fault
from mcjax.common.phrases import counted
from mcjax.mixing.correlations import Correlation, standardized
from mcjax.mixing.pooled import FEWEST_DRAWS, Span

#: A warning asks for twice the length that seems to be missing, since a short run tends to
#: overstate the gap. Chains in separate modes seem to miss any length, so that figure is capped.
_ADVICE_MARGIN, _MOST_SHORTFALL = 2, 50
#: `transposed` reads a corner of about this many numbers. A limit on cost.
_MOST_NUMBERS = 2**18


def no_moves(moved: bool | np.ndarray, factors: str | None = None) -> Fault | None:
    """No chain moves. A `finite_chain` may stand still, and so may draws whose gap you supply."""
    whose = f" for {factors}" if factors else ""
    return None if np.all(moved) else Fault(f"No chain{whose} ever moved.")


def not_reversible(
    correlations: Sequence[Correlation], *, floor: float, errors: float
) -> Fault | None:
    """The lagged covariances are not symmetric, as those of a reversible chain are."""
    if all(lag.asymmetry <= floor + errors * (lag.error + lag.inflation) for lag in correlations):
        return None
    return Fault("The draws do not look like those of a reversible, stationary chain.")


def too_short(span: Span, steps: int, *, each_chain: float, all_chains: float) -> Fault | None:
    """The draws span too few relaxation times. A rare event needs about 25 separate sightings."""
    if span.length < FEWEST_DRAWS:
        hint = " Is the array transposed? It must be [chain, draw]." * (span.chains > span.length)
        return Fault(f"Chains of {span.length} draws are too short to show mixing.{hint}")
    each, whole = max(span.relaxations, 1e-9), max(span.effective_draws, 1e-9)
    shortfall = max(each_chain / each, all_chains / whole)
    if each < each_chain:
        return Fault(
            f"The chains have not mixed in {steps:,} steps: they stay in different modes, or need "
            f"at least {_ADVICE_MARGIN * min(shortfall, _MOST_SHORTFALL):,.0f} times as long."
        )
    if whole < all_chains:
        return Fault(
            f"The chains hold only about {whole:,.0f} independent draws, or sightings of a rare "
            f"event: too few to estimate the gap, which needs {_ADVICE_MARGIN * shortfall:,.0f} "
            "times as long."
        )
    return None


def transposed(unlabelled: np.ndarray, *, errors: float, stronger: float) -> Fault | None:
    """Each "chain" resembles the next more than each draw does.

    If they depend along neither axis, they are independent, and the order does no harm.
    """
    chains, length, count = unlabelled.shape
    room = max(_MOST_NUMBERS // count, 2**12)
    rows = min(chains, max(2**6, room // length))
    corner = standardized(unlabelled[:rows, : room // rows])
    if len(corner) < 2 or not corner.size:
        return None
    across, along = corner[1:] * corner[:-1], corner[:, 1:] * corner[:, :-1]
    size, noise = np.abs(across.sum(axis=(0, 1))), np.sqrt((across**2).sum(axis=(0, 1)))
    usual = np.abs(along.mean(axis=(0, 1))) if along.size else 0
    if not ((size > errors * noise) & (size > stronger * usual * across[..., 0].size)).any():
        return None
    return Fault(
        f"The array was read as {counted(chains, 'chain')} of {counted(length, 'draw')}, but "
        "is transposed: each chain resembles the next more than each draw does."
    )
