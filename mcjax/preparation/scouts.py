"""Looking for a nearby mode, or a sticky tail, that no chain has reached.

Chains that all start in one mode, and cross once in a million steps, look perfect. So after the
pilot, spare chains are set down several times further from the centre. They should all come back.
"""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import scipy.special

from mcjax.common.randomness import fold_in
from mcjax.engine.chains import Chains, OutOfTime
from mcjax.engine.journal import planned
from mcjax.engine.tally import Cost
from mcjax.preparation import symptoms
from mcjax.preparation.features import Columns
from mcjax.preparation.pilot import Pilot
from mcjax.preparation.prepared import SCOUTS, Prepared

#: Each scout is a chain's distance from the centre, times a number between these. A walk with the
#: best step returns from 10 times as far in about 7 relaxation times, in any dimension.
_NEAREST, _FARTHEST = 2, 10
#: A scout that lands outside the support is brought in to the root of its multiple, this often.
_RETREATS = 3
#: The relaxation times for which the scouts run, and then, if any is still away, run again. Being
#: away throughout the second stretch has a chance of about e⁻⁴⁸ if the gap is true.
_FIRST_STRETCH, _SECOND_STRETCH = 12, 48
#: With fewer chains, their mean is no centre.
_FEWEST_CHAINS = 8
#: A scout's mean of f must differ from the pilot's by this many standard errors.
_F_ERRORS = 4
#: A smaller probability could matter to no question that 10¹⁰ independent draws can answer.
_LEAST_MASS = 1e-10


def scout(before: Prepared, pilot: Pilot) -> Prepared:
    """Withdraw the guarantee if scouts settle in a mode, or freeze, where it would matter."""
    if not before.basis.trusted or not _can_scout(before):
        return before
    key, thin = fold_in(before.key, SCOUTS), pilot.tally.steps // pilot.tally.draws

    def stretch(relaxations: float) -> tuple[np.ndarray, np.ndarray] | None:
        """A stretch's kept numbers, and each scout's moves. It runs the pilot's own program."""
        wanted = min(math.ceil(relaxations / before.basis.speed / thin), pilot.tally.draws)
        spacing = math.ceil(relaxations / before.basis.speed / max(wanted, 1))
        draws, spacing = planned(key, "scouting", lambda: [wanted, spacing])
        if not draws:
            return None
        made = scouts.advance(draws, "scouting", thin=spacing, reducers=pilot.reducers)
        return made.reduced[0][:, :draws], made.tally.moves

    (scouts, weights), warning, slow = _set_down(key, before.chains), None, before.slow_set
    try:
        if first := stretch(_FIRST_STRETCH):
            kept, moves = first
            if frozen := _frozen_tail(before, pilot, kept, weights * (moves == 0), scouts.steps):
                slow = max(frozen, slow or frozen)
            suspect = _away(before, pilot, kept[:, -max(1, kept.shape[1] // 3) :]).any()
            if second := stretch(_SECOND_STRETCH if suspect else 0):
                warning = _other_mode(before, pilot, second[0], scouts.steps)
    except OutOfTime as stop:
        before = before.stopped(stop, "pilot", latest=before.latest)
    # What failed so far out says nothing of the target.
    cost = before.other_cost + Cost(scouts.cost.steps, scouts.cost.seconds)
    steps = before.pilot_steps + scouts.cost.steps
    after = before.updated(other_cost=cost, pilot_steps=steps, slow_set=slow)
    if slow and slow[0] > after.tolerance(pilot.tally, after.basis.speed):
        warning = warning or slow[1]
    after.basis.distrust(warning)
    return after


def _can_scout(prepared: Prepared) -> bool:
    """Whether every point of finite density is a state of the target, and may be unvisited."""
    chains, contract = prepared.chains, prepared.chains.kernel.contract
    state = chains.compiler.state_type
    real = all(np.issubdtype(leaf.dtype, np.floating) for leaf in jax.tree.leaves(state.position))
    known = contract.one_density and Columns(chains).densities == 1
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


def _frozen_tail(
    prepared: Prepared, pilot: Pilot, kept: np.ndarray, weights: np.ndarray, steps: int
) -> tuple[float, str] | None:
    """The probability of the places where scouts never moved, and its warning.

    `weights` is 0 for the others. The largest is left out, so that no one scout decides.
    """
    heaviest = int(weights.argmax())
    if (mass := float(weights.sum() - weights[heaviest]) / len(weights)) < _LEAST_MASS:
        return None
    home = _Seen.of(pilot.kept, prepared.chains).coordinates
    there, here = kept[heaviest, 0, : home.shape[2]], np.median(home, axis=(0, 1))
    j = int(np.argmax(np.abs(there - here) / (home.std(axis=(0, 1)) + 1e-30)))
    name = Columns(prepared.chains).pilot_names(())(j)
    return mass, symptoms.frozen_further_out(name, there[j], here[j], steps, mass)


@dataclasses.dataclass(frozen=True)
class _Seen:
    """A stretch's kept numbers, by kind."""

    coordinates: np.ndarray
    values: np.ndarray
    densities: np.ndarray

    @classmethod
    def of(cls, kept: np.ndarray, chains: Chains) -> "_Seen":
        size, kept = len(Columns(chains).kept), np.nan_to_num(kept).astype(np.float64)
        return cls(kept[..., :size], kept[..., size], kept[..., size + 1])


def _away(prepared: Prepared, pilot: Pilot, kept: np.ndarray) -> np.ndarray:
    """[scout, coordinate]: whether it stayed beyond all the pilot's draws, at a like density."""
    home, seen = _Seen.of(pilot.kept, prepared.chains), _Seen.of(kept, prepared.chains)
    # The pilot's first draws may show the way in from its start.
    settled = home.coordinates[:, pilot.tally.draws // 4 :]
    low, high = settled.min(axis=(0, 1)), settled.max(axis=(0, 1))
    beyond = (seen.coordinates.min(axis=1) > high) | (seen.coordinates.max(axis=1) < low)
    least = np.median(home.densities) + np.log(
        prepared.tolerance(pilot.tally, prepared.basis.speed)
    )
    return beyond & (np.median(seen.densities, axis=1) >= least)[:, None]


def _other_mode(prepared: Prepared, pilot: Pilot, kept: np.ndarray, steps: int) -> str | None:
    home, seen = _Seen.of(pilot.kept, prepared.chains), _Seen.of(kept, prepared.chains)
    away, mean = _away(prepared, pilot, kept), pilot.tally.mean.item()
    margin = prepared.accuracy.margin(pilot.tally, prepared.basis.speed)
    spread = home.coordinates[:, pilot.tally.draws // 4 :].std(axis=(0, 1))
    for index in np.flatnonzero(away.any(axis=1)):
        # A mode's probability is about its density times its volume. A frozen scout has none.
        widths = seen.coordinates[index].std(axis=0)[spread > 0] / spread[spread > 0]
        if not widths.all():
            continue
        log_odds = (
            np.median(seen.densities[index]) - np.median(home.densities) + np.log(widths).sum()
        )
        shift = abs(seen.values[index].mean() - mean)
        variance = max(seen.values[index].var(), pilot.tally.variance.item())
        certain = shift > _F_ERRORS * math.sqrt(2 * variance / _SECOND_STRETCH)
        harm = 1 if prepared.accuracy.in_probability else shift
        if certain and harm * scipy.special.expit(log_odds) > margin:
            j = int(away[index].argmax())
            levels = np.median(seen.coordinates[index, :, j]), np.median(home.coordinates[..., j])
            return symptoms.mode_unvisited(
                Columns(prepared.chains).pilot_names(())(j), *levels, steps
            )
    return None
