"""A NumPyro model as a `Flat` posterior."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import util

from mcjax.common.devices import in_full_precision
from mcjax.common.phrases import listed
from mcjax.common.randomness import uniform_vector
from mcjax.fitting.flat import (
    REFERENCE_SCALE,
    Flat,
    coordinate_names,
    drawing,
    reference_logdensity,
)
from mcjax.fitting.reparameterisation import families
from mcjax.fitting.reparameterisation.families import Prior
from mcjax.fitting.reparameterisation.hierarchy import Hierarchy, Terms
from mcjax.kernels.numpyro_adapter import latent_shapes, latent_values
from mcjax.ode.accuracy import wanted_reference

Site = dict[str, Any]
#: Only these very classes are known, since a subclass may have another density.
_FAMILIES: dict[type, Callable[[Any], Prior]] = {
    distributions.Normal: lambda d: families.normal(d.loc, d.scale),
    distributions.LogNormal: lambda d: families.normal(d.loc, d.scale),
    distributions.StudentT: lambda d: families.student_t(d.df, d.loc, d.scale),
    distributions.Cauchy: lambda d: families.student_t(1.0, d.loc, d.scale),
    distributions.Laplace: lambda d: families.laplace(d.loc, d.scale),
    distributions.HalfNormal: lambda d: families.half_normal(d.scale),
    distributions.HalfCauchy: lambda d: families.half_cauchy(d.scale),
    distributions.Exponential: lambda d: families.gamma(1.0, d.rate),
    distributions.Gamma: lambda d: families.gamma(d.concentration, d.rate),
    distributions.InverseGamma: lambda d: families.inverse_gamma(d.concentration, d.rate),
    distributions.Beta: lambda d: families.beta(d.concentration1, d.concentration0),
    distributions.Dirichlet: lambda d: families.dirichlet(d.concentration),
    distributions.GaussianRandomWalk: lambda d: families.random_walk(d.scale),
    distributions.MultivariateNormal: lambda d: families.multivariate_normal(d.loc, d.scale_tril),
}


def from_model(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The base is the prior, with the reference for each site that cannot be drawn from."""
    read = _Model(lambda: model(*args, **kwargs))
    # The solver check traces the model again, with other solves and perhaps another precision.
    traced = functools.cache(lambda *context: read.hierarchy())
    hierarchy = lambda: traced(wanted_reference(), jax.dtypes.canonicalize_dtype(float))
    names = []
    for name, shape in read.free_shapes.items():
        each = coordinate_names({name: np.broadcast_to(0.0, shape)})
        names += each if shape == read.shapes[name] else [name] * len(each)
    sizes = [*map(math.prod, read.free_shapes.values())]
    improper = (
        f"The prior of {listed(sorted(read.undrawn))} cannot be drawn from, and may be improper, "
        "so the model has no evidence. Give it a proper prior."
    )
    return Flat(
        tuple(names),
        np.repeat([name in read.constrained for name in read.shapes], sizes),
        lambda point: hierarchy().parts(point),
        lambda point: hierarchy().position(point),
        read.unconstrain,
        read.stated,
        drawing(read.draw),
        order=read.order,
        no_evidence=improper if read.undrawn else None,
        traced=hierarchy,
    )


class _Model:
    """A model with its arguments.

    Attributes:
        shapes, free_shapes: Each latent site's, as it is and unconstrained.
        constrained, undrawn: The sites that have constraints, and that cannot be drawn from.
        order: The latent and deterministic sites.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        self._model, self.undrawn = model, set[str]()
        jax.eval_shape(self._look)

    def _look(self) -> None:
        """Run the model with any values, since a sampler takes long to trace."""

        def any_value(site: Site) -> Any:
            if not _is_latent(site):
                return None
            dist, key, extra = site["fn"], site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
            if type(_unwrapped(dist)) not in _FAMILIES and not _can_draw(dist, key):
                self.undrawn.add(site["name"])
            onto = biject_to(dist.support)
            return onto(jnp.zeros(onto.inverse_shape(dist.shape(extra))))

        trace = self._trace(handlers.seed(self._model, _any_key()), any_value)
        self.shapes = latent_shapes(trace)
        supports = {name: trace[name]["fn"].support for name in self.shapes}
        self.constrained = {name for name in supports if _is_constrained(supports[name])}
        self.free_shapes = {
            name: tuple(biject_to(supports[name]).inverse_shape(shape))
            for name, shape in self.shapes.items()
        }
        is_shown = lambda name: name in self.shapes or trace[name]["type"] == "deterministic"
        self.order = tuple(filter(is_shown, trace))

    @staticmethod
    def _trace(model: Callable[[], Any], value_of: Callable[[Site], Any]) -> dict[str, Site]:
        return handlers.trace(handlers.substitute(model, substitute_fn=value_of)).get_trace()

    def hierarchy(self) -> Hierarchy:
        """The model, traced now."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        sites = {name: jax.ShapeDtypeStruct(x, dtype) for name, x in self.free_shapes.items()}
        return Hierarchy(in_full_precision(self._terms), sites)

    def _log_probs(self, free: dict[str, jax.Array]) -> tuple[Any, dict[str, Any], dict[str, str]]:
        """The trace, each sample site's log density, and the name of each latent one's Jacobian."""
        with handlers.trace() as trace:
            util.potential_energy(handlers.seed(self._model, _any_key()), (), {}, free)
        terms = {name: _log_prob(site) for name, site in trace.items() if site["type"] == "sample"}
        # NumPyro puts a site's Jacobian in a factor just before it. A scope adds to its name.
        factors = {
            name: before
            for before, name in itertools.pairwise(terms)
            if name in self.constrained and before.endswith(f"_{name}_log_det")
        }
        return trace, terms, factors

    def stated(self, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        """As in `Flat`."""
        ends = np.cumsum([*map(math.prod, self.free_shapes.values())])[:-1]
        pieces = map(jnp.reshape, jnp.split(point, ends), self.free_shapes.values())
        _, terms, factors = self._log_probs(dict(zip(self.shapes, pieces, strict=True)))
        log_prior = sum(terms.pop(name) for name in self.shapes)
        rest = sum((x for name, x in terms.items() if name not in factors.values()), jnp.zeros(()))
        return log_prior + rest, rest

    def _terms(self, values: list[jax.Array]) -> Terms:
        free = dict(zip(self.shapes, values, strict=True))
        trace, terms, factors = self._log_probs(free)
        bases, priors, tilt = [], [], jnp.zeros(())
        for name in self.shapes:
            own = terms.pop(name) + (terms.pop(factors[name]) if name in factors else 0)
            bases.append(reference_logdensity(free[name]) if name in self.undrawn else own)
            tilt += own - bases[-1] if name in self.undrawn else 0
            is_whole = name in factors or name not in self.constrained
            priors.append(_prior(trace[name]) if is_whole else None)
        position = {name: jnp.asarray(trace[name]["value"]) for name in self.order}
        return Terms(bases, sum(terms.values(), tilt), priors, position)

    def draw(self, key: jax.Array) -> jax.Array:
        """A point of the base distribution."""

        def drawn(site: Site) -> Any:
            if not _is_latent(site):
                return None
            dist, key, extra = site["fn"], site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
            if site["name"] not in self.undrawn:
                return dist.sample(key, extra)
            onto = biject_to(dist.support)
            return onto(_reference_draw(key, onto.inverse_shape(dist.shape(extra))))

        trace = self._trace(handlers.seed(self._model, key), drawn)
        free = lambda site: biject_to(site["fn"].support).inv(site["value"])
        return self._joined({name: free(trace[name]) for name in self.shapes})

    def unconstrain(self, position: Any) -> jax.Array:
        """As in `Flat`."""
        given = latent_values(position, self.shapes)
        return self._joined(util.unconstrain_fn(handlers.seed(self._model, 0), (), {}, given))

    def _joined(self, sites: Mapping[str, Any]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(sites[name]).astype(float) for name in self.shapes])


def _any_key() -> jax.Array:
    return jax.random.PRNGKey(0)


def _is_latent(site: Site) -> bool:
    is_drawn = site["type"] == "sample" and not site["is_observed"]
    return is_drawn and not site["fn"].support.is_discrete


def _log_prob(site: Site) -> jax.Array:
    steps = [site["intermediates"]] if site["intermediates"] else []
    each = site["fn"].log_prob(site["value"], *steps)
    return jnp.sum(each if site["scale"] is None else site["scale"] * each)


def _unwrapped(dist: Any) -> Any:
    """Without the wrappers that change only a distribution's shape."""
    while type(dist) in (distributions.ExpandedDistribution, distributions.Independent):
        dist = dist.base_dist
    return dist


def _prior(site: Site) -> Prior | None:
    dist = _unwrapped(site["fn"])
    is_known = type(dist) in _FAMILIES and site["scale"] is None
    is_whole = site["fn"].shape(site["kwargs"]["sample_shape"]) == jnp.shape(site["value"])
    return _FAMILIES[type(dist)](dist) if is_known and is_whole else None


def _can_draw(dist: Any, key: jax.Array) -> bool:
    """``.mask(False)`` is NumPyro's other way to write a flat prior."""
    inner = dist
    while inner is not None:
        if isinstance(inner, distributions.MaskedDistribution) and inner._mask is False:
            return False
        inner = getattr(inner, "base_dist", None)
    try:
        dist.sample(key)
    except NotImplementedError:
        return False
    return True


def _reference_draw(key: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Student's t with 4 degrees of freedom, by its quantile function (Shaw 2006)."""
    share = uniform_vector(key, int(np.prod(shape))).reshape(shape)
    root = jnp.sqrt(4 * share * (1 - share))
    size = 2 * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(jnp.minimum(root, 1)) / 3) / root - 1, 0))
    return REFERENCE_SCALE * jnp.sign(share - 0.5) * size


def _is_constrained(support: Any) -> bool:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support is not constraints.real
