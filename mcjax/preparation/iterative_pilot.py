"""The pilot of Gyori and Paulin, in which each chain estimates its own gap."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from mcjax.common.randomness import fold_in
from mcjax.engine import Chains, Keep, take
from mcjax.mixing.iterative import IterativeGap, iterative_gap
from mcjax.preparation.features import coordinates_of

#: The estimator is given at most this many draws of each chain: 100 for each relaxation time of a
#: run that the paper deems long enough.
_MOST_ITERATIVE_DRAWS = 20_000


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
        states = take(chains.states(), short)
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
