"""An interval from the means of independent chains, which needs no gap."""

from mcjax.common.arrays import Array, bisect, floats

#: Just under 1, so that a chain whose mean is 0 cannot take the whole wealth. Any stakes below 1
#: give a valid interval.
_LARGEST_STAKE = 0.99
#: The limits are found to 2^-24 of the range, which is float32's precision, and err outward.
_HALVINGS = 24


def chain_means_interval(
    means: Array, *, confidence: Array, burn_in_error: Array = 0.0
) -> tuple[Array, Array]:
    """A confidence interval for E f from the means of independent chains, for f in [0, 1].

    It assumes only that the chains are independent and alike, so it holds for any kernel. Its width
    cannot fall below about log(4 / (1 - confidence)) / chains, so it suits hundreds of chains and
    more.

    This is the betting argument of Waudby-Smith and Ramdas, "Estimating means of bounded random
    variables by betting". Staking a share c on each chain multiplies wealth by 1 - c + c x / μ,
    which is fair at the true μ, so a large fortune rules μ out. The wealth is split in advance over
    the stakes 0.99, 0.495, ..., so the order of the chains does not matter.

    Args:
        means: Each chain's mean of f, [..., chain].
        confidence: See `mcjax.bounds`.
        burn_in_error: E(t0). It bounds the bias of a chain's mean, and widens each side.

    Returns:
        The limits (low, high), within [0, 1].
    """
    xp, means, confidence, bias = floats(means, confidence, burn_in_error)
    order = xp.arange(means.shape[-1].bit_length())  # A stake below 1 / chains never pays.
    stakes = (_LARGEST_STAKE * 0.5**order)[:, None]
    log_shares = -xp.log((order + 1.0) * (order + 2.0))

    def lower_limit(values: Array) -> Array:
        def plausible(mean: Array) -> Array:
            odds = values / xp.maximum(mean, 1e-30)[..., None] - 1
            wealth = xp.log1p(stakes * odds[..., None, :]).sum(axis=-1) + log_shares
            most = wealth.max(axis=-1)
            total = most + xp.log(xp.exp(wealth - most[..., None]).sum(axis=-1))
            return total < xp.log(2 / (1 - confidence))

        return xp.maximum(
            bisect(plausible, values.mean(axis=-1), 0.0, halvings=_HALVINGS) - bias, 0.0
        )

    return lower_limit(means), 1 - lower_limit(1 - means)
