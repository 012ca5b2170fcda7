"""A sampler, a question about it, and the true answer."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.errors import require
from mcjax.kernels.base import Kernel
from mcjax.kernels.blackjax_adapter.adapter import from_blackjax

Density = Callable[[jax.Array], jax.Array]


@dataclasses.dataclass(frozen=True)
class Problem:
    """The arguments of `mcjax.estimate` and `mcjax.decide`, with the true E f.

    Attributes:
        kernel, start, f, half_width: As for `estimate`.
        truth: E f.
        threshold: For `decide`. On a hard problem it lies on the side to which the chains' mean
            strays.
        options: Further arguments of both calls.
    """

    kernel: Kernel
    start: Any
    f: Callable[[Any], Any] | None
    truth: float
    half_width: float
    threshold: float
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict)


def normal_start(*shape: int, scale: float = 1.0) -> Callable[[jax.Array], jax.Array]:
    """A start with independent normal coordinates."""
    return lambda key: scale * jax.random.normal(key, shape)


def hmc(logdensity: Density, size: int, step: float, length: int) -> Kernel:
    """BlackJAX's Hamiltonian Monte Carlo, with an identity mass matrix."""
    return from_blackjax(_blackjax().hmc(logdensity, step, jnp.ones(size), length), reversible=True)


def nuts(logdensity: Density, size: int, step: float) -> Kernel:
    """BlackJAX's No-U-Turn sampler, with an identity mass matrix and at most 31 leapfrog steps."""
    sampler = _blackjax().nuts(logdensity, step, jnp.ones(size), max_num_doublings=5)
    return from_blackjax(sampler, reversible=True)


def mala(logdensity: Density, step: float) -> Kernel:
    """BlackJAX's Metropolis-adjusted Langevin sampler."""
    return from_blackjax(_blackjax().mala(logdensity, step), reversible=True)


def independence(logdensity: Density, scale: float) -> Kernel:
    """BlackJAX's Metropolis sampler whose proposal is normal around 0, wherever the chain is."""
    propose = lambda key: scale * jax.random.normal(key)
    # BlackJAX passes the two ends of a move, and wants the density of proposing the second.
    log_proposal = lambda _, to: -0.5 * (to.position / scale) ** 2
    sampler = _blackjax().rmh(logdensity, lambda key, _: propose(key), log_proposal)
    return from_blackjax(sampler, reversible=True)


def _blackjax() -> Any:
    return require("blackjax", extra="blackjax", purpose="This calibration problem")
