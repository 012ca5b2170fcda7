"""A distribution exp(-β · energy) at every β, and the factors of its telescoping product (5.8)."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in, uniforms
from mcjax.common.tracing import Partial, scalar
from mcjax.kernels.base import Kernel
from mcjax.kernels.metropolis import random_walk
from mcjax.preparation.tuning import fitted_proposal
from mcjax.products.factors import MAX_WATCHED, Group, draw_starts

#: The share of the built-in walk's proposals that are shrunk, by up to a hundred times. It
#: slows a walk that needs none by at most that share.
_SHRUNK = 0.25


class Rung(NamedTuple):
    """One inverse temperature of a ladder."""

    beta: Any
    #: The distance to the next rung.
    step: Any
    #: The built-in walk's proposal: a Cholesky factor or standard deviations. For a `Posterior`,
    #: its sampler's tuning. Otherwise 0.
    proposal: Any


@dataclasses.dataclass(frozen=True)
class Tempered:
    """What a ladder needs of a model."""

    #: rung -> kernel.
    kernel: Callable[[Rung], Any]
    #: The kernel's state -> energy.
    energy: Callable[[Any], jax.Array]
    start: Any
    watch: Callable[[PyTree, Any], jax.Array]
    #: Positions, [chain, ...] -> a rung's proposal.
    tune: Callable[[PyTree], np.ndarray] = lambda positions: np.zeros(())
    #: (a proposal, how many times narrower the distribution is) -> the proposal for that
    #: distribution.
    narrowed: Callable[[np.ndarray, float], np.ndarray] = np.divide

    def group(self, betas: np.ndarray, proposals: np.ndarray | None = None) -> Group:
        """One factor for each rung. The last has no next rung, so its f is 1."""
        proposals = np.zeros(len(betas)) if proposals is None else proposals
        return Group(
            Rung(betas, np.diff(betas, append=betas[-1]), proposals),
            self.kernel,
            Partial(_log_ratio, (self.energy,)),
            True,
            Partial(draw_starts, (self.start,)),
            Partial(_energy_first, (self.energy, self.watch)),
            [f"beta = {beta:.4g}" for beta in betas],
        )


def without_last(group: Group) -> Group:
    """A ladder's factors, without the rung at its end."""
    parameters = jax.tree.map(lambda leaf: leaf[:-1], group.parameters)
    return group._replace(parameters=parameters, names=group.names[:-1])


def from_kernel(energy: Callable[..., Any], kernel: Callable[..., Any], *rest: Any) -> Tempered:
    """The caller's energy and kernels, followed by the start and the watch."""
    return Tempered(Partial(_at_beta, (kernel,)), Partial(_computed, (energy,)), *rest)


def from_bayes(log_prior: Callable[..., Any], energy: Callable[..., Any], *rest: Any) -> Tempered:
    """Prior times likelihood to the power β, by a random walk that is tuned at each rung."""
    kernel = Partial(_walk, (log_prior, energy))
    return dataclasses.replace(Tempered(kernel, _cached, *rest), tune=_proposal)


def negated(log_likelihood: Callable[[PyTree], Any], position: PyTree) -> jax.Array:
    """A Bayesian model's energy."""
    return -scalar("log_likelihood", log_likelihood(position))


def _at_beta(kernel: Callable[..., Any], rung: Rung) -> Any:
    return kernel(rung.beta)


def _computed(energy: Callable[..., Any], state: Any) -> jax.Array:
    return scalar("energy", energy(state.position))


def _cached(state: Any) -> jax.Array:
    return state.value


def _log_ratio(energy: Callable[..., Any], rung: Rung, state: Any) -> jax.Array:
    return jnp.where(rung.step > 0, -rung.step * energy(state), 0)


def _energy_first(energy: Callable[..., Any], watch: Any, rung: Rung, state: Any) -> jax.Array:
    return jnp.concatenate([energy(state)[None], watch(rung, state)])


def _walk(log_prior: Callable[..., Any], energy_at: Callable[..., Any], rung: Rung) -> Kernel:
    def logdensity(position: PyTree) -> tuple[jax.Array, jax.Array]:
        prior = scalar("log_prior", log_prior(position))
        energy = scalar("energy", energy_at(position))
        tilted = (rung.beta > 0) & (prior > -jnp.inf)
        return prior - jnp.where(tilted, rung.beta * energy, 0), energy

    walk = random_walk(logdensity, 1.0, has_value=True)

    def step(key: jax.Array, state: Any) -> tuple[Any, Any]:
        # Some short steps keep a chain moving where the distribution is narrower than its
        # covariance says.
        shrinkage = 100 ** jnp.minimum(uniforms(key, 1)[0] / _SHRUNK - 1, 0)
        return walk.step_with(fold_in(key, 0), state, shrinkage * rung.proposal)

    return Kernel(walk.init, step, contract=walk.contract)


def _proposal(positions: PyTree) -> np.ndarray:
    """The walk that suits a population, which may come from a prior with heavy tails."""
    flat = np.hstack([np.reshape(x, (len(x), -1)) for x in jax.tree.leaves(positions)], dtype=float)
    # Outliers are pulled in to where a Gaussian has its 3.8 standard deviations.
    low, high = np.quantile(flat, [0.1, 0.9], axis=0)
    flat = np.clip(flat, 2 * low - high, 2 * high - low)
    # Resampling can leave only copies of one point. The floor is ten times float32's resolution.
    return fitted_proposal(flat, dense=flat.shape[1] <= MAX_WATCHED, ridge=1e-9, floor=1e-6)
