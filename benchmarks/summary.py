"""The posterior table, against ArviZ's, and against itself with ten times the variables."""

import functools
import tracemalloc
import warnings

import numpy as np
import scipy.signal

import mcjax
from benchmarks._measure import Row, best_seconds


def _fit(variables: int) -> dict[str, np.ndarray]:
    noise = np.random.default_rng(0).normal(size=(4, 1050, variables))
    return {"theta": np.ascontiguousarray(scipy.signal.lfilter([1], [1, -0.3], noise, 1)[:, 50:])}


def _table(fit: dict[str, np.ndarray]) -> None:
    """A declined table would be quicker, and no fair measure."""
    assert mcjax.summary(fit).guarantee == "estimated"


def _peak_megabytes(fit: dict[str, np.ndarray]) -> float:
    tracemalloc.start()
    _table(fit)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / 1e6


def measure() -> list[Row]:
    """ArviZ is given its own object, ready made. Memory is the peak beyond the draws themselves."""
    small, large = _fit(1000), _fit(10_000)
    with warnings.catch_warnings(action="ignore"):
        import arviz

        theirs = functools.partial(arviz.summary, arviz.from_dict(posterior=small))
        ours, peer, tenfold = best_seconds(
            lambda: _table(small), lambda: len(theirs()), lambda: _table(large), rounds=2
        )
    little, much = _peak_megabytes(small), _peak_megabytes(large)
    what, more = "`summary` of 4 × 1000 draws of 1,000 variables", "10,000 variables against 1,000"
    return [
        Row(f"{what}, against `az.summary`", f"{ours:.2f} s", f"{peer:.2f} s", peer / ours, 2),
        Row(f"{more}, time", f"{tenfold:.2f} s", f"{ours:.2f} s", tenfold / ours, at_most=12),
        Row(
            f"{more}, peak memory", f"{much:.0f} MB", f"{little:.0f} MB", much / little, at_most=12
        ),
    ]
