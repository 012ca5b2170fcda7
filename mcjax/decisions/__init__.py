"""Is E f above a threshold? These are the batch statistics behind `mcjax.decide`'s tests."""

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
