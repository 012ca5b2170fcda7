"""A NumPyro model as a `Flat` posterior."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions, handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer import util

from mcjax.common.phrases import listed
from mcjax.common.randomness import uniform_vector, wrap
from mcjax.common.tracing import replayed
from mcjax.fitting.flat import (
    REFERENCE_SCALE,
    Flat,
    coordinate_names,
    drawing,
    reference_logdensity,
)
from mcjax.kernels.numpyro_adapter import latent_shapes, latent_values

Sites = dict[str, jax.Array]


def from_model(model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Flat:
    """The base is the prior, with the reference for each site that cannot be drawn from."""
    bound = lambda: model(*args, **kwargs)
    undrawn, shapes, order = set[str](), dict[str, Any](), list[str]()
    constrained, own_shapes = dict[str, bool](), dict[str, tuple[int, ...]]()

    def draw_sites(key: jax.Array) -> Sites:
        seeded = handlers.seed(bound, key)
        trace = handlers.trace(handlers.substitute(seeded, substitute_fn=draw_site)).get_trace()
        shapes.update(latent_shapes(trace))
        order[:] = [
            n for n, site in trace.items() if n in shapes or site["type"] == "deterministic"
        ]
        constrained.update({name: _is_constrained(trace[name]["fn"].support) for name in shapes})
        own_shapes.update({name: jnp.shape(trace[name]["value"]) for name in shapes})
        return {
            name: biject_to(trace[name]["fn"].support).inv(trace[name]["value"]) for name in shapes
        }

    def draw_site(site: dict[str, Any]) -> Any:
        if site["type"] != "sample" or site["is_observed"] or site["fn"].support.is_discrete:
            return None
        dist, key, extra = site["fn"], site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        if not _is_masked_out(dist):
            try:
                return dist.sample(key, extra)
            except NotImplementedError:
                pass
        undrawn.add(site["name"])
        onto = biject_to(dist.support)
        return onto(_reference_draw(key, onto.inverse_shape(dist.shape(extra))))

    draw_sites = replayed(draw_sites)
    free = jax.eval_shape(draw_sites, wrap(np.zeros(2, np.uint32)))
    ends = np.cumsum([free[name].size for name in shapes])[:-1]

    def split(point: jax.Array) -> Sites:
        pieces = zip(shapes, jnp.split(point, ends), strict=True)
        return {name: piece.reshape(free[name].shape) for name, piece in pieces}

    def joined(sites: Mapping[str, Any]) -> jax.Array:
        return jnp.concatenate([jnp.ravel(sites[name]).astype(float) for name in shapes])

    def parts(point: jax.Array) -> tuple[jax.Array, jax.Array]:
        sites, seeded = split(point), handlers.seed(bound, 0)
        with handlers.trace() as trace:
            whole = -util.potential_energy(seeded, (), {}, sites)
        base = sum(
            reference_logdensity(sites[name]) if name in undrawn else _log_prior(trace, name)
            for name in shapes
        )
        return jnp.asarray(base), whole - base

    def constrain(point: jax.Array) -> Sites:
        seeded = handlers.seed(bound, 0)
        found = util.constrain_fn(seeded, (), {}, split(point), return_deterministic=True)
        return {name: jnp.asarray(found[name]) for name in order}

    def unconstrain(position: Any) -> jax.Array:
        given = latent_values(position, shapes)
        return joined(util.unconstrain_fn(handlers.seed(bound, 0), (), {}, given))

    names = []
    for name in shapes:
        one_each = free[name].shape == own_shapes[name]
        names += coordinate_names({name: free[name]}) if one_each else [name] * free[name].size
    improper = (
        f"The prior of {listed(sorted(undrawn))} cannot be drawn from, and may be improper, so the "
        "model has no evidence. Give it a proper prior."
    )
    return Flat(
        tuple(names),
        np.repeat([constrained[name] for name in shapes], [free[name].size for name in shapes]),
        parts,
        constrain,
        unconstrain,
        drawing(lambda key: joined(draw_sites(key))),
        order=tuple(order),
        no_evidence=improper if undrawn else None,
    )


def _log_prior(trace: Mapping[str, Any], name: str) -> jax.Array:
    """A latent site's log density, with the factor in which NumPyro puts its Jacobian."""
    sites = (trace[each] for each in (name, f"_{name}_log_det") if each in trace)
    scale = lambda site: 1 if site["scale"] is None else site["scale"]
    terms = (jnp.sum(scale(site) * site["fn"].log_prob(site["value"])) for site in sites)
    return sum(terms, jnp.zeros(()))


def _is_masked_out(dist: Any) -> bool:
    """``.mask(False)`` is NumPyro's other way to write a flat prior."""
    while dist is not None:
        if isinstance(dist, distributions.MaskedDistribution) and dist._mask is False:
            return True
        dist = getattr(dist, "base_dist", None)
    return False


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
