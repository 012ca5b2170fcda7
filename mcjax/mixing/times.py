"""Between gaps and mixing times, by Gyori and Paulin's (1.5), (1.6) and (3.16) to (3.19).

The mixing time is the number of steps after which the chain is within 1/4 of its stationary law in
total variation, from any start. For a reversible chain `gap` here is the absolute spectral gap,
which is the spectral gap unless a negative eigenvalue is larger in size. For any other chain it is
the pseudo spectral gap.
"""

import math

from mcjax.common.arrays import Array
from mcjax.mixing.domains import AT_LEAST_ONE, LOG_PROBABILITY, NOT_NEGATIVE, SHARE, checked


def gap_from_mixing_time(mixing_time: Array, *, reversible: bool) -> Array:
    """A lower bound on the gap of a uniformly ergodic chain, by (1.5)."""
    _, steps = checked(mixing_time=(mixing_time, AT_LEAST_ONE))
    return 1 / (1 + steps / math.log(2)) if reversible else 1 / (2 * steps)


def finite_mixing_time(gap: Array, *, log_min_probability: Array, reversible: bool) -> Array:
    """An upper bound on a finite chain's mixing time, by (1.6), rounded up.

    `log_min_probability` is at most the logarithm of every state's stationary probability. With an
    estimated gap this is the estimate (3.16) or (3.17).
    """
    xp, gap, rarest = checked(
        gap=(gap, SHARE), log_min_probability=(log_min_probability, LOG_PROBABILITY)
    )
    distance = 2 * math.log(2) - rarest
    return xp.ceil(distance / (2 * gap) if reversible else (1 + distance) / gap)


def metropolis_mixing_time(
    gap: Array, *, min_acceptance: Array, log_contrast: Array, reversible: bool
) -> Array:
    """An upper bound on a Metropolis chain's mixing time, by (3.18); (3.19) if `gap` is estimated.

    Args:
        gap: The absolute spectral gap, or the pseudo spectral gap unless `reversible`.
        min_acceptance: At most the probability of moving, from every state.
        log_contrast: At least the `log_contrast` of the law of an accepted move, from every state.
        reversible: Whether the chain is.
    """
    _, gap, acceptance, contrast = checked(
        gap=(gap, SHARE),
        min_acceptance=(min_acceptance, SHARE),
        log_contrast=(log_contrast, NOT_NEGATIVE),
    )
    return 1 + 2 / acceptance + (2 + contrast / 2) / (gap if reversible else gap / 2)
