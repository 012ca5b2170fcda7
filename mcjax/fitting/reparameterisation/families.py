"""Families of priors, each as a location, a scale and the density of its standardised form.

All are on the unconstrained scale: the logarithm of a positive number, the logit of a probability,
and the stick-breaking logits of a simplex. A family that has no location and scale of its own gets
those of its mode and curvature there. The densities are exact, and are written in the standardised
form e, since (x - location) / scale would lose its digits in the neck of a funnel.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from mcjax.common.arrays import Array
from mcjax.fitting.reparameterisation.conditional_map import Correlated, Effect, Independent, Walk

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
#: From here on, three terms of Stirling's series are right to 1e-12.
_STIRLING_FROM = 20.0
#: The exponential of this is far within float32.
_FAR_OUT = 30


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """A site's prior, given the parameters on which it depends."""

    kind: type[Effect] = dataclasses.field(metadata={"static": True})
    #: (e, *shapes) -> the log density of each number of e.
    density: Callable[..., jax.Array] = dataclasses.field(metadata={"static": True})
    location: Any
    scale: Any
    shapes: tuple[Any, ...] = ()

    def effect(self, shape: tuple[int, ...]) -> Effect:
        """The map from e to a site of this shape."""
        location = jnp.broadcast_to(self.location, shape).astype(float)
        scale = jnp.asarray(self.scale).astype(float)
        if self.kind is Walk:
            return Walk(location, scale, jnp.ones_like(location))
        return self.kind(location, scale)

    def log_density(self, standard: jax.Array) -> jax.Array:
        """That of all of e."""
        return self.density(standard, *self.shapes).sum()


def normal(location: Array, scale: Array) -> Prior:
    """It is also the lognormal, on the log scale."""
    return Prior(Independent, _normal, location, scale)


def multivariate_normal(location: Array, factor: Array) -> Prior:
    """With the lower Cholesky factor of the covariance."""
    return Prior(Correlated, _normal, location, jnp.tril(factor))


def random_walk(scale: Array) -> Prior:
    """Normal steps from 0."""
    return Prior(Walk, _normal, 0.0, jnp.expand_dims(scale, -1))


def student_t(freedom: Array, location: Array, scale: Array) -> Prior:
    """With one degree of freedom it is Cauchy's."""
    return Prior(Independent, _student_t, location, scale, (freedom,))


def laplace(location: Array, scale: Array) -> Prior:
    """The double exponential."""
    return Prior(Independent, _laplace, location, scale)


def half_normal(scale: Array) -> Prior:
    """Its scale is a location for its logarithm."""
    return Prior(Independent, _log_half_normal, jnp.log(scale), 1.0)


def half_cauchy(scale: Array) -> Prior:
    """Its scale is a location for its logarithm."""
    return Prior(Independent, _log_half_cauchy, jnp.log(scale), 1.0)


def gamma(shape: Array, rate: Array) -> Prior:
    """With a shape of 1 it is the exponential."""
    return Prior(Independent, _log_gamma, jnp.log(shape / rate), shape**-0.5, (shape,))


def inverse_gamma(shape: Array, rate: Array) -> Prior:
    """Its logarithm is the mirror image of a gamma's."""
    return Prior(Independent, _log_inverse_gamma, jnp.log(rate / shape), shape**-0.5, (shape,))


def beta(a: Array, b: Array) -> Prior:
    """With the mean a / (a + b)."""
    return Prior(Independent, _logit_beta, jnp.log(a / b), jnp.sqrt(1 / a + 1 / b), (a, b))


def dirichlet(concentration: jax.Array) -> Prior:
    """Each piece's share of the stick that is left is an independent beta variable."""
    pieces = concentration.shape[-1]
    rest = jnp.flip(jnp.cumsum(jnp.flip(concentration[..., 1:], -1), -1), -1)
    shares = beta(concentration[..., :-1], rest)
    # The logits are shifted, so that 0 is the even split.
    shifts = np.log(np.arange(pieces - 1, 0, -1))
    return dataclasses.replace(shares, location=shares.location + shifts)


def _normal(standard: jax.Array) -> jax.Array:
    return -(standard**2) / 2 - _LOG_ROOT_TWO_PI


def _student_t(standard: jax.Array, freedom: Array) -> jax.Array:
    half = jnp.asarray(freedom / 2, standard.dtype)
    constant = gammaln(half + 0.5) - gammaln(half) - jnp.log(half) / 2 - _LOG_ROOT_TWO_PI
    return constant - (half + 0.5) * jnp.log1p(standard**2 / freedom)


def _laplace(standard: jax.Array) -> jax.Array:
    return -jnp.abs(standard) - math.log(2)


def _log_half_normal(standard: jax.Array) -> jax.Array:
    return standard - jnp.exp(2 * standard) / 2 + math.log(2) - _LOG_ROOT_TWO_PI


def _log_half_cauchy(standard: jax.Array) -> jax.Array:
    return math.log(2 / math.pi) - jnp.logaddexp(standard, -standard)


def _log_gamma(standard: jax.Array, shape: Array) -> jax.Array:
    offset = standard * shape**-0.5
    height = _near_the_mode(standard, offset, 0.0, shape * (offset - jnp.expm1(offset)))
    return height - _stirling_error(shape) - _LOG_ROOT_TWO_PI


def _log_inverse_gamma(standard: jax.Array, shape: Array) -> jax.Array:
    return _log_gamma(-standard, shape)


def _logit_beta(standard: jax.Array, a: Array, b: Array) -> jax.Array:
    # It is measured toward the side of the smaller parameter. From the other, its terms cancel.
    less, offset = (
        jnp.where(a < b, a, b),
        jnp.where(a < b, 1, -1) * standard * jnp.sqrt(1 / a + 1 / b),
    )
    share, moderate = less / (a + b), jnp.minimum(offset, _FAR_OUT)
    log_mean = jnp.log1p(share * jnp.expm1(moderate))
    # Further out, the exponential might overflow.
    far = jnp.logaddexp(jnp.log1p(-share), jnp.log(share) + offset)
    height = less * offset - (a + b) * jnp.where(offset < _FAR_OUT, log_mean, far)
    height = _near_the_mode(standard, offset, share, height)
    errors = _stirling_error(jnp.stack(jnp.broadcast_arrays(a + b, a, b)))
    return height + errors[0] - errors[1] - errors[2] - _LOG_ROOT_TWO_PI


def _near_the_mode(
    standard: jax.Array, offset: jax.Array, share: Array, height: Array
) -> jax.Array:
    """A logit-beta variable's log density below its mode's, by a series if the offset is small.

    With a large concentration, the terms of `height` cancel there to all digits. Their rounding
    could then pass for a mode. With no `share`, the variable is the logarithm of a gamma one.
    """
    is_small = jnp.abs(offset) < 2 * np.finfo(offset.dtype).eps ** 0.25
    x, z = jnp.where(is_small, offset, 0), jnp.where(is_small, standard, 0)
    series = 1 + x * ((1 - 2 * share) / 3 + x * (1 - 6 * share * (1 - share)) / 12)
    return jnp.where(is_small, -(z**2) / 2 * series, height)


def _stirling_error(shape: Array) -> jax.Array:
    """log Γ(a), less (a - ½) log a - a + ½ log 2π. For a large a those cancel to all digits."""
    shape = jnp.asarray(shape).astype(float)
    small, inverse = jnp.minimum(shape, _STIRLING_FROM), 1 / jnp.maximum(shape, _STIRLING_FROM)
    exact = gammaln(small) - (small - 0.5) * jnp.log(small) + small - _LOG_ROOT_TWO_PI
    series = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    return jnp.where(shape < _STIRLING_FROM, exact, series)
