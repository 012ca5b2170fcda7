"""Tails of the mean that hold only in the limit of long chains."""

import math

import jax.scipy.special
import numpy as np
import scipy.special

from mcjax.bounds.tails import log_variance_over_square, safe_log
from mcjax.common.arrays import Array, floats


def normal_log_tail(
    deviation: Array, *, steps: Array, asymptotic_variance: Array, chains: Array = 1
) -> Array:
    """The normal approximation to the tail of the mean. It is not a bound.

    It assumes that the central limit theorem already applies, which fails for short chains and rare
    events.

    Args:
        deviation, steps, asymptotic_variance, chains: See `mcjax.bounds`.

    Returns:
        The approximate log P(|mean - E f| >= deviation).
    """
    xp, t, n, sigma2, m = floats(deviation, steps, asymptotic_variance, chains)
    log_cdf = scipy.special.log_ndtr if xp is np else jax.scipy.special.log_ndtr
    score = t * xp.sqrt(m * n) / xp.sqrt(xp.where(sigma2 == 0, 1.0, sigma2))
    return xp.where((sigma2 == 0) & (t > 0), -xp.inf, math.log(2) + log_cdf(-score))


def rosenthal_log_tail(
    deviation: Array,
    *,
    steps: Array,
    asymptotic_variance: Array,
    chains: Array = 1,
    slack: Array = 0.001,
) -> Array:
    """Chebyshev's inequality in the limit of long chains.

    This is Theorem 1 of Rosenthal, "Simple confidence intervals for MCMC without CLTs". It assumes
    that the mean's variance is of order 1/n, that its bias is of smaller order than 1/√n, and that
    `asymptotic_variance` is a consistent estimate. It needs no central limit theorem.

    Args:
        deviation, steps, asymptotic_variance, chains: See `mcjax.bounds`.
        slack: ε, the share by which the interval is widened. With the default, the half-width at
            95% is 1.001 / √0.05 = 4.48 standard errors.

    Returns:
        An asymptotic bound on log P(|mean - E f| >= deviation), at most 0.
    """
    xp, t, n, sigma2, m, slack = floats(deviation, steps, asymptotic_variance, chains, slack)
    log_variance = safe_log(xp, sigma2) + 2 * xp.log1p(slack) - xp.log(m * n)
    return xp.minimum(log_variance_over_square(xp, log_variance, t), 0.0)
