"""Choosing a ladder of inverse temperatures, and starts that would expose a missed phase."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.engine import Batch, planned, repeated, take
from mcjax.errors import InputError
from mcjax.fitting.annealing import next_beta, resampled
from mcjax.products.batch import batch_for
from mcjax.products.factors import draw_starts
from mcjax.products.goal import Goal
from mcjax.products.pilot import DRAWS
from mcjax.products.reducers import Lowest, Sighting
from mcjax.products.tempered import Rung, Tempered

#: A ladder needs about 5√d rungs for each tenfold narrowing of d dimensions, so one that is longer
#: than this points to an integral that is not finite.
MAX_RUNGS = 1024
#: The relative variance of f between rungs. It keeps two thirds of the population's effective size.
_VARIANCE = 0.5
#: Enough to part resampled copies under a fast kernel. The pilot, not this, judges the mixing.
_STEPS_PER_RUNG = 64
#: How many cold starts to take from a function or a single position. With the quench's best,
#: they fill the 8 places that a rung's 32 pilot chains keep for them.
DRAWN_COLD = 7
#: Multiples of the last β through which the chains are cooled in search of lower energies.
_QUENCH = (2.0, 8.0, 64.0)


class Ladder(NamedTuple):
    """The rungs, and what the search for them left."""

    betas: np.ndarray
    proposals: np.ndarray
    #: For each rung, positions [chain, ...] that were cooled to it from the rung before.
    warm: list[PyTree]
    #: The positions that the quench reached, from the lowest energy up.
    cold: PyTree
    #: The first of those, followed by the caller's cold starts.
    coldest: PyTree
    #: The lowest energy of any of them.
    lowest: float


class _Annealer:
    """A population of chains, all at one β, that remembers each chain's lowest energy."""

    def __init__(self, key: jax.Array, model: Tempered, goal: Goal) -> None:
        start_key, self._key = jax.random.split(key)
        self.positions = draw_starts(model.start, start_key, np.zeros(goal.chains, int))
        group = model.group(np.zeros(1), model.tune(self.positions)[None])
        self.batch = batch_for(group, self.positions, goal.chains, goal.progress)
        self._reducers = [Lowest(model.energy)]
        self.best: Sighting | None = None

    def move(self, beta: float, proposal: np.ndarray, steps: int) -> np.ndarray:
        """Run at this β, and return the energies at the end."""
        self._key, key = jax.random.split(self._key)
        rungs = repeated(Rung(beta, 0.0, proposal), self.batch.count)
        self.batch.assign(key, rungs, self.positions)
        steps = planned(key, "steps at a rung", lambda: steps)
        (seen,) = self.batch.advance(steps, f"beta {beta:.3g}", reducers=self._reducers).reduced
        self.positions, self.best = self.batch.own_positions(), _lower(seen, self.best or seen)
        return seen.latest.astype(np.float64)


def _lower(first: Sighting, second: Sighting) -> Sighting:
    lower = first.lowest < second.lowest
    return jax.tree.map(lambda a, b: np.where(lower, a.T, b.T).T, first, second)


def find_ladder(
    key: jax.Array, model: Tempered, beta: float, given: Any, cold_start: Any, goal: Goal
) -> tuple[Ladder, Batch]:
    """Cool a population from 0 to `beta`, resampling it at each rung, and then quench it."""
    chains = _Annealer(key, model, goal)
    known = None if cold_start is None else _known(jax.random.fold_in(key, 2), cold_start, chains)
    betas, proposals, warm = [0.0], [], list[PyTree]()
    while True:
        proposal = model.tune(chains.positions)
        energies = chains.move(betas[-1], proposal, _STEPS_PER_RUNG if warm else DRAWS)
        _require_usable(energies, betas[-1])
        warm.append(chains.positions)
        proposals.append(model.tune(chains.positions))
        if betas[-1] == beta:
            break
        furthest = partial(next_beta, energies, betas[-1], beta, _VARIANCE)
        betas.append(planned(key, "next beta", furthest) if given is None else given[len(betas)])
        if len(betas) > MAX_RUNGS or betas[-1] == betas[-2]:
            raise InputError(
                f"The ladder reached only beta = {betas[-1]:.4g} of {beta:g} in {len(betas) - 1:,} "
                "rungs. The energy varies too much, or exp(-beta * energy) has no finite integral."
            )
        chains.positions = take(chains.positions, resampled(energies, betas[-1] - betas[-2]))
    # Half the chains go back to the best place they ever saw, which resampling may have dropped.
    assert chains.best is not None
    returning = np.argsort(chains.best.lowest, kind="stable")[: goal.chains // 2]
    staying = take(chains.positions, slice(len(returning), None))
    chains.positions = joined(take(chains.best.position, returning), staying)
    for multiple in _QUENCH:
        proposal = model.narrowed(proposals[-1], np.sqrt(multiple))
        chains.move(beta * multiple, proposal, 2 * _STEPS_PER_RUNG)
    order = np.argsort(chains.best.lowest, kind="stable")
    order = order[np.isfinite(chains.best.lowest[order])]
    cold, lowest = take(chains.best.position, order), float(chains.best.lowest[order[0]])
    coldest = take(cold, slice(1))
    if known is not None:
        chains.positions = known
        chains.move(beta * _QUENCH[-1], proposal, _STEPS_PER_RUNG)
        lowest = float(np.nanmin(chains.best.lowest))
        coldest = joined(coldest, take(known, slice(getattr(cold_start, "chains", DRAWN_COLD))))
    return Ladder(np.array(betas), np.array(proposals), warm, cold, coldest, lowest), chains.batch


def _known(key: jax.Array, cold_start: Any, chains: _Annealer) -> PyTree:
    """The caller's cold starts, one for each chain, in the form of the other positions."""
    positions = draw_starts(cold_start, key, np.zeros(chains.batch.count, int))
    shapes = [jax.tree.map(lambda leaf: leaf.shape[1:], x) for x in (positions, chains.positions)]
    if shapes[0] != shapes[1]:
        raise InputError(f"cold_start has the shape {shapes[0]}, but start has {shapes[1]}.")
    return positions


def joined(*trees: PyTree) -> PyTree:
    """Concatenate batches of positions."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def _require_usable(energies: np.ndarray, beta: float) -> None:
    if (bad := ~(energies > -np.inf)).any():
        raise InputError(
            f"The energy (minus the log likelihood) is {energies[bad][0]} at a state reached at "
            f"beta = {beta:.4g}. It must be a number or +inf."
        )
    if np.isinf(energies).all():
        raise InputError(
            f"The factor at beta = {beta:.4g} is estimated as zero: the energy is infinite (the "
            f"likelihood is zero) in all {len(energies):,} chains. Use a base that overlaps "
            "the target, or more chains."
        )
