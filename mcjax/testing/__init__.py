"""Exact unit tests for samplers.

The tests are those of Gandy and Scott, "Unit testing for MCMC and other Monte Carlo methods". A
correct sampler fails an assertion with probability at most `error`, 1e-5 by default, however slowly
it mixes. That assumes that all its randomness comes from the key that it is given, and that it does
not adapt. A pass does not show that the sampler mixes.
"""

from mcjax.testing.assertions import assert_invariant, assert_reversible
from mcjax.testing.baselines import geweke_p_values, talts_p_values
from mcjax.testing.kernel_assertions import assert_kernel, assert_preserves
from mcjax.testing.monte_carlo import (
    assert_continuous_law,
    assert_discrete_law,
    assert_mean,
    assert_p_values,
)
from mcjax.testing.report import Rejected, Report, WeakTestWarning
from mcjax.testing.sequential import Schedule

__all__ = [
    "Rejected",
    "Report",
    "Schedule",
    "WeakTestWarning",
    "assert_continuous_law",
    "assert_discrete_law",
    "assert_invariant",
    "assert_kernel",
    "assert_mean",
    "assert_p_values",
    "assert_preserves",
    "assert_reversible",
    "geweke_p_values",
    "talts_p_values",
]
