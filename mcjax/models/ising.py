"""The Ising model on any graph, as spins under Glauber dynamics."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.io.edges import as_graph
from mcjax.kernels.base import Kernel
from mcjax.models.graphs import eliminate, neighbours_in
from mcjax.models.sweeps import Sweep, colour_classes, pick
from mcjax.products import Constants, PartitionFunction, exact_constants, partition_function

MAX_EXACT_SPINS = 10
_BLOCKS = 4


class Ising:
    """Spins ±1 with the energy -Σ J s_u s_v - field · Σ s_v, where J is an edge's weight.

    Args:
        graph: A `Graph`, an edge-list file, or rows (u, v) or (u, v, J).
        field: The external field.
        vertices: How many vertices there are, if some have no edge.
    """

    def __init__(self, graph: Any, *, field: float = 0.0, vertices: int | None = None) -> None:
        self.graph, self.field = as_graph(graph, vertices=vertices), validate.number("field", field)
        #: ln Z at β = 0.
        self.log_base = self.graph.vertices * math.log(2)
        self._sweep = Sweep.over(neighbours_in(self.graph))

    def energy(self, spins: jax.Array) -> jax.Array:
        """The energy of one configuration of `spins`, a vector of ±1."""
        return -self._sweep.pair_sums(spins) - self.field * spins.sum()

    def _bonds(self, spins: jax.Array) -> jax.Array:
        first, second = (pick(spins, ends) for ends in self.graph.edges.T)
        return self.graph.weights * first * second

    def kernel(self, beta: Any) -> Kernel:
        """A sweep of heat-bath updates at the inverse temperature `beta`. It is not reversible."""

        def redraw(beta: jax.Array, sites: Any, sums: jax.Array, uniforms: jax.Array) -> jax.Array:
            up = uniforms * (1 + jnp.exp(-2 * beta * (sums + self.field))) < 1
            return jnp.where(up, 1.0, -1.0)

        return self._sweep.kernel(redraw, beta)

    def start(self, key: jax.Array) -> jax.Array:
        """Independent fair spins drawn with `key`, which is the distribution at β = 0."""
        return jax.random.rademacher(key, (self.graph.vertices,), float)

    def watch(self, spins: jax.Array) -> jax.Array:
        """The statistics from which a pilot judges mixing.

        With no field, flipping every spin changes nothing, so the magnetisations lose their signs.
        Below the critical temperature the chains then need not cross between signs.

        Args:
            spins: One configuration.

        Returns:
            A vector of the magnetisations of four blocks of spins (with no field, also of the
            whole), and the bond energies of four blocks of edges.
        """
        sums = lambda terms: jnp.stack([part.sum() for part in jnp.array_split(terms, _BLOCKS)])
        blocks = sums(spins)
        magnets = blocks if self.field else jnp.abs(jnp.append(blocks, blocks.sum()))
        return jnp.append(magnets, sums(self._bonds(spins)))

    def partition_function(self, key: jax.Array, beta: float, **options: Any) -> PartitionFunction:
        """Estimate Z(β).

        Args:
            key: A JAX key.
            beta: The inverse temperature.
            **options: Those of `mcjax.products.partition_function`, such as `precision`.

        Returns:
            A `PartitionFunction`.
        """
        aligned = np.full(self.graph.vertices, -1.0 if self.field < 0 else 1.0)
        start = aligned if options.get("constants") else self.start
        ours: dict[str, Any] = {
            "start": start,
            "log_base": self.log_base,
            "cold_start": aligned,
            "watch": self.watch,
        }
        return partition_function(key, self.energy, self.kernel, beta=beta, **ours | options)

    def exact_log_partition(self, beta: float) -> float:
        """Compute ln Z by a transfer matrix.

        Args:
            beta: The inverse temperature.

        Returns:
            ln Z(β), exact up to rounding.

        Raises:
            InputError: The graph is too wide. A periodic 10 x 10 lattice is about the limit.
        """
        beta, signs = validate.number("beta", beta), np.array([-1.0, 1.0])
        join = lambda table, weight: (table.T + beta * weight * np.outer(signs, signs)).T
        return eliminate(self.graph, beta * self.field * signs, join)

    def exact_constants(self, betas: Any) -> Constants:
        """Compute the constants of a proof from the sweeps' transition matrices.

        Args:
            betas: The ladder of inverse temperatures.

        Returns:
            The `Constants`, for the start that `partition_function` uses when it is given them,
            which has every spin along the field.

        Raises:
            InputError: There are more than 10 spins.
        """
        count = self.graph.vertices
        if count > MAX_EXACT_SPINS:
            raise InputError(f"Exact constants need at most {MAX_EXACT_SPINS} spins, not {count}.")
        numbers = np.arange(2**count)
        spins = 2.0 * (numbers[:, None] >> np.arange(count) & 1) - 1
        couplings = np.zeros((count, count))
        couplings[tuple(self.graph.edges.T)] = self.graph.weights
        sums = spins @ (couplings + couplings.T)
        energies = -(spins * (sums / 2 + self.field)).sum(axis=1)
        order = np.concatenate(colour_classes(neighbours_in(self.graph)))

        def sweep_matrix(beta: float) -> np.ndarray:
            matrix = np.eye(2**count)
            for site in order:
                chance = expit(2 * beta * spins[:, site] * (sums[:, site] + self.field))
                matrix = (matrix + matrix[:, numbers ^ (1 << site)]) * chance
            return matrix

        return exact_constants(
            [sweep_matrix(beta) for beta in betas[:-1]],
            [np.exp(-step * (energies - energies.min())) for step in np.diff(betas)],
            0 if self.field < 0 else numbers[-1],
        )
