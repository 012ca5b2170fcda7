"""Draws from any source."""

from collections.abc import Mapping
from typing import Any

from mcjax.io import objects
from mcjax.io.draws import Draws


def is_bare_array(source: Any) -> bool:
    """Whether the source carries no names."""
    return not isinstance(source, Draws | Mapping) and not hasattr(source, "dims")


def read_draws(source: Any) -> Draws:
    """Named draws from an array or another library's object."""
    if isinstance(source, Draws):
        return source
    if hasattr(source, "get_samples"):
        return objects.from_numpyro(source)
    if hasattr(source, "dims") or hasattr(source, "groups"):
        return objects.from_xarray(source)
    if isinstance(source, Mapping):
        return objects.from_mapping(source)
    return objects.from_array(source)
