"""Bounds on a vector's coordinates, and the map to them from the whole line."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.errors import InputError, suggest
from mcjax.kernels.metropolis import per_coordinate


class Limits(NamedTuple):
    """Each coordinate's bounds. With one, the map is an exponential, and with two a logistic."""

    low: np.ndarray
    high: np.ndarray

    def _kinds(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Which have one bound, which two, the bound to measure from, and the signed unit."""
        below, above = np.isfinite(self.low), np.isfinite(self.high)
        origin = np.where(below, self.low, np.where(above, self.high, 0))
        unit = np.where(below & above, self.high - origin, np.where(above, -1, 1))
        return below ^ above, below & above, origin, unit

    def inside(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The bounded vector, and the logarithm of the map's Jacobian."""
        one, two, origin, unit = self._kinds()
        vector, log_slopes = point, jnp.zeros_like(point)
        if one.any():
            # An exponential that is not used must not overflow either, or its gradient is NaN.
            log_slopes = jnp.where(one, point, 0)
            vector = jnp.where(one, origin + unit * jnp.exp(log_slopes), vector)
        if two.any():
            # Each half is measured from its own end, to keep its digits near a bound of 0.
            upper, top = point > 0, np.where(two, self.high, 0)
            outward = jnp.where(upper, point, -point)
            part = unit * jax.nn.sigmoid(-outward)
            vector = jnp.where(two, jnp.where(upper, top - part, origin + part), vector)
            slopes = np.log(np.abs(unit)) - outward - 2 * jnp.log1p(jnp.exp(-outward))
            log_slopes = jnp.where(two, slopes, log_slopes)
        return vector, log_slopes.sum()

    def free(self, vector: jax.Array) -> jax.Array:
        """The reverse of `inside`. A coordinate on or beyond a bound is not finite."""
        one, two, origin, unit = self._kinds()
        rest = jnp.where(two, (np.where(two, self.high, 0) - vector) / unit, 1)
        return jnp.where(one | two, jnp.log((vector - origin) / unit) - jnp.log(rest), vector)


def limits_of(bounds: Any, position: PyTree, names: list[str]) -> Limits:
    """Read `Posterior`'s bounds, for positions shaped like this one."""
    if isinstance(bounds, Mapping):
        bounds = _by_name(bounds, position)
    low, high = (
        np.asarray(per_coordinate("bounds", side, position))
        for side in _sides("bounds", (None, None) if bounds is None else bounds)
    )
    for j in np.flatnonzero(~(low < high)):
        raise InputError(
            f"The bounds of {names[j]} are {low[j]:g} and {high[j]:g}. The first must be the lower."
        )
    return Limits(low, high)


def _sides(name: str, pair: Any) -> tuple[Any, Any]:
    """Low and high, with an infinity for each None."""
    if isinstance(pair, Mapping | str) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise InputError(f"{name} must be a pair (low, high), not {pair!r}.")

    def filled(side: Any, missing: float) -> Any:
        fill = lambda value: missing if value is None else value
        return jax.tree.map(fill, side, is_leaf=lambda value: value is None)

    return filled(pair[0], -np.inf), filled(pair[1], np.inf)


def _by_name(bounds: Mapping[Any, Any], position: PyTree) -> tuple[PyTree, PyTree]:
    """Bounds such as ``{"tau": (0, None)}``, as two pytrees like the position."""
    parts = position._asdict() if hasattr(position, "_asdict") else position
    if not isinstance(parts, Mapping):
        raise InputError("bounds by name need a position that is a dict. Give (low, high).")
    for name in bounds.keys() - parts.keys():
        hint = suggest(str(name), map(str, parts))
        raise InputError(f"bounds has {name!r}, which is no part of the position.{hint}")
    sides = {}
    for name, part in parts.items():
        given = bounds.get(name, (None, None))
        pair = _by_name(given, part) if isinstance(given, Mapping) else given
        label = f"bounds[{name!r}]"
        sides[name] = [_like(label, side, part) for side in _sides(label, pair)]
    rebuilt = lambda end: {name: pair[end] for name, pair in sides.items()}
    if parts is position:
        return rebuilt(0), rebuilt(1)
    return type(position)(**rebuilt(0)), type(position)(**rebuilt(1))


def _like(label: str, side: Any, part: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(part)
    values = per_coordinate(label, side, part)
    pieces = np.split(values, np.cumsum([leaf.size for leaf in leaves])[:-1])
    return jax.tree.unflatten(structure, map(np.reshape, pieces, map(np.shape, leaves)))
