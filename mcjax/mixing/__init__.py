"""Spectral gaps, variances, mixing times, burn-in and thinning, from arrays.

Equation and proposition numbers are those of Gyori and Paulin, "Non-asymptotic confidence intervals
for MCMC in practice", unless another paper is named. The formulas broadcast, work under `jit` and
`vmap`, and use float64 when no argument is a JAX array. An argument outside its range raises
`InputError`, unless it is being traced.

The mixing time t_mix is the number of steps that brings a chain within 1/4 of its stationary
distribution in total variation, from any start. A chain that has one is called uniformly ergodic.
"""

from mcjax.mixing.burn_in import burn_in_log_error, burn_in_steps, log_contrast
from mcjax.mixing.extremes import density_extremes
from mcjax.mixing.iterative import iterative_gap
from mcjax.mixing.thinning import best_thinning
from mcjax.mixing.times import finite_mixing_time, gap_from_mixing_time, metropolis_mixing_time
from mcjax.mixing.variance_bounds import lag_window_bias, lag_window_log_tail, variance_log_tail
from mcjax.mixing.variances import asymptotic_variance, variance

__all__ = [
    "asymptotic_variance",
    "best_thinning",
    "burn_in_log_error",
    "burn_in_steps",
    "density_extremes",
    "finite_mixing_time",
    "gap_from_mixing_time",
    "iterative_gap",
    "lag_window_bias",
    "lag_window_log_tail",
    "log_contrast",
    "metropolis_mixing_time",
    "variance",
    "variance_log_tail",
]
