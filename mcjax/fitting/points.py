"""What the fitted samplers share: a state on the path base · tilt^β, and a contract."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import Array
from mcjax.kernels.contract import Contract

#: point -> (log base, log tilt).
Parts = Callable[[jax.Array], tuple[jax.Array, jax.Array]]


class Point(NamedTuple):
    """An unconstrained vector, with what was computed there.

    A step reads only `position`, `base` and `value`, so the tuning may change between steps.
    """

    position: Array
    logdensity: Array
    #: The logarithms of the base and of the tilt.
    base: Array
    value: Array
    #: The log density less that of the independence proposal, if there is one. Chains wait
    #: longest where this is highest.
    log_weight: Array


def tempered(base: Array, tilt: Array, beta: Array) -> jax.Array:
    """The log density at β. Where the base is zero, or β is, the tilt may be anything."""
    return base + jnp.where((beta > 0) & (base > -jnp.inf), beta * tilt, 0)


def point_at(parts: Parts, position: jax.Array, beta: Array) -> Point:
    """The state at a position."""
    base, tilt = parts(position)
    return Point(position, tempered(base, tilt, beta), base, tilt, jnp.zeros_like(base))


def _log_weight(state: Any) -> list[Array]:
    return [state.log_weight]


#: The contract of a Metropolis kernel on points.
CONTRACT = Contract(True, True, one_density=True, auxiliary=_log_weight)
