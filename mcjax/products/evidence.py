"""A `Posterior` as a ladder's model, with the moves that `mcjax.fit` uses.

Each rung has its own tuning, fitted to the population there. The chains carry it as one vector.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.tracing import Partial
from mcjax.engine import PerChain, per_chain
from mcjax.errors import InputError
from mcjax.fitting import mixture_fit
from mcjax.fitting.flat import Flat, at_each, is_differentiable
from mcjax.fitting.hamiltonian import GradientTuning, hamiltonian, inverse_mass
from mcjax.fitting.mixture import MixtureSampler, mixture_moves
from mcjax.fitting.points import Point
from mcjax.kernels.base import Kernel
from mcjax.products.factors import draw_starts, watcher
from mcjax.products.tempered import Rung, Tempered

#: A trajectory's length. Every rung makes as many, since they run side by side.
_LEAPFROG_STEPS = 6


def from_posterior(key: jax.Array, flat: Flat, chains: int, watch: Any) -> Tempered:
    """The path from the posterior's base distribution to itself."""
    if flat.no_evidence:
        raise InputError(flat.no_evidence)
    draws = flat.draws(key, chains)
    if not (usable := np.isfinite(draws).all(axis=1)).any():
        raise InputError("The prior cannot be drawn from: no draw is finite and within the bounds.")
    seen = watcher(watch and Partial(_on_the_position, (watch, flat.constrain)))
    shared = (_energy, per_chain(draws[usable]), seen)
    if flat.size > MixtureSampler.most_dimensions and is_differentiable(flat):
        return Tempered(Partial(_gradient_kernel, (flat,)), *shared, tune=_step_sizes)
    model = Tempered(Partial(_mixture_kernel, (flat,)), *shared, tune=_packed_mixture)
    # The quench looks for the lowest energies, which short walks find at any temperature.
    return dataclasses.replace(model, narrowed=lambda proposal, times: proposal)


def cold_points(key: jax.Array, flat: Flat, cold_start: Any, drawn: int) -> PerChain:
    """The caller's cold starts, unconstrained. `drawn` of them come from a function."""
    count = cold_start.chains if isinstance(cold_start, PerChain) else drawn
    positions = draw_starts(cold_start, key, np.zeros(count, int))
    row = lambda number: jax.tree.map(lambda leaf: jnp.asarray(leaf)[number[0]], positions)
    return per_chain(at_each(lambda n: flat.unconstrain(row(n)), np.arange(count)[:, None]))


def _on_the_position(watch: Callable[[PyTree], Any], constrain: Any, point: jax.Array) -> Any:
    return watch(constrain(point))


def _energy(state: Point) -> jax.Array:
    """A likelihood that cannot be computed counts as zero, as it does in `fit`."""
    return jnp.where(state.value < jnp.inf, -state.value, jnp.inf)


def _packed_mixture(points: np.ndarray) -> np.ndarray:
    tuning = mixture_fit.fitted_afresh(points).tuning(0, mixture_fit.SHORTEST_WALK)
    return np.concatenate([np.ravel(array) for array in tuning[1:]])


def _mixture_kernel(flat: Flat, rung: Rung) -> Kernel:
    slots, size = mixture_fit.slots(flat.size), flat.size
    shapes = [(), (slots,), (slots, size), (slots, size, size), (slots, size, size), (slots,)]
    pieces = jnp.split(rung.proposal, np.cumsum([int(np.prod(shape)) for shape in shapes])[:-1])
    tuning = mixture_fit.MixtureTuning(rung.beta, *map(jnp.reshape, pieces, shapes))
    return mixture_moves(flat.parts, tuning)


def _step_sizes(points: np.ndarray) -> np.ndarray:
    """Each coordinate's step. It suits the narrowest direction, as the mass matrix is diagonal."""
    points = np.asarray(points, np.float64)
    covariance, spreads = inverse_mass(points, len(points)), mixture_fit.robust_spread(points)
    narrowest = 1.0
    if covariance.ndim == 2:
        units = np.sqrt(covariance.diagonal())
        narrowest = np.sqrt(np.linalg.eigvalsh(covariance / np.outer(units, units))[0])
    return spreads * narrowest * len(spreads) ** -0.25


def _gradient_kernel(flat: Flat, rung: Rung) -> Kernel:
    tuning = GradientTuning(rung.beta, 1.0, np.array(_LEAPFROG_STEPS), rung.proposal**2)
    return hamiltonian(flat.parts, tuning)
