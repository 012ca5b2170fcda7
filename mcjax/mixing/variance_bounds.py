"""How wrong the variance estimates can be: Gyori and Paulin's Propositions 3.1 to 3.3.

All of these are for one chain of `draws` draws after burn-in. `burn_in_error` is E(t0), its total
variation distance from the stationary law by then.
"""

from typing import NamedTuple

from mcjax.bounds.tails import safe_log
from mcjax.common.arrays import Array
from mcjax.mixing.domains import (
    AT_LEAST_ONE,
    FINITE_SIZE,
    GAP,
    NOT_NEGATIVE,
    POSITIVE,
    SHARE,
    UNIT,
    checked,
    log_decay,
)


class Bias(NamedTuple):
    """The most by which an estimator's expectation can be over and under the truth."""

    over: Array
    under: Array


def variance_log_tail(
    shortfall: Array,
    *,
    draws: Array,
    mixing_time: Array,
    bound: Array,
    burn_in_error: Array = 0.0,
) -> Array:
    """Bound log P(V - `variance` ≥ shortfall) for a uniformly ergodic chain, by (3.2).

    `bound` is C, a bound on |f - E f|. The bias term is 8 C² t_mix / n: the paper leaves
    out the C², which its proof needs unless C ≤ 1.
    """
    xp, shortfall, draws, mixing_time, deviation, burn_in = checked(
        shortfall=(shortfall, FINITE_SIZE),
        draws=(draws, AT_LEAST_ONE),
        mixing_time=(mixing_time, POSITIVE),
        bound=(bound, POSITIVE),
        burn_in_error=(burn_in_error, UNIT),
    )
    excess = xp.maximum(shortfall / deviation**2 - 8 * mixing_time / draws, 0)
    return xp.minimum(
        xp.logaddexp(-draws * excess**2 / (200 * mixing_time), safe_log(xp, burn_in)), 0
    )


def lag_window_bias(
    *,
    draws: Array,
    size: Array,
    variance: Array,
    gap: Array,
    reversible: bool,
    absolute_gap: Array = 0.0,
) -> Bias:
    """Bound the bias of the lag-window `asymptotic_variance` on a stationary chain.

    These are L and U of (3.5) for a reversible chain, and W of (3.6) otherwise, where `gap` is the
    pseudo spectral gap. The bounds are infinite unless ``draws > 3 * size + 1``.

    `absolute_gap` tightens the reversible bounds. An odd `size` needs it, since (3.5) is for even
    ones and the two-sided (6.4) takes its place.
    """
    xp, draws, lags, variance, gap, absolute_gap = checked(
        draws=(draws, AT_LEAST_ONE),
        size=(size, FINITE_SIZE),
        variance=(variance, FINITE_SIZE),
        gap=(gap, GAP if reversible else SHARE),
        absolute_gap=(absolute_gap, UNIT),
    )
    used, spare = xp.maximum(draws - lags, 1), draws - 3 * lags - 1
    centring = 4 * (2 * lags + 1) / (gap * used) ** 2
    if reversible:
        either = 2 / gap * xp.exp(log_decay(xp, absolute_gap, lags + 1))
        positive = 2 / gap * xp.exp(log_decay(xp, gap, lags + 1))
        even = lags % 2 == 0
        over = xp.where(even, xp.minimum(1, either), either) + centring
        under = xp.where(even, positive, either) + centring
    else:
        over = under = 4 / gap * xp.exp(log_decay(xp, gap, (lags + 1 - 1 / gap) / 2)) + 4 * centring
    factor = variance * used / xp.maximum(spare, 1)
    return Bias(*(xp.where(spare > 0, factor * side, xp.inf)[()] for side in (over, under)))


def lag_window_log_tail(
    distance: Array,
    *,
    draws: Array,
    size: Array,
    mixing_time: Array,
    bound: Array,
    bias: Array,
    burn_in_error: Array = 0.0,
) -> Array:
    """Bound the log probability that the lag-window estimate is off by `distance`, on one side.

    With `bias` from `lag_window_bias(...).under` this bounds P(σ² - estimate ≥ distance), as in
    (3.8) and (3.9); with `.over`, the other side. With `bias=0` it bounds either side of the
    estimate's own expectation, which is half of (3.7). The chain must be uniformly ergodic, and
    |f - E f| ≤ `bound`.
    """
    xp, distance, draws, lags, mixing_time, deviation, bias, burn_in = checked(
        distance=(distance, FINITE_SIZE),
        draws=(draws, AT_LEAST_ONE),
        size=(size, FINITE_SIZE),
        mixing_time=(mixing_time, POSITIVE),
        bound=(bound, POSITIVE),
        bias=(bias, NOT_NEGATIVE),
        burn_in_error=(burn_in_error, UNIT),
    )
    excess = xp.maximum(distance - bias, 0) / ((2 * lags + 1) * deviation**2)
    exponent = excess**2 * xp.maximum(draws - 3 * lags - 1, 0) / (512 * mixing_time)
    return xp.minimum(xp.logaddexp(-exponent, safe_log(xp, burn_in)), 0)
