"""Finding the slow coordinates of a position that is too large for a pilot to keep."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from mcjax.engine import Draw
from mcjax.kernels.contract import Contract
from mcjax.preparation.features import every_coordinate

#: The chance that some coordinate is wrongly found slow, which costs only a second pilot.
_FALSE_ALARM = 1e-3
#: The most coordinates to add: half of those that `spectral_gap` combines.
_MOST_ADDED = 64


class Sums(NamedTuple):
    """One chain's sums for each coordinate. The first two are around `origin`, to keep digits."""

    origin: jax.Array
    last: jax.Array
    total: jax.Array
    squares: jax.Array
    squared_jumps: jax.Array


class Screen(NamedTuple):
    """A reducer that follows every coordinate, in memory that does not grow with the draws."""

    contract: Contract

    def init(self, draw: Draw) -> Sums:
        """The sums of no draws."""
        x = every_coordinate(self.contract, draw.state)
        return Sums(x, x, *[jnp.zeros_like(x)] * 3)

    def update(self, sums: Sums, draw: Draw) -> Sums:
        """Add a draw."""
        x = every_coordinate(self.contract, draw.state)
        offset, jumps = x - sums.origin, sums.squared_jumps + (x - sums.last) ** 2
        return Sums(sums.origin, x, sums.total + offset, sums.squares + offset**2, jumps)

    def finalize(self, sums: Sums) -> Sums:
        """The sums, [chain, coordinate]."""
        return sums


def slower_than(sums: Sums, *, draws: int, decay: float) -> list[int]:
    """The coordinates that are plainly slower than a gap allows, slowest first.

    One kind jumps too little between draws. The other jumps freely, around levels that differ
    between the chains. `decay` is the effective gap times the steps between draws.
    """
    origin, _, total, squares, jumps = (np.nan_to_num(part).astype(np.float64) for part in sums)
    chains, count = origin.shape
    means = origin + total / draws
    between = means.var(axis=0)
    variance = between + (squares / draws - (total / draws) ** 2).mean(axis=0)
    varies = variance > 0
    variance, chance = np.where(varies, variance, 1), _FALSE_ALARM / count
    # The mean squared jump is 2 V (1 - ρ), and a variance from n draws has the error √(2 / n).
    noise = 1 - scipy.special.ndtri(chance) * np.sqrt(2 / (chains * draws * min(decay, 1)))
    loss = noise * jumps.mean(axis=0) / (2 * draws * variance)
    excess = -np.expm1(-decay) / np.maximum(loss, 1e-30)
    if chains > 1:
        spread = chains * between * draws * np.tanh(decay / 2) / variance
        excess = np.maximum(excess, spread / scipy.special.chdtri(chains - 1, chance))
    order = np.argsort(-excess * varies)[:_MOST_ADDED]
    return [int(index) for index in order if varies[index] and excess[index] > 1]
