"""Tail bounds, their inverses and test boundaries, as pure array functions.

They broadcast, work under `jit` and `vmap`, and use float64 when no argument is a JAX array. They
do not validate their arguments. A "log tail" is the natural logarithm of P(|mean - E f| >=
deviation), where the mean is over all steps of all chains.

Every bound assumes independent chains that are stationary, or within `burn_in_error` of it. These
arguments mean the same throughout.

Args:
    deviation: t, the distance of the mean from E f.
    steps: n, each chain's steps after its burn-in.
    chains: m, the number of chains.
    gap: A lower bound on the spectral gap γ if `reversible`, and otherwise on the pseudo spectral
        gap γ_ps. A value above the true gap voids the bound.
    reversible: Whether the kernel satisfies detailed balance.
    variance: V, the variance of f under the stationary distribution.
    asymptotic_variance: σ², the limit of n times the variance of one chain's mean.
    burn_in_error: E(t0), the total variation distance of one chain from its stationary distribution
        after the burn-in. `mcjax.mixing.burn_in_log_error` bounds its logarithm.
    confidence: The least probability that an interval holds E f, such as 0.95.
"""

from mcjax.bounds.asymptotic import normal_log_tail, rosenthal_log_tail
from mcjax.bounds.betting import chain_means_interval
from mcjax.bounds.catoni import catoni_log_tail, catoni_mean
from mcjax.bounds.inverses import half_width, steps_needed
from mcjax.bounds.quantiles import quantile_shares
from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.sharp import sharp_interval, sharp_rate
from mcjax.bounds.stopping import expected_stopping_time, paper_stopping_time, stopping_log_tail
from mcjax.bounds.tails import bernstein_log_tail, chebyshev_log_tail, hoeffding_log_tail

__all__ = [
    "StoppingRule",
    "bernstein_log_tail",
    "catoni_log_tail",
    "catoni_mean",
    "chain_means_interval",
    "chebyshev_log_tail",
    "expected_stopping_time",
    "half_width",
    "hoeffding_log_tail",
    "normal_log_tail",
    "paper_stopping_time",
    "quantile_shares",
    "rosenthal_log_tail",
    "sharp_interval",
    "sharp_rate",
    "steps_needed",
    "stopping_log_tail",
]
