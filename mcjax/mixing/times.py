"""Between gaps and mixing times, by Gyori and Paulin's (1.5), (1.6) and (3.16) to (3.19).

The mixing time is the number of steps after which the chain is within 1/4 of its stationary
distribution in total variation, from any start. For a reversible chain `gap` here is the absolute
spectral gap, which is the spectral gap unless a negative eigenvalue is larger in size. For any
other chain it is the pseudo spectral gap.
"""

import math

from mcjax.common.arrays import Array
from mcjax.mixing.domains import AT_LEAST_ONE, LOG_PROBABILITY, NOT_NEGATIVE, SHARE, checked


def gap_from_mixing_time(mixing_time: Array, *, reversible: bool) -> Array:
    """Bound the gap of a uniformly ergodic chain from below, by (1.5).

    Args:
        mixing_time: An upper bound on t_mix.
        reversible: Whether the kernel is reversible.

    Returns:
        A lower bound on the absolute spectral gap if `reversible`, and otherwise on the pseudo
        spectral gap.
    """
    _, steps = checked(mixing_time=(mixing_time, AT_LEAST_ONE))
    return 1 / (1 + steps / math.log(2)) if reversible else 1 / (2 * steps)


def finite_mixing_time(gap: Array, *, log_min_probability: Array, reversible: bool) -> Array:
    """Bound the mixing time of a chain on finitely many states, by (1.6).

    With an estimated gap this is the estimate (3.16) or (3.17), and no longer a bound.

    Args:
        gap: A lower bound on the absolute spectral gap if `reversible`, and otherwise on the pseudo
            spectral gap.
        log_min_probability: A lower bound on the log stationary probability of every state.
        reversible: Whether the kernel is reversible.

    Returns:
        An upper bound on t_mix, as a whole float.
    """
    xp, gap, rarest = checked(
        gap=(gap, SHARE), log_min_probability=(log_min_probability, LOG_PROBABILITY)
    )
    distance = 2 * math.log(2) - rarest
    return xp.ceil(distance / (2 * gap) if reversible else (1 + distance) / gap)


def metropolis_mixing_time(
    gap: Array, *, min_acceptance: Array, log_contrast: Array, reversible: bool
) -> Array:
    """Bound the mixing time of a Metropolis chain, by (3.18).

    With an estimated gap this is the estimate (3.19), and no longer a bound.

    Args:
        gap, reversible: As for `finite_mixing_time`.
        min_acceptance: A lower bound on the probability of moving, from every state.
        log_contrast: An upper bound on log N_q, where q is the distribution of an accepted move
            from any state.

    Returns:
        An upper bound on t_mix.
    """
    _, gap, acceptance, contrast = checked(
        gap=(gap, SHARE),
        min_acceptance=(min_acceptance, SHARE),
        log_contrast=(log_contrast, NOT_NEGATIVE),
    )
    return 1 + 2 / acceptance + (2 + contrast / 2) / (gap if reversible else gap / 2)
