"""The ferromagnetic Ising model as a sum over subgraphs (Niemiro and Pokarowski, Example 5.1).

The form, its chain and its bounds are Jerrum and Sinclair's. Unlike the spins, this chain mixes
in polynomial time at every temperature.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlogy

from mcjax.common import validate
from mcjax.common.randomness import random_words, uniforms
from mcjax.errors import InputError
from mcjax.io.edges import as_graph
from mcjax.kernels.base import BareState, Info, Kernel
from mcjax.kernels.contract import direct
from mcjax.models.sweeps import pick
from mcjax.products import Constants, Family, Product, estimate_product


class Subgraphs:
    """The Ising model's Z(β), as a known constant times Σ γ^|x| τ^|odd(x)| over edge sets x.

    Here γ = tanh βJ, τ = tanh(β · field), and odd(x) holds the vertices of odd degree in x. The
    sum is (1 + γ)^M at τ = 1, and each factor lowers τ by at most 1/N. A position is a pair:
    which edges are in x, and which vertices are odd.

    Args:
        graph: As for `Ising`, with positive weights.
        beta: The inverse temperature.
        field: The external field.
        vertices: How many vertices there are, if some have no edge.
    """

    def __init__(
        self, graph: Any, beta: float, *, field: float = 0.0, vertices: int | None = None
    ) -> None:
        self.graph, beta = as_graph(graph, vertices=vertices), validate.positive("beta", beta)
        if self.graph.weights.min() <= 0:
            raise InputError(
                "The subgraph form is for a ferromagnet: every weight must be above 0."
            )
        count, edges = self.graph.vertices, len(self.graph.edges)
        push, couplings = beta * abs(validate.number("field", field)), beta * self.graph.weights
        self._log_gammas, last = np.log(np.tanh(couplings)), math.tanh(push)
        #: The ladder of τ, falling from 1.
        self.taus = np.append(1 - np.arange(max(1, math.ceil(count * (1 - last)))) / count, last)
        #: ln of (2 cosh βh)^N Π cosh βJ (1 + γ), which multiplies the product of the factors.
        self.log_scale = float(count * np.logaddexp(push, -push) + couplings.sum())
        #: The empty subgraph.
        self.start = (np.zeros(edges, bool), np.zeros(count, bool))
        #: The paper's bounds: B ≤ 10, ρ ≤ 2N⁴M², and π ≥ 2^-M at the start.
        self.constants = Constants(
            bound=10, relaxation=2 * count**4 * edges**2, log_start_probability=-edges * math.log(2)
        )
        steps = np.stack([self.taus[:-1], self.taus[1:] / self.taus[:-1]], axis=1)
        self.factors = Family(steps, self._kernel, self.start, _log_ratio, log=True, watch=_watch)

    def kernel(self, tau: Any) -> Kernel:
        """A reversible, lazy Metropolis step that adds or removes one edge, at τ = `tau` > 0."""
        count, ends = len(self.graph.edges), self.graph.edges.T

        def step(key: jax.Array, state: BareState) -> tuple[BareState, Info]:
            chosen, odd = state.position
            edge = (random_words(key, 3)[2] % np.uint32(count)).astype(jnp.int32)
            first, second = (pick(side, edge) for side in ends)
            sign = lambda flags, index: jnp.where(pick(flags, index), -1.0, 1.0)
            log_ratio = sign(chosen, edge) * pick(self._log_gammas, edge)
            log_ratio += (sign(odd, first) + sign(odd, second)) * jnp.log(tau)
            accepted = 2 * uniforms(key, 1, jnp.float32)[0] < jnp.exp(jnp.minimum(log_ratio, 0))
            sites = jnp.arange(len(odd))
            chosen ^= accepted & (jnp.arange(count) == edge)
            odd ^= accepted & ((sites == first) | (sites == second))
            return BareState((chosen, odd)), Info(accepted, jnp.array(False))

        return Kernel(BareState, step, contract=direct(reversible=True))

    def _kernel(self, step: jax.Array) -> Kernel:
        return self.kernel(step[0])

    def partition_function(self, key: jax.Array, **options: Any) -> Product:
        """Estimate the Ising model's Z.

        Args:
            key: A JAX key.
            **options: Those of `mcjax.products.estimate_product`, such as `precision`.

        Returns:
            A `Product`.
        """
        return estimate_product(key, self.factors, log_scale=self.log_scale, **options)


def _log_ratio(step: jax.Array, position: tuple[jax.Array, jax.Array]) -> jax.Array:
    return xlogy(position[1].sum(), step[1])


def _watch(position: tuple[jax.Array, jax.Array]) -> jax.Array:
    chosen, odd = position
    return jnp.stack([odd.sum(), *(part.sum() for part in jnp.array_split(chosen, 4))])
