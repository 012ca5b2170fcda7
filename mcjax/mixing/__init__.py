"""Spectral gaps, variances, mixing times, burn-in and thinning, from arrays.

Equation numbers are those of Gyori and Paulin, "Non-asymptotic confidence intervals for MCMC in
practice".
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
