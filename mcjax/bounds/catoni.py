"""An estimate of an unbounded mean whose error has a normal-like tail, from independent chains.

It is that of Catoni, "Challenging the empirical mean and empirical variance: a deviation study"
(2012), applied to the chains' means. It assumes only what Chebyshev's bound does.
"""

import math
from typing import Any

from mcjax.bounds.tails import chain_mean_variance
from mcjax.common.arrays import Array, bisect, floats


def catoni_log_tail(
    deviation: Array,
    *,
    steps: Array,
    gap: Array,
    reversible: bool,
    variance: Array,
    asymptotic_variance: Array,
    chains: Array,
) -> Array:
    """The tail of `catoni_mean`, when that is given the confidence that this tail leaves.

    It assumes that f has a finite variance. It never falls below 2 exp(-chains / 2), so a
    confidence of 0.95 needs 8 chains. It gains on Chebyshev's bound from 12.

    Args:
        deviation, steps, gap, reversible, chains: See `mcjax.bounds`.
        variance, asymptotic_variance: V and σ², or upper bounds on them.

    Returns:
        A bound on log P(|estimate - E f| >= deviation), at most 0.
    """
    spread = chain_mean_variance(steps, gap, reversible, variance, asymptotic_variance)
    xp, t, v, m = floats(deviation, spread, chains)
    share = 1 / (1 + v / xp.where(t != 0, t, 1.0) ** 2)
    return xp.minimum(math.log(2) - xp.where(t != 0, m * share / 2, 0.0), 0.0)


def catoni_mean(
    means: Array,
    *,
    steps: Array,
    gap: Array,
    reversible: bool,
    variance: Array,
    asymptotic_variance: Array,
    confidence: Array,
) -> Array:
    """A mean of the chains' means in which a far one counts only logarithmically.

    Args:
        means: Each chain's mean of f, [..., chain]. There must be more than 2 log(2 / (1 -
            confidence)) chains.
        steps, gap, reversible, confidence: See `mcjax.bounds`.
        variance, asymptotic_variance: V and σ², or upper bounds on them.

    Returns:
        The centre of the interval whose half-width `catoni_log_tail` gives.
    """
    spread = chain_mean_variance(steps, gap, reversible, variance, asymptotic_variance)
    xp, means, v, confidence = floats(means, spread, confidence)
    m, level = means.shape[-1], xp.log(2 / (1 - confidence))
    scale = xp.sqrt(2 * level * (m - 2 * level) / xp.where(v > 0, v, 1.0))[..., None] / m
    too_low = lambda centre: _influence(xp, scale * (means - centre[..., None])).sum(axis=-1) > 0
    return bisect(too_low, means.min(axis=-1), means.max(axis=-1))


def _influence(xp: Any, x: Array) -> Array:
    """ψ."""
    return xp.sign(x) * xp.log1p(xp.abs(x) + x**2 / 2)
