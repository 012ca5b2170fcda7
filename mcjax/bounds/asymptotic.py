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
    """The central limit theorem's log P(|mean - E f| >= deviation). It is not a bound."""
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
    """The tail behind Rosenthal's interval: Chebyshev's inequality in the limit.

    It needs no central limit theorem, only a variance of order 1/n, a smaller bias and a
    consistent estimate of the asymptotic variance. `slack` is the ε of Theorem 1 in "Simple
    confidence intervals for MCMC without CLTs". At 95% the half-width is 4.48 standard errors.
    """
    xp, t, n, sigma2, m, slack = floats(deviation, steps, asymptotic_variance, chains, slack)
    log_variance = safe_log(xp, sigma2) + 2 * xp.log1p(slack) - xp.log(m * n)
    return xp.minimum(log_variance_over_square(xp, log_variance, t), 0.0)
