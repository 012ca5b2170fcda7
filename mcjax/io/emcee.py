"""The files of emcee's `HDFBackend`.

A run is a group with the datasets `chain`, [step, walker, parameter], and `log_prob`, and perhaps
`blobs`. Room is reserved in advance, so only the first `iteration` steps have been written.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError
from mcjax.io import limits, objects
from mcjax.io.draws import Draws


def is_run(item: Any) -> bool:
    """Whether an item of an HDF5 file is the group of a run."""
    return {"nwalkers", "iteration"} <= set(item.attrs) and hasattr(item, "keys")


def from_groups(runs: Mapping[str, Any]) -> Draws:
    """The file's only run, or the one with emcee's default name. Its parameters are ``x[i]``."""
    if len(runs) > 1 and "mcmc" not in runs:
        raise InputError(f"it holds several runs of emcee: {listed(runs)}. Save one by itself.")
    name = "mcmc" if "mcmc" in runs else next(iter(runs))
    group = runs[name]
    steps = int(group.attrs["iteration"])
    if steps < 1:
        raise InputError("emcee has not yet stored a step in it.")
    stored = {key: group[key] for key in ("chain", "log_prob", "blobs") if key in group}
    if stored["chain"].ndim != 3 or min(len(array) for array in stored.values()) < steps:
        raise ValueError(f"its arrays do not hold {steps:,} steps of an ensemble")
    limits.check_size("it", sum(array.size for array in stored.values()))
    arrays = {"x": stored["chain"][:steps], "lp": stored["log_prob"][:steps]}
    if "blobs" in stored and not stored["blobs"].dtype.hasobject:
        blobs = stored["blobs"][:steps]
        named = {key: blobs[key] for key in blobs.dtype.names or ()} or {"blobs": blobs}
        arrays = {key: array for key, array in named.items() if array.dtype.kind in "biuf"} | arrays
    ordered = {key: np.swapaxes(arrays[key], 0, 1) for key in dict.fromkeys(["x", *arrays])}
    notes = [f"Of the runs {listed(runs)}, only {name} was read."] * (len(runs) > 1)
    return objects.from_mapping(ordered, axes_known=True).as_ensemble("emcee").remark(notes=notes)
