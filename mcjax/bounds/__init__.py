"""Tail bounds, their inverses and test boundaries, as pure array functions.

They work under `jit` and `vmap`, and in float64 when no argument is a JAX array. Probabilities
are natural logarithms. `gap` is the spectral gap of a reversible chain, and the pseudo spectral
gap otherwise. `steps` counts one chain's steps, and the chains are independent.
"""

from mcjax.bounds.asymptotic import normal_log_tail, rosenthal_log_tail
from mcjax.bounds.betting import chain_means_interval
from mcjax.bounds.inverses import half_width, steps_needed
from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.sharp import sharp_interval, sharp_rate
from mcjax.bounds.stopping import (
    expected_stopping_time,
    paper_stopping_time,
    stopping_log_tail,
)
from mcjax.bounds.tails import bernstein_log_tail, chebyshev_log_tail, hoeffding_log_tail

__all__ = [
    "StoppingRule",
    "bernstein_log_tail",
    "chain_means_interval",
    "chebyshev_log_tail",
    "expected_stopping_time",
    "half_width",
    "hoeffding_log_tail",
    "normal_log_tail",
    "paper_stopping_time",
    "rosenthal_log_tail",
    "sharp_interval",
    "sharp_rate",
    "steps_needed",
    "stopping_log_tail",
]
