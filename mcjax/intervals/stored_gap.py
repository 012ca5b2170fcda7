"""`spectral_gap`: the pooled estimate, from any source of draws."""

import os
from typing import Any

import numpy as np

from mcjax.checks import Gap, Labels, checked_gap
from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.io.pytrees import is_nest
from mcjax.io.reading import read_draws
from mcjax.io.selection import finite_model


def spectral_gap(draws: Any, *, reversible: bool = True, thin: int = 1) -> Gap:
    """Estimate the spectral gap, leaning toward slow mixing.

    Give every coordinate of the state, with f and the log density if you have them: the estimate
    sees only slowness that some linear combination of them shows. It assumes stationary,
    independent chains, and cannot see a mode that none has visited. Lagged covariances are pooled
    around the mean of all chains, so chains that stay in different modes give a gap near zero.

    Args:
        draws: Draws after the burn-in, [chain, draw] or [chain, draw, coordinate]; or anything
            else that `read_draws` takes.
        reversible: Pass False to get the pseudo spectral gap of a non-reversible chain. That is
            also what a source gets if it names a sampler that is not reversible.
        thin: The steps between draws, which a `Run` knows itself. The gap is for one step.

    Returns:
        A `Gap`. It is not `reliable` if the chains are too short, stuck, drifting or in
        disagreement, or if they were declared reversible and do not look it.

    Raises:
        InputError: `draws` is not an array of finite numbers with at least two axes, or is refused
            by `read_draws`.
    """
    if thin == 1 and hasattr(draws, "named_draws"):
        thin = draws.thin
    labels = None
    if not _is_plain_array(draws):
        model = finite_model(read_draws(draws))
        draws, labels = model.by_walker(model.values), Labels(model.names)
        reversible = reversible and model.origin.reversible is not False
    array, thin = _checked_array(draws), validate.count("thin", thin)
    return checked_gap(array, labels, reversible=reversible, thin=thin)[0]


def _checked_array(draws: Any) -> np.ndarray:
    try:
        array = np.asarray(draws)
    except (TypeError, ValueError):
        raise InputError("draws must be an array, with chains of equal length.") from None
    if array.dtype.kind not in "biuf" or array.ndim < 2 or not array.size:
        raise InputError(
            "draws must be numbers shaped [chain, draw] or [chain, draw, coordinate], not "
            f"{array.dtype} of shape {array.shape}."
        )
    if not np.isfinite(array).all():
        chain, draw, *_ = np.argwhere(~np.isfinite(array))[0]
        raise InputError(f"Draw {draw} of chain {chain} is NaN or infinite.")
    return array.reshape(*array.shape[:2], -1)


def _is_plain_array(source: Any) -> bool:
    """Whether the source is numbers alone, which are taken as they are."""
    if isinstance(source, list | tuple):
        return not is_nest(source) and not any(isinstance(x, str | os.PathLike) for x in source)
    labelled = any(dimension == "draw" for dimension in getattr(source, "dims", ()))
    named = any(isinstance(name, str) for name in getattr(source, "columns", ()))
    return hasattr(source, "shape") and not labelled and not named
