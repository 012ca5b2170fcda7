"""The pilot of a decision or an interval: a gap to believe, or an early reason why not."""

import math
from typing import Any

import numpy as np

from mcjax.common.tracing import Partial
from mcjax.engine.journal import planned
from mcjax.engine.tally import Tally
from mcjax.mixing.heavy_tails import frontier, tail_shape
from mcjax.mixing.persistence import separated
from mcjax.mixing.waits import POWER_LAW, SlowSet, is_loosely_fitted, slow_set, weighty_set
from mcjax.preparation import symptoms
from mcjax.preparation.audit import NEVER_MOVED
from mcjax.preparation.features import Columns, Names, features_and, features_of
from mcjax.preparation.pilot import PATIENCE, GroupGap, Objection, Pilot, PilotDesign, run_pilot
from mcjax.preparation.prepared import Prepared
from mcjax.preparation.screen import Screen, slower_than

#: The relaxation times that the pilot must span in each chain and in all. A gap's relative error
#: is at best one over the root of the second, or 5%; the first is three times what
#: `spectral_gap` needs to be reliable.
_EACH_CHAIN, _ALL_CHAINS = 16, 500
#: If the typical chain has made this many moves, one that has made none is not merely unlucky, and
#: the longest waits are far into their tail.
_MANY_MOVES = 100
#: Waits with at most this tail index surely follow a power law. With `_MANY_MOVES`, a geometric
#: tail has an index near log(100) = 4.6, and an estimate of it has a relative error of a quarter.
_SURE_POWER_LAW = 1.7
#: A sampler with no gap shows no power law in about one round in ten.
_CLEAN_ROUNDS = 2
#: A heavy tail's frontier moves out as the root of the time, and the gap falls with it. Halving the
#: probability beyond it makes the whole run about four times as long, and no more is tried.
_MOST_EXCESS = 2
#: With no event seen, a Poisson mean is below 3 at 95% confidence.
_UNSEEN_CROSSINGS = 3


def piloted(own: Prepared, most_steps: int | None = None) -> tuple[Prepared, Pilot]:
    """Run the pilot on `own`'s chains, and tell its basis what was found."""
    chains, columns = own.chains, Columns(own.chains)
    contract, first = chains.kernel.contract, chains.steps
    review = _Review(own, len(columns.kept), columns.pilot_names(()))
    screens = columns.leaves_some_out and planned(chains.key, "screens", lambda: True)
    design = PilotDesign(
        name="gap",
        part=Partial(features_of, (contract,)),
        groups=lambda kept: ([kept[..., np.isfinite(kept).all(axis=(0, 1))]], 1),
        # `spectral_gap` gives each feature 100 draws, and so needs 12,800 to use all 128.
        draws=max(256, 2**15 // chains.count),
        each_chain=_EACH_CHAIN,
        all_chains=_ALL_CHAINS,
        leap=4,
        budget=min(own.side_budget, most_steps or own.side_budget),
        reducers=(Screen(contract),) * screens,
        review=review,
    )
    pilot = run_pilot(chains, design)
    if screens and (chosen := _overlooked(own, pilot)):
        review.names = columns.pilot_names(chosen)
        again = design._replace(
            name="gap, with the slow coordinates",
            part=Partial(features_and, (contract, chosen)),
            budget=design.budget - (chains.steps - first) * chains.count,
            reducers=(),
        )
        pilot = run_pilot(chains, again)

    tally, (found,) = pilot.tally, pilot.gaps
    if not tally.moves.any():
        own.basis.distrust(NEVER_MOVED)
    elif pilot.objection:
        own.basis.distrust(pilot.objection.warning)
    else:
        own.basis.use_estimate(found.gap, "a pilot run")
    steps = own.pilot_steps + (chains.steps - first) * chains.count
    counts: Any = {"pilot": tally, "latest": tally, "has_moved": bool(tally.moves.any())}
    counts["settled"] = chains.steps - first
    # A slow set that does no harm to this question may harm a finer one that follows.
    return own.updated(**counts, slow_set=review.standing, pilot_steps=steps), pilot


def _overlooked(own: Prepared, pilot: Pilot) -> tuple[int, ...]:
    """The coordinates that are slower than the gap of those that the pilot kept."""
    (found,), tally = pilot.gaps, pilot.tally

    def choose() -> list[int]:
        if pilot.objection or not found.gap.reliable:
            return []
        decay = found.speed * tally.steps / tally.draws
        return slower_than(pilot.reduced[0], draws=tally.draws, decay=decay)

    return tuple(planned(own.chains.key, "slow coordinates", choose))


def _finite(kept: np.ndarray) -> np.ndarray:
    """The kept numbers, with a column that is ever NaN or infinite made constant."""
    finite = np.isfinite(kept).all(axis=(0, 1))
    return kept if finite.all() else np.where(finite, kept, 0)


def _is_sure(slow: SlowSet, tally: Tally) -> bool:
    return slow.tail_index <= _SURE_POWER_LAW and bool(np.median(tally.moves) >= _MANY_MOVES)


class _Review:
    """What is wrong with each round of a pilot, apart from being too short.

    A pilot ends at its first clean round, so it would end at a lucky one if it forgot the others. A
    slow set that one round was sure of therefore stands, until `_CLEAN_ROUNDS` in a row show no
    power law. It may have been only the start that was sticky.
    """

    def __init__(self, own: Prepared, f_column: int, names: Names) -> None:
        self._own, self._f_column, self.names = own, f_column, names
        #: The probability of the largest slow set that stands, and its warning.
        self.standing: tuple[float, str] | None = own.slow_set
        self._clean = 0

    def __call__(self, kept: np.ndarray, tally: Tally, found: GroupGap) -> Objection | None:
        own, kept, late = self._own, _finite(kept), tally.steps >= PATIENCE
        if late and not found.mixed and (reason := _cannot_mix(own, self.names, kept, tally)):
            return Objection(reason, hopeless=True)
        if objection := self._sticking(kept, tally, found):
            return objection
        weights = self._log_weights(kept)
        if found.mixed and not late and weights is not None and is_loosely_fitted(weights):
            return Objection(symptoms.LOOSE_FIT, hopeless=False)
        # The first quarter may still show the start, whose values would pass for a tail.
        return self._tails(kept[:, tally.draws // 4 :], tally, found) if found.mixed else None

    def _log_weights(self, kept: np.ndarray) -> np.ndarray | None:
        """After f comes the log density, and then the weight, if the kernel has one."""
        weighted = self._own.chains.kernel.contract.weighted
        return kept[..., self._f_column + 2].astype(np.float64) if weighted else None

    def _tails(self, kept: np.ndarray, tally: Tally, found: GroupGap) -> Objection | None:
        if self._own.needs_variance(tally):
            spacing = math.ceil(tally.draws / (tally.steps * found.speed))
            tail = tail_shape(kept[:, ::spacing, self._f_column])
            if tail and (errors := (tail.shape - 0.5) / tail.error) > 1:
                late = tally.steps >= PATIENCE
                return Objection(symptoms.no_variance(tail), hopeless=late or errors > 3)
        edge = frontier(kept[..., : self._f_column]) if self._f_column else None
        if edge and (excess := edge.mass / self._own.tolerance(tally, found.speed)) > 1:
            hopeless = tally.steps >= PATIENCE and excess > _MOST_EXCESS
            return Objection(symptoms.tail_unexplored(edge, self.names), hopeless)
        return None

    def _sticking(self, kept: np.ndarray, tally: Tally, found: GroupGap) -> Objection | None:
        slow = slow_set(kept, thin=tally.steps // tally.draws, gap=max(found.speed, 1e-12))
        late, tolerance = tally.steps >= PATIENCE, self._own.tolerance(tally, found.speed)
        clean = not (slow and slow.tail_index < POWER_LAW)
        if (log_weights := self._log_weights(kept)) is not None:
            heavy = weighty_set(log_weights, steps=tally.steps, gap=max(found.speed, 1e-12))
            if heavy and (heavy.mass > tolerance or _is_sure(heavy, tally)):
                slow = max(heavy, slow or heavy, key=lambda each: each.mass)
            # Weights have a power law in many a harmless tail, and their mass is known well.
            clean = not (slow and slow.mass > tolerance)
        self._clean = self._clean + 1 if clean else 0
        if self._clean >= _CLEAN_ROUNDS:
            self.standing = None
        if slow:
            seen = slow.mass, symptoms.sticking(slow, kept, self.names, np.arange(len(kept)))
            if sure := _is_sure(slow, tally):
                self.standing = max(seen, self.standing or seen)
            if slow.mass > tolerance and ((late and sure) or found.mixed):
                return Objection(seen[1], hopeless=late and sure)
        if self.standing and self.standing[0] > tolerance and found.mixed:
            return Objection(self.standing[1], hopeless=late and not self._clean)
        return None


def _cannot_mix(own: Prepared, names: Names, kept: np.ndarray, tally: Tally) -> str | None:
    """A warning if some chains are apart from the rest, and will not join them in time.

    Each crossing between the two groups is about one independent draw of which group a chain is in.
    The longest round that the budget allows must hold `_ALL_CHAINS` of those.
    """
    growth = own.side_budget / 2 / (tally.steps * len(kept))
    too_few = lambda crossings: (crossings + _UNSEEN_CROSSINGS) * growth < _ALL_CHAINS
    still = tally.moves == 0
    if still.any() and too_few(0) and np.quantile(tally.moves, 0.75) >= _MANY_MOVES:
        return symptoms.frozen(still, tally.steps, kept, names)
    if (split := separated(kept)) and too_few(split.crossings):
        return symptoms.in_other_modes(split, tally.steps, names)
    return None
