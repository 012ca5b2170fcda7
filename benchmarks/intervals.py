"""`interval` on many draws, against ArviZ's Monte Carlo standard error."""

import warnings

import numpy as np
import scipy.signal

import mcjax
from benchmarks._measure import Row, best_seconds


def measure() -> list[Row]:
    """Both get the same 1000 × 10,000 draws and nothing else, so ours estimates the gap too."""
    with warnings.catch_warnings(action="ignore"):
        import arviz

    noise = np.random.default_rng(0).normal(size=(1000, 10_200))
    draws = np.ascontiguousarray(scipy.signal.lfilter([1], [1, -0.9], noise)[:, 200:])
    rows = []
    for kind, values in (("real values", draws), ("an event", (draws > 1).astype(float))):
        ours, peer = best_seconds(
            lambda values=values: mcjax.interval(values).low,
            lambda values=values: arviz.mcse(values),
            rounds=2,
        )
        what = f"`interval` on 1000 × 10,000 draws of {kind}, against ArviZ's `mcse`"
        rows.append(Row(what, f"{ours:.2f} s", f"{peer:.2f} s", peer / ours, at_least=1))
    return rows
