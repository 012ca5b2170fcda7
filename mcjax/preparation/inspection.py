"""Checking a stretch against its gap while it runs, from snapshots of the chains.

The snapshots are taken on the host between compiled chunks, so they add nothing to a step. There
are always at most `_SLOTS` of them, evenly spaced: when they are full, every other one is dropped.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from mcjax.common import devices
from mcjax.common.tracing import Partial, cached
from mcjax.engine.chains import Stretch, Watch
from mcjax.engine.saver import Memo
from mcjax.engine.tally import Tally
from mcjax.mixing.heavy_tails import tail_shape
from mcjax.mixing.persistence import centred_ranks, lasting_correlation, trend
from mcjax.mixing.waits import HORIZON, slow_set
from mcjax.preparation import symptoms
from mcjax.preparation.audit import irregular
from mcjax.preparation.features import Columns, snapshot_of
from mcjax.preparation.prepared import Prepared
from mcjax.results.basis import too_divergent

_SLOTS = 32
#: A snapshot holds about this many numbers, from between 16 and 1,024 chains. Limits on cost.
_NUMBERS, _FEWEST_CHAINS, _MOST_CHAINS = 2**14, 16, 1024
#: The first snapshots are a relaxation time apart, or closer so that a short stretch has 8, or
#: further so that the slots fill no more than three times in the length that is expected.
_FEWEST_SNAPSHOTS, _MOST_SNAPSHOTS = 8, 4 * _SLOTS
#: The memo's arrays, each with the snapshots on its first axis.
_STEPS, _FEATURES, _SUMS = "snapshots.steps", "snapshots.features", "snapshots.sums"


class Inspection:
    """The snapshots of the next stretch of these chains, and what they show.

    Args:
        prepared: The chains, before the stretch.
        expected: About how many steps each chain will make.
    """

    def __init__(self, prepared: Prepared, expected: float) -> None:
        self._prepared, self._gap = prepared, prepared.basis.speed
        close = min(1 / self._gap, expected / _FEWEST_SNAPSHOTS)
        self._first_spacing = max(1, math.ceil(max(close, expected / _MOST_SNAPSHOTS) - 1e-6))
        chains, self._name = prepared.chains, Columns(prepared.chains).snapshot_name
        part = Partial(snapshot_of, (chains.kernel.contract,))
        quickly = devices.compiler_options("once")
        self._take = cached(
            ("snapshot", part), lambda: jax.jit(jax.vmap(part), compiler_options=quickly)
        )
        size = jax.eval_shape(part, chains.compiler.state_type).size
        count = min(chains.count, int(np.clip(_NUMBERS // size, _FEWEST_CHAINS, _MOST_CHAINS)))
        #: The chains in the snapshots.
        self._rows = np.arange(count) * chains.count // count

    def _spacing(self, steps: int) -> int:
        """The steps between the snapshots that are kept at this time."""
        fills = max(0, math.ceil(math.log2(max(steps, 1) / (_SLOTS * self._first_spacing))))
        return self._first_spacing * 2**fills

    def _times(self) -> Iterator[int]:
        steps = 0
        while True:
            yield (steps := steps + self._spacing(steps + 1))

    def _snapshot(self, steps: int, states: Any, sums: np.ndarray) -> Memo:
        features = devices.fetch(self._take(states), len(sums))[self._rows]
        parts = {_STEPS: np.array(steps), _FEATURES: features, _SUMS: sums.ravel()[self._rows]}
        return {name: part[None] for name, part in parts.items()}

    def watch(self, inner: Watch | None = None) -> Watch:
        """Take the snapshots. With a watch for a counted run, also stop the run at a fault."""
        chains = self._prepared.chains
        first = self._snapshot(0, chains.device_states, np.zeros(chains.count))
        own_looks = list(inner.looks) if inner else []
        due = set(own_looks)

        def look(stretch: Stretch, end: int) -> tuple[Memo, bool]:
            memo, tally, stop = stretch.memo, stretch.tally, False
            spacing = self._spacing(tally.steps)
            if tally.steps % spacing == 0:
                new = self._snapshot(tally.steps, stretch.states, tally.sums)
                # A resumed run may have snapshots of another spacing, or none since the start.
                regular = self._regular(memo[_STEPS], tally.steps, spacing)
                memo = memo | {n: np.concatenate([memo[n][regular], new[n]]) for n in new}
            if inner and (tally.steps in due or tally.steps == end):
                changes, stop = inner.look(stretch)
                memo = memo | {name: changes[name] for name in inner.memo}
            if inner and not stop and tally.steps == _SLOTS * spacing:
                stop = bool(self.fault(tally, memo))
            return memo, stop

        end = own_looks[-1] if inner else 0
        looks = (steps for steps, _ in itertools.groupby(heapq.merge(self._times(), own_looks)))
        watch = inner or Watch((), {}, lambda stretch: (stretch.memo, False))
        return watch._replace(
            looks=looks, memo=watch.memo | first, look=lambda stretch: look(stretch, end)
        )

    @staticmethod
    def _regular(times: np.ndarray, now: int, spacing: int) -> np.ndarray:
        """The indices of the unbroken run of snapshots that leads up to `now` at this spacing."""
        index = {int(time): i for i, time in enumerate(times)}
        wanted = itertools.takewhile(index.__contains__, range(now - spacing, -1, -spacing))
        return np.array([index[time] for time in wanted][::-1], int)

    def _features(self, memo: Memo) -> tuple[np.ndarray, np.ndarray, int] | None:
        """The snapshots as [chain, snapshot, feature], f's sums between them, and their spacing."""
        if len(steps := memo[_STEPS]) < 2:
            return None
        return memo[_FEATURES].swapaxes(0, 1), np.diff(memo[_SUMS].T), int(steps[1] - steps[0])

    def drift(self, tally: Tally, memo: Memo) -> str | None:
        """A warning if the chains were not stationary throughout the stretch."""
        if not (seen := self._features(memo)):
            return None
        features, sums, spacing = seen
        limits = {"decay": self._gap * spacing, "tolerance": self._tolerance(tally)}
        if sign := trend(centred_ranks(features), **limits):
            name = self._name(sign.feature)
        elif trend(centred_ranks(sums[..., None]), **limits):
            name = "f"
        else:
            return None
        return symptoms.drifting(name, self._prepared.burn_in + tally.steps)

    def fault(self, tally: Tally, memo: Memo) -> str | None:
        """The first warning that any check gives on a counted run."""
        prepared = self._prepared
        return (
            too_divergent(tally.divergences.sum(), tally.steps * prepared.chains.count)
            or self._sticking(tally, memo)
            or self.drift(tally, memo)
            or irregular(tally, self._gap, prepared.copies)
            or self._slowness(tally, memo)
            or self._heavy_tail(tally, memo)
        )

    def _heavy_tail(self, tally: Tally, memo: Memo) -> str | None:
        """Sums of f have the tail of f, if that is too heavy for a variance."""
        if not self._prepared.needs_variance(tally) or not (seen := self._features(memo)):
            return None
        tail = tail_shape(seen[1])
        return symptoms.no_variance(tail) if tail and tail.shape - tail.error > 0.5 else None

    def _sticking(self, tally: Tally, memo: Memo) -> str | None:
        tolerance, known = self._tolerance(tally), self._prepared.slow_set
        if known and known[0] > tolerance:
            return known[1]
        if not (seen := self._features(memo)):
            return None
        features, _, spacing = seen
        slow, rows = slow_set(features, thin=spacing, gap=self._gap), self._rows
        if slow and self._prepared.chains.kernel.contract.weighted:
            # The pilot has judged such a kernel by its weights. Its runs are short, and one long
            # wait is a large share of them, so no one chain decides.
            features, rows = (np.delete(x, slow.chains[0], axis=0) for x in (features, rows))
            slow = slow_set(features, thin=spacing, gap=self._gap)
        # So few snapshots can show a power law by chance, but not a wait beyond the horizon too.
        if slow and slow.mass > tolerance and slow.longest * self._gap > HORIZON:
            return symptoms.sticking(slow, features, self._name, rows)
        return None

    def _slowness(self, tally: Tally, memo: Memo) -> str | None:
        if not (seen := self._features(memo)):
            return None
        features, sums, spacing = seen
        ranks = centred_ranks(np.dstack([features[:, 1:], sums]))
        decay = self._gap * spacing
        sign = lasting_correlation(ranks, decay=decay, tolerance=self._tolerance(tally))
        if sign is None:
            return None
        return symptoms.slower_than_gap(self._name(sign.feature), sign.size * spacing, self._gap)

    def _tolerance(self, tally: Tally) -> float:
        return self._prepared.tolerance(tally, self._gap)
