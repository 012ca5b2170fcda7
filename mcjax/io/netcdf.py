"""ArviZ's netCDF files: the groups `posterior` and `sample_stats` of the InferenceData schema."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError, require
from mcjax.io import limits, samplers
from mcjax.io.draws import Draws
from mcjax.io.objects import Labelled, from_labelled


def read_netcdf(path: Path) -> Draws:
    """The posterior group, or the top level of a file without groups."""
    h5netcdf = require("h5netcdf", extra="netcdf", purpose=f"Reading the netCDF file {path}")
    with h5netcdf.File(path, "r", decode_vlen_strings=True, phony_dims="sort") as file:
        groups = list(file.groups)
        if groups and "posterior" not in groups:
            raise InputError(f"there is no posterior group, only {listed(groups)}.")
        wanted = [file[name] for name in ("posterior", "sample_stats") if name in groups] or [file]
        shapes = [item.shape for group in wanted for item in group.variables.values()]
        limits.check_size("it", sum(map(math.prod, shapes)))
        posterior, *statistics = map(_arrays, wanted)
        draws = from_labelled(posterior, statistics[0] if statistics else {})
        return samplers.of_arviz(draws, wanted[0].attrs)


def _arrays(group: Any) -> dict[str, Labelled]:
    arrays = {}
    for name, variable in group.variables.items():
        if name not in variable.dimensions:
            labels = {d: found for d in variable.dimensions if (found := _labels(group, d))}
            arrays[name] = Labelled(_decoded(variable), variable.dimensions, labels)
    auxiliary = (str(v.attrs.get("coordinates", "")).split() for v in group.variables.values())
    coordinates = {name for names in auxiliary for name in names}
    return {name: item for name, item in arrays.items() if name not in coordinates}


def _labels(group: Any, dimension: str) -> list[Any]:
    """A dimension's coordinate, which a DataTree's group may inherit from the one above."""
    while group is not None and dimension not in group.variables:
        group = group.parent
    if group is None:
        return []
    labels = group.variables[dimension][...]
    return [b"".join(row) for row in labels] if labels.ndim == 2 else list(labels)


def _decoded(variable: Any) -> np.ndarray:
    """The values that xarray would give: booleans, NaN for fill values, and packing undone."""
    array, attributes = np.asarray(variable[...]), variable.attrs
    if array.dtype.kind not in "iuf":
        return array
    if attributes.get("dtype") == "bool":
        return array.astype(bool)
    if str(attributes.get("_Unsigned")).lower() == "true" and array.dtype.kind == "i":
        values = array.astype(f"u{array.dtype.itemsize}")
    else:
        values = array
    for key in ("_FillValue", "missing_value"):
        if key in attributes and (missing := np.isin(array, attributes[key])).any():
            values = np.where(missing, np.nan, values)
    if "scale_factor" in attributes or "add_offset" in attributes:
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        return values.astype(np.float64) * scale + offset
    return values
