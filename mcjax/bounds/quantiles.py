"""Which sample quantiles enclose a true one."""

from mcjax.bounds.sharp import sharp_rate
from mcjax.common.arrays import Array, bisect, floats


def quantile_shares(
    quantile: Array,
    *,
    steps: Array,
    gap: Array,
    reversible: bool,
    confidence: Array,
    chains: Array = 1,
) -> tuple[Array, Array]:
    """The levels whose sample quantiles are confidence limits for a quantile of f.

    The p-quantile q has P(f <= q) >= p and P(f < q) <= p, and the sharp bound is applied to those
    two events. It assumes stationary chains, and needs no range, variance or density. Ties are
    allowed.

    Args:
        quantile: p, between 0 and 1.
        steps, gap, reversible, confidence, chains: See `mcjax.bounds`.

    Returns:
        (low, high). With N draws in order, counted from 0, the limits are draws floor(N low) and
        ceil(N high) - 1. A level outside [0, 1] means too few draws for a limit on that side.
    """
    xp, p, n, gap, confidence, m = floats(quantile, steps, gap, confidence, chains)
    budget = xp.log(2 / (1 - confidence)) / (m * n)

    def plausible(share: Array) -> Array:
        rate = sharp_rate(p, xp.clip(share, 0, 1), gap=gap, reversible=reversible)
        return (rate <= budget) & (share >= -0.5) & (share <= 1.5)

    ends = xp.asarray([-1.0, 2.0], p.dtype).reshape(2, *[1] * xp.ndim(plausible(p)))
    low, high = bisect(plausible, p, ends)
    return low, high
