"""How long a hypothesis test takes, when the true mean is known or supposed."""

import jax

from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.tails import effective_gap
from mcjax.common.arrays import Array, bisect, floats


def stopping_log_tail(rule: StoppingRule, mean: Array, steps: Array, index: Array) -> Array:
    """A bound on the log probability that the test is still running after a look.

    For the "sequential" method this is (3.9) or (3.13) of Gyori and Paulin, "Hypothesis testing
    for Markov chain Monte Carlo", with the actual distance of `mean` from the threshold.
    """
    xp, lower, upper, mean, n = floats(*rule.limits(steps, index), mean, steps)
    beyond = xp.maximum(xp.maximum(mean - upper, lower - mean), 0.0)
    exponent = rule.chains * n * effective_gap(rule.gap, rule.reversible) * beyond**2
    return xp.where(lower >= upper, -xp.inf, -exponent)


def expected_stopping_time(rule: StoppingRule, mean: Array) -> Array:
    """A bound on each chain's expected steps, from summing the tails. It may be infinite."""
    xp, mean, *leaves = floats(mean, *jax.tree.leaves(rule))
    axes = max(leaf.ndim for leaf in (mean, *leaves))
    # A test that looks at every step is bounded at every 1% instead. Both reach about 1e15.
    count = {"sequential": 3500, "fixed": 1}.get(rule.method, 140)
    index = xp.arange(1.0, count + 1).reshape(count, *[1] * axes)
    looks = rule.look(xp.ceil(1.01 ** (index - 1)) if rule.method == "sequential" else index)
    looks, tails = xp.broadcast_arrays(looks, xp.exp(stopping_log_tail(rule, mean, looks, index)))
    total = looks[0] + (xp.diff(looks, axis=0) * tails[:-1]).sum(axis=0)
    return xp.where(tails[-1] > 1e-30, xp.inf, total)[()]


def paper_stopping_time(rule: StoppingRule, mean: Array) -> Array:
    """The paper's closed-form bound on one chain's expected steps under the "sequential" method.

    With a region it is the bound in the proof of Proposition 3.5, for any `mean` outside the
    region. Without one it is (3.12).
    """
    xp, mean, r, eps, gap = floats(mean, rule.threshold, rule.error, rule.gap)
    gap = effective_gap(gap, rule.reversible)
    if (delta := rule.indifference) is not None:
        margin = rule.margin()
        spread = xp.sqrt((margin + 2 * delta) / (gap * delta**3) + 2 / (gap * delta**2))
        return margin / delta + 2 * spread
    rate = gap * (mean - r) ** 2 / 4
    too_soon = lambda log_n: rate * xp.exp(log_n) < 1 - xp.log(eps) + 2 * log_n
    first = xp.ceil(xp.exp(bisect(too_soon, xp.asarray(0.0), 80.0)))
    return xp.where(rate > 0, first + eps / xp.where(rate > 0, rate, 1.0), xp.inf)[()]
