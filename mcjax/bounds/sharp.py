"""The optimal Hoeffding bound of León and Perron (2004), for f in [0, 1]."""

from typing import Any

from mcjax.bounds.tails import effective_gap
from mcjax.common.arrays import Array, bisect, floats

#: Within this radius `_divergence` uses its series, whose first omitted term is 4e-16 of the sum.
#: Outside it, cancellation costs the direct form a factor of at most 2 / 0.03 in precision.
_SERIES_RADIUS = 0.03


def sharp_rate(mean: Array, observed: Array, *, gap: Array, reversible: bool) -> Array:
    """The rate I of León and Perron's optimal Hoeffding bound, for f in [0, 1].

    For stationary chains, the mean of N steps reaches `observed` with probability at most exp(-N
    I), on either side of the true mean. N counts the steps of all independent chains.

    The worst chain has two states and redraws its state with probability `gap`. I is the
    divergence, over its four transitions, of the likeliest flow that spends the share `observed` in
    the upper state. Every term is positive, so float32 suffices; the closed form cancels.

    Args:
        mean: μ, the true E f.
        observed: x, the value that the mean of the steps reaches.
        gap, reversible: See `mcjax.bounds`.

    Returns:
        I(μ, x), which is 0 at x = μ, and infinite if μ is 0 or 1 and x is not.
    """
    xp, mu, x, gap = floats(mean, observed, gap)
    gap = effective_gap(gap, reversible)
    spread, noise = x * (1 - x), gap * xp.sqrt(mu * (1 - mu))
    root = noise + xp.sqrt(noise**2 + 4 * (1 - gap) * spread)
    flow = 2 * spread * noise / xp.where(root > 0, root, 1.0)
    rate = 0.0
    for share, leave, stay in (
        (1 - x, gap * mu, 1 - gap + gap * (1 - mu)),
        (x, gap * (1 - mu), 1 - gap + gap * mu),
    ):
        excess = flow - share * leave
        rate += _divergence(xp, share * leave, excess) + _divergence(xp, share * stay, -excess)
    return xp.where(((mu <= 0) | (mu >= 1)) & (x != mu), xp.inf, rate)[()]


def _divergence(xp: Any, expected: Array, excess: Array) -> Array:
    """q log(q / p) - q + p, for p = expected and q = expected + excess."""
    ratio = xp.maximum(excess / xp.where(expected > 0, expected, 1.0), -1.0)
    small = xp.clip(ratio, -_SERIES_RADIUS, _SERIES_RADIUS)
    series = 0.0
    for power in range(10, 1, -1):
        series = 1 / (power * (power - 1)) - small * series
    direct = (1 + ratio) * xp.log1p(xp.where(ratio > -1, ratio, 0.0)) - ratio
    return expected * xp.where(ratio == small, small**2 * series, direct)


def sharp_interval(
    observed: Array,
    *,
    steps: Array,
    gap: Array,
    reversible: bool,
    confidence: Array,
    chains: Array = 1,
) -> tuple[Array, Array]:
    """The confidence interval for E f that holds every mean which `sharp_rate` does not rule out.

    It assumes stationary chains, f in [0, 1] and a length fixed in advance. It needs no variance,
    and an event that was never seen gets a positive upper limit.

    Args:
        observed: The mean of f over all chains.
        steps, gap, reversible, confidence, chains: See `mcjax.bounds`.

    Returns:
        The limits (low, high), within [0, 1].
    """
    xp, x, n, gap, confidence, m = floats(observed, steps, gap, confidence, chains)
    budget = xp.log(2 / (1 - confidence)) / (m * n)
    plausible = lambda mean: sharp_rate(mean, x, gap=gap, reversible=reversible) <= budget
    ends = xp.asarray([0.0, 1.0], x.dtype).reshape(2, *[1] * xp.ndim(plausible(x)))
    low, high = bisect(plausible, x, ends)
    return low, high
