"""The estimated parameters' priors, each cut off at its bounds and normalised."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from scipy.special import gammaln

from mcjax.common.arrays import Array

#: A value on each scale is the natural logarithm divided by this, or is linear.
LOG_UNITS = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
#: The log density of each distribution in its standard form, under SciPy's name for it.
_STANDARD = {
    "uniform": lambda z, shape: jnp.zeros_like(z),
    "norm": lambda z, shape: -(z**2) / 2 - _LOG_ROOT_TWO_PI,
    "laplace": lambda z, shape: -abs(z) - math.log(2),
    "cauchy": lambda z, shape: -jnp.log1p(z**2) - math.log(math.pi),
    "gamma": lambda z, shape: jax.scipy.special.xlogy(shape - 1, z) - z - gammaln(shape),
    "rayleigh": lambda z, shape: jnp.log(z) - z**2 / 2,
}


class Parameter(NamedTuple):
    """An estimated parameter.

    Attributes:
        low, high: Its bounds on the linear scale, narrowed to where its prior is not zero.
        scale: "lin", "log" or "log10". The chains move on this scale.
    """

    low: float
    high: float
    scale: str


class Distribution(NamedTuple):
    """That of a parameter, or of its natural logarithm, as location + spread * standard."""

    family: str
    location: float
    spread: float
    is_of_log: bool
    shape: float = 1.0

    def support(self) -> tuple[float, float]:
        """Where it is not zero, on the linear scale."""
        ends = self._frozen().support()
        low, high = np.exp(ends) if self.is_of_log else ends
        return float(low), float(high)

    def mass(self, parameter: Parameter) -> float:
        """The probability within a parameter's bounds."""
        first, second, _ = self._tail(parameter)
        return abs(second - first)

    def quantiles(self, parameter: Parameter, shares: np.ndarray) -> np.ndarray:
        """The values at these shares of the way through `mass`, on the linear scale."""
        first, second, inverse = self._tail(parameter)
        values = inverse(first + shares * (second - first))
        return np.exp(values) if self.is_of_log else values

    def _frozen(self) -> Any:
        shapes = [self.shape] * (self.family == "gamma")
        return getattr(scipy.stats, self.family)(*shapes, self.location, self.spread)

    def _tail(self, parameter: Parameter) -> tuple[float, float, Any]:
        """The bounds' probabilities in the tail that keeps their digits, and the way back."""
        dist, ends = self._frozen(), scaled(np.array(parameter[:2]), float(self.is_of_log))
        forth, back = (dist.sf, dist.isf) if dist.cdf(ends[0]) > 0.5 else (dist.cdf, dist.ppf)
        first, second = forth(ends)
        return float(first), float(second), back


def scaled(linear: np.ndarray, units: Any) -> np.ndarray:
    """Linear values on the scales with these `LOG_UNITS`, on the host."""
    with np.errstate(all="ignore"):
        return np.where(units > 0, np.log(linear) / units, linear)


class Prior:
    """Independent priors for some parameters. A *scaled* vector has each on its own scale."""

    def __init__(self, parameters: Sequence[Parameter], dists: Sequence[Distribution]) -> None:
        self._pairs = list(zip(dists, parameters, strict=True))
        self.units = np.array([LOG_UNITS[each.scale] for each in parameters])
        self.low, self.high = np.reshape([each[:2] for each in parameters], (-1, 2)).T
        columns: Any = [
            np.array([dist[i] for dist in dists]) for i in range(len(Distribution._fields))
        ]
        self._dists = Distribution(*columns)
        self._constants = -np.log([dist.spread * dist.mass(each) for dist, each in self._pairs])

    def linear(self, vector: Array) -> Array:
        """A scaled vector on the linear scale. Rounding never takes it beyond a bound."""
        logs = self.units > 0
        powers = jnp.exp(jnp.where(logs, vector * self.units, 0))
        return jnp.clip(jnp.where(logs, powers, vector), self.low, self.high)

    def scaled(self, linear: Array) -> Array:
        """The reverse of `linear`."""
        logs = self.units > 0
        return jnp.where(logs, _log(linear, logs) / np.where(logs, self.units, 1), linear)

    def log_densities(self, linear: Array) -> Array:
        """Each parameter's, on the linear scale."""
        logs = _log(linear, self._dists.is_of_log)
        inside = (linear >= self.low) & (linear <= self.high)
        inside &= (linear > 0) | np.logical_not(self._dists.is_of_log)
        return jnp.where(inside, self._of_distributions(linear, logs) - logs, -jnp.inf)

    def scaled_log_density(self, vector: Array) -> Array:
        """That of a scaled vector within the bounds."""
        linear, on_log, of_log = self.linear(vector), self.units > 0, self._dists.is_of_log
        logs = jnp.where(on_log, vector * self.units, _log(linear, of_log & ~on_log))
        slopes = (on_log.astype(float) - of_log) * logs + np.log(np.where(on_log, self.units, 1))
        return jnp.sum(self._of_distributions(linear, logs) + slopes)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """For uniform `shares[..., parameter]`, exact draws on the linear scale, on the host."""
        columns = np.moveaxis(np.asarray(shares, np.float64), -1, 0)
        found = [
            dist.quantiles(each, x) for (dist, each), x in zip(self._pairs, columns, strict=True)
        ]
        return np.clip(np.moveaxis(np.reshape(found, columns.shape), 0, -1), self.low, self.high)

    def _of_distributions(self, linear: Array, logs: Array) -> Array:
        """The log density of each parameter, or of its logarithm if its prior is on that."""
        dists = self._dists
        z = (jnp.where(dists.is_of_log, logs, linear) - dists.location) / dists.spread
        total = self._constants
        for family in sorted(set(dists.family)):
            chosen = np.array(dists.family) == family
            total = total + jnp.where(
                chosen, _STANDARD[family](jnp.where(chosen, z, 1), dists.shape), 0
            )
        return total


def _log(linear: Array, wanted: Any) -> Array:
    """Logarithms where they are wanted, and elsewhere zeros, whose derivatives are not NaN."""
    return jnp.log(jnp.where(wanted, linear, 1))
