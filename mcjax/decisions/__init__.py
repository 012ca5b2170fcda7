"""The tests of `mcjax.decide`, run on many chains at once to study their errors and lengths.

A "grid" is the broadcast shape of the thresholds, errors and indifference regions. Each test of the
grid runs on each chain separately.
"""

from mcjax.decisions.batch import Monitor, Stops, stopping_times
from mcjax.decisions.statistics import error_rate, mean_stopping_time, stopping_distribution

__all__ = [
    "Monitor",
    "Stops",
    "error_rate",
    "mean_stopping_time",
    "stopping_distribution",
    "stopping_times",
]
