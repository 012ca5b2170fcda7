"""Streaming statistics of a factor's chains, in logarithms."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree, floats, two_sum
from mcjax.engine import Draw
from mcjax.errors import InputError
from mcjax.kernels.base import select
from mcjax.products.batch import f_of


class Sums(NamedTuple):
    """One chain's sum of f, as exp(peak) times `total`."""

    #: The largest log f so far.
    peak: Array
    total: tuple[Array, Array]
    #: A value that f may not take, or 0 if it took none.
    offence: Array

    def log_totals(self) -> np.ndarray:
        """The logarithm of each chain's sum, on the host."""
        with np.errstate(divide="ignore"):
            return self.peak + np.log(self.total[0].astype(np.float64) + self.total[1])


class LogSum(NamedTuple):
    """A reducer that sums a group's f without overflow, and with about 48 bits in float32."""

    f: Callable[[PyTree, Any], Any]
    log: bool

    def init(self, draw: Draw) -> Sums:
        """The empty sum."""
        zero = jnp.zeros((), float)
        return Sums(zero + jnp.finfo(zero.dtype).min, (zero, zero), zero)

    def update(self, sums: Sums, draw: Draw) -> Sums:
        """Add f at the draw."""
        value = f_of(self.f, draw.state)
        logarithm = value if self.log else jnp.log(value)
        rising = logarithm > sums.peak
        smaller = jnp.exp(-jnp.abs(logarithm - sums.peak))
        scale = jnp.where(rising, smaller, 1)
        scaled = (sums.total[0] * scale, sums.total[1] * scale)
        return Sums(
            jnp.where(rising, logarithm, sums.peak),
            two_sum(scaled, jnp.where(rising, 1, smaller)),
            jnp.where(is_valid(value, self.log), sums.offence, value),
        )

    def finalize(self, sums: Sums) -> Sums:
        """The sums of all chains."""
        return sums


class Sighting(NamedTuple):
    """One chain's latest energy, and the lowest that it has met."""

    latest: Array
    lowest: Array
    position: PyTree


class Lowest(NamedTuple):
    """A reducer that remembers where a chain's energy was lowest."""

    energy: Callable[[Any], jax.Array]

    def init(self, draw: Draw) -> Sighting:
        """The state before the first step."""
        energy = self.energy(draw.state.inner)
        return Sighting(energy, energy, draw.state.inner.position)

    def update(self, seen: Sighting, draw: Draw) -> Sighting:
        """Compare the draw with the best so far."""
        now = self.init(draw)
        return select(now.lowest < seen.lowest, now, seen)._replace(latest=now.latest)

    def finalize(self, seen: Sighting) -> Sighting:
        """The sightings of all chains."""
        return seen


def is_valid(value: Array, log: bool) -> Array:
    """Whether f, or its logarithm, may take this value."""
    xp, value = floats(value)
    return (value < xp.inf) & (log | (value >= 0))


def require_valid(values: np.ndarray, log: bool, owners: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a negative, NaN or infinite f. Chains are on the first axis."""
    if (valid := is_valid(values, log)).all():
        return
    where = tuple(np.argwhere(~valid)[0])
    value, name = values[where], names[owners[where[0]]]
    if value < 0:
        raise InputError(
            f"f is negative ({value:.6g}) for {name}. A relative precision needs f ≥ 0: shift f, "
            "or use mcjax.estimate. If f returns a logarithm, pass log=True."
        )
    hint = " If it overflows, return its logarithm and pass log=True." if not log else ""
    raise InputError(f"{'log f' if log else 'f'} is {value} at a state of {name}.{hint}")


def require_positive(log_means: np.ndarray, names: Sequence[str]) -> None:
    """Refuse a factor that was estimated as zero. Factors are on the last axis."""
    if np.isneginf(log_means).any():
        name = names[np.argwhere(np.isneginf(log_means))[0, -1]]
        raise InputError(
            f"The estimate of {name} is zero: f was 0 at every state that an average saw. Split a "
            "rare event into likelier nested ones. If f underflows, return its logarithm and "
            "pass log=True."
        )
