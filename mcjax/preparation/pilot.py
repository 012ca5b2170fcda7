"""A pilot run that grows until it gives a gap estimate worth using."""

import itertools
import operator
from typing import NamedTuple

import jax
import numpy as np

from mcjax.common.randomness import fold_in
from mcjax.engine.chains import Chains
from mcjax.engine.reducers import Keep
from mcjax.engine.tally import Tally
from mcjax.mixing.iterative import IterativeGap, iterative_gap
from mcjax.mixing.pooled import Gap, spectral_gap
from mcjax.preparation.features import coordinates_of, features_of

#: The pilot is long enough when each chain, and all together, span this many relaxation times.
_EACH_CHAIN, _ALL_CHAINS = 16, 500
#: A kernel that has moved no chain in this many steps is given up on.
_PATIENCE = 4096
#: The paper's estimator is given at most this many draws of each chain.
_MOST_ITERATIVE_DRAWS = 20_000


class Pilot(NamedTuple):
    """The estimate, and the counts of the last and longest stretch, on which it rests."""

    gap: Gap
    tally: Tally


def pooled_pilot(chains: Chains, budget: int) -> Pilot:
    """Run ever longer stretches, up to about `budget` steps in all. Earlier ones are burn-in."""
    slots, thin, spent = max(256, 2**15 // chains.count), 1, 0
    while True:
        stretch = chains.advance(slots, "pilot", thin=thin, reducers=[Keep(features_of, slots)])
        (features,), steps = stretch.reduced, slots * thin
        spent += steps * chains.count
        finite = np.isfinite(features).all(axis=(0, 1))
        gap = spectral_gap(features[..., finite], reversible=chains.kernel.reversible, thin=thin)
        relaxations = steps * gap.value * (1 if gap.reversible else 0.5)
        if gap.reliable and relaxations >= _EACH_CHAIN and gap.effective_draws >= _ALL_CHAINS:
            break
        frozen = not stretch.tally.moves.any() and steps >= _PATIENCE
        affordable = (budget - spent) // (steps * chains.count)
        if frozen or affordable < 2:
            break
        thin *= min(4 if relaxations < _EACH_CHAIN / 4 else 2, affordable)
    return Pilot(gap, stretch.tally)


class IterativePilot(NamedTuple):
    """The paper's estimates, and the first chain's draws [draw, coordinate], `thin` steps apart."""

    gaps: IterativeGap
    first_chain: np.ndarray
    thin: int


def iterative_pilot(
    key: jax.Array, chains: Chains, steps: int, *, most_steps: int
) -> IterativePilot:
    """The paper's estimator for each chain, with its restart.

    A chain that is not longer than 100 / gap tries again with 200 / gap steps, and never with more
    than `most_steps`. It does so on a copy, so that the batch stays in step.
    """
    pilot = _iterative_round(chains, steps)
    for attempt in itertools.count():
        if not (short := np.flatnonzero(~pilot.gaps.enough)).size or steps >= most_steps:
            break
        steps = int(min(most_steps, np.ceil(200 / max(pilot.gaps.value[short].min(), 1e-12))))
        states = jax.tree.map(operator.itemgetter(short), chains.states())
        again = _iterative_round(chains.branch(fold_in(key, attempt), states), steps)
        for whole, part in zip(pilot.gaps, again.gaps, strict=True):
            whole[short] = part
        if short[0] == 0:
            pilot = again._replace(gaps=pilot.gaps)
    return pilot


def _iterative_round(chains: Chains, steps: int) -> IterativePilot:
    thin = -(-steps // _MOST_ITERATIVE_DRAWS)
    keep = Keep(coordinates_of, steps // thin)
    (draws,) = chains.advance(keep.slots, "gap pilot", thin=thin, reducers=[keep]).reduced
    # In groups, so that the device never holds a second copy of all the draws.
    groups = [iterative_gap(draws[i : i + 50], thin=thin) for i in range(0, len(draws), 50)]
    gaps = IterativeGap(*(np.concatenate(part) for part in zip(*groups, strict=True)))
    return IterativePilot(gaps, draws[0].copy(), thin)
