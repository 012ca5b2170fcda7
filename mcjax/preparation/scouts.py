"""Looking for a nearby mode, or a sticky tail, that no chain has reached.

Chains that all start in one mode, and cross once in a million steps, look perfect. So after the
pilot, spare chains are set down several times further from the centre. They should all come back.
"""

import math
from typing import Any

import jax
import numpy as np

from mcjax.checks import CHECKS, Stage, Verdicts, judge, largest
from mcjax.checks.modes import away_from_home
from mcjax.common.randomness import fold_in
from mcjax.engine import Chains, Cost, OutOfTime, planned
from mcjax.preparation.features import Columns
from mcjax.preparation.pilot import Pilot
from mcjax.preparation.prepared import SCOUTS, Prepared

#: Each scout is a chain's distance from the centre, times a number between these. A walk with the
#: best step returns from 10 times as far in about 7 relaxation times, in any dimension.
_NEAREST, _FARTHEST = 2, 10
#: A scout that lands outside the support is brought in to the root of its multiple, this often.
_RETREATS = 3
#: The relaxation times for which the scouts run, and then, if any is still away, run again.
_FIRST_STRETCH, _SECOND_STRETCH = 12, CHECKS["unvisited-mode"].limits["relaxations"]
#: With fewer chains, their mean is no centre.
_FEWEST_CHAINS = 8


def scout(before: Prepared, pilot: Pilot) -> Prepared:
    """Withdraw the guarantee if scouts settle in a mode, or freeze, where it would matter."""
    if not before.basis.trusted or not _can_scout(before):
        return before
    key, thin = fold_in(before.key, SCOUTS), pilot.tally.steps // pilot.tally.draws
    columns = Columns(before.chains, before.basis.caller)
    size, tolerance = len(columns.kept), before.tolerance(pilot.tally, before.basis.speed)
    # The coordinates, f and the log density.
    needed = lambda kept: np.nan_to_num(kept[..., : size + 2]).astype(np.float64)

    def stretch(relaxations: float) -> tuple[np.ndarray, np.ndarray] | None:
        """A stretch's kept numbers, and each scout's moves. It runs the pilot's own program."""
        wanted = min(math.ceil(relaxations / before.basis.speed / thin), pilot.tally.draws)
        spacing = math.ceil(relaxations / before.basis.speed / max(wanted, 1))
        draws, spacing = planned(key, "scouting", lambda: [wanted, spacing])
        if not draws:
            return None
        made = scouts.advance(draws, "scouting", thin=spacing, reducers=pilot.reducers)
        return needed(made.reduced[0][:, :draws]), made.tally.moves

    (scouts, weights), home = _set_down(key, before.chains), needed(pilot.kept)
    verdicts = Verdicts()
    try:
        first = stretch(_FIRST_STRETCH)
        if first:
            kept, moves = first
            last = kept[:, -max(1, kept.shape[1] // 3) :]
            second = stretch(_SECOND_STRETCH if away_from_home(home, last, tolerance).any() else 0)
            verdicts = judge(
                Stage.SCOUTS,
                draws=home,
                labels=columns.pilot_labels(),
                scouts=second[0] if second else last,
                scout_starts=kept[:, 0, :size],
                frozen_weights=weights * (moves == 0),
                tolerance=tolerance,
                margin=before.accuracy.margin(pilot.tally, before.basis.speed),
                in_probability=before.accuracy.in_probability,
            )
    except OutOfTime as stop:
        before = before.stopped(stop, "pilot", latest=before.latest)
    # What failed so far out says nothing of the target.
    costs = before.costs_with(Cost(scouts.cost.steps, scouts.cost.seconds))
    slow = largest(verdicts.get("sticky-tail"), before.slow_set)
    after = before.updated(**costs, slow_set=slow)
    after.basis.record(verdicts, tolerance)
    return after


def _can_scout(prepared: Prepared) -> bool:
    """Whether every point of finite density is a state of the target, and may be unvisited."""
    chains, contract = prepared.chains, prepared.chains.kernel.contract
    state = chains.compiler.state_type
    real = all(np.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(state.position))
    known = contract.one_density and Columns(chains, prepared.basis.caller).densities == 1
    return real and known and chains.count >= _FEWEST_CHAINS and not prepared.options.stationary


def _set_down(key: jax.Array, chains: Chains) -> tuple[Chains, np.ndarray]:
    """The scouts, and their importance weights.

    A draw x of the target, stretched c times in d dimensions, has the weight c^d p(c x) / p(x). The
    mean of the weights in any set is then an estimate of its probability.
    """
    positions, states = chains.positions(), chains.states()
    read: Any = jax.vmap(chains.kernel.contract.logdensity)
    density = lambda: np.ravel(read(states)).astype(float)
    at_home, multiples = density(), np.geomspace(_NEAREST, _FARTHEST, chains.count)
    placed = np.zeros(chains.count, bool)

    def stretched(leaf: np.ndarray) -> np.ndarray:
        centre = leaf.mean(axis=0)
        return (centre + (multiples * (leaf - centre).T).T).astype(leaf.dtype)

    for _ in range(1 + _RETREATS):
        new, allowed = chains.states_at(key, jax.tree.map(stretched, positions))
        for old, leaf in zip(*map(jax.tree.leaves, (states, new)), strict=True):
            old[allowed & ~placed] = leaf[allowed & ~placed]
        if (placed := placed | allowed).all():
            break
        multiples = np.where(placed, multiples, np.sqrt(multiples))
    scouts = chains.branch(key, states)
    scouts.cost, scouts.checks_values = Cost(), False
    size = sum(np.count_nonzero(np.ptp(leaf, axis=0)) for leaf in jax.tree.leaves(positions))
    return scouts, placed * np.exp(np.minimum(size * np.log(multiples) + density() - at_home, 0))
