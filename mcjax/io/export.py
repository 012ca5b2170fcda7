"""A run's kept draws, as named draws and as ArviZ's object."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from mcjax.errors import InputError, require
from mcjax.io.draws import Draws, Origin
from mcjax.io.objects import from_mapping
from mcjax.io.pytrees import named_arrays


def _arrays(positions: Any, values: Any) -> tuple[dict[str, Any], str | None]:
    """The kept arrays by name, and the name of f if it is one number."""
    if positions is None:
        raise InputError("This run kept no draws. Call mcjax.sample with keep_draws=True.")
    arrays = named_arrays(positions, lists_are_arrays=False)
    if values is None:
        return arrays, None
    name = "f"
    while name in arrays:
        name += "_"
    return arrays | {name: values}, name if values.ndim == 2 else None


def as_draws(positions: Any, values: Any, origin: Origin, remarks: tuple[str, ...]) -> Draws:
    """Positions and values of f, [chain, draw, ...], with the run's warnings."""
    arrays, main = _arrays(positions, values)
    draws = from_mapping(arrays, axes_known=True)
    return dataclasses.replace(draws, origin=origin, main=main).remark(warnings=remarks)


def as_arviz(positions: Any, values: Any) -> Any:
    """The same as an InferenceData, or from ArviZ 1 a DataTree."""
    posterior = {name: np.asarray(array) for name, array in _arrays(positions, values)[0].items()}
    with warnings.catch_warnings(action="ignore"):  # It doubts more chains than draws.
        arviz = require("arviz", extra="arviz", purpose="Run.to_arviz")
        if arviz.__version__.startswith("0."):
            data = arviz.from_dict(posterior=posterior)
        else:
            data = arviz.from_dict({"posterior": posterior})
    data.posterior.attrs["inference_library"] = "mcjax"
    return data
