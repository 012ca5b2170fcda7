"""The pilot for a ladder: hot and cold starts at every rung, and checks between the rungs."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit, logsumexp

from mcjax.common.arrays import PyTree
from mcjax.engine.batches import Batch
from mcjax.engine.journal import planned
from mcjax.engine.starts import take
from mcjax.fitting.annealing import representable
from mcjax.products.batch import batch_for
from mcjax.products.factors import Group
from mcjax.products.goal import Goal
from mcjax.products.ladder import MAX_RUNGS, Ladder, joined
from mcjax.products.modes import MOST_ERRORS
from mcjax.products.pilot import Survey, named, pilot_chains, survey
from mcjax.products.tempered import Tempered

#: A rung is split if its relative variance turns out above this, four times what the search aimed
#: at. Halving a step divides log(1 + variance) by about four, so that brings it back.
_MOST_VARIANCE = 2.0
_MOST_SPLITS = 4
#: The most that f/μ may be at the lowest energy known: twice what the search allows.
_MOST_BOUND = 20.0
#: An energy this many temperatures below the quench's lowest belongs to another mode: its density
#: is e⁵ = 150 times that of any state found.
_DEEPER = 5.0


class Surveyed(NamedTuple):
    """A ladder, with the pilot's findings at every rung, the last included."""

    ladder: Ladder
    group: Group
    survey: Survey
    #: The last batch is the survey's.
    batches: list[Batch]

    def energies(self) -> tuple[np.ndarray, ...]:
        """The pilot's energies at each rung, [chain, draw]. Chains that did not mix have none."""
        owners, mixed = self.survey.owners, ~np.isnan(self.survey.relaxations)
        return tuple(self.survey.watched[(owners == n) & ok, :, 0] for n, ok in enumerate(mixed))


def survey_ladder(
    key: jax.Array,
    model: Tempered,
    ladder: Ladder,
    batch: Batch,
    goal: Goal,
    *,
    most_steps: int,
    split: bool,
) -> Surveyed:
    """Survey every rung, and split those whose factor varies more than the search thought."""
    batches = [batch]
    for attempt in range(_MOST_SPLITS + 1):
        group, rungs = model.group(ladder.betas, ladder.proposals), len(ladder.betas)
        attempt_key = jax.random.fold_in(key, attempt)
        count = pilot_chains(attempt_key, goal.chains, rungs)
        owners = np.arange(count) * rungs // count
        sizes = np.bincount(owners)
        starts = joined(*(_starts(ladder, rung, sizes[rung]) for rung in range(rungs)))
        if count != batches[-1].count:
            batches.append(batch_for(group, starts, count, goal.progress))
        covered = partial(_covered, ladder, owners)
        found = survey(attempt_key, batches[-1], group, owners, starts, most_steps, covered)
        surveyed = Surveyed(ladder, group, found, batches)
        # Splitting cannot cure the zeros that an infinite energy gives.
        finite = np.bincount(owners, np.isfinite(found.log_f).mean(axis=1)) / sizes
        wide = ((1 + found.spread.variance) * finite > 1 + _MOST_VARIANCE) | ~found.spread.settled
        if found.faults or not split or rungs + wide.sum() > MAX_RUNGS:
            break
        if not (wide := np.array(planned(attempt_key, "rungs to split", wide.tolist))).any():
            break
        ladder = _split(ladder, wide)
    if not found.faults:
        found.faults.extend(_mismatch_faults(surveyed))
        found.faults.extend(deeper_faults(surveyed.ladder, found.watched[..., 0].min()))
    return surveyed


def _covered(ladder: Ladder, owners: np.ndarray, log_f: np.ndarray) -> bool:
    """Whether the last factor is well bounded even at the lowest energy known.

    No average is taken at the last rung, whose chains only look for a phase that the rung before
    would miss. If there can be none, they may freeze, as they do in a ground state.
    """
    before = log_f[owners == len(ladder.betas) - 2]
    peak = max(before.max(), -ladder.lowest * (ladder.betas[-1] - ladder.betas[-2]))
    return bool(peak - np.log(_MOST_BOUND / before.size) <= logsumexp(before))


def _starts(ladder: Ladder, rung: int, count: int) -> PyTree:
    """Half the chains come from above and half from below, so that hysteresis shows."""
    length = lambda tree: len(jax.tree.leaves(tree)[0])
    evenly = lambda tree, n: take(tree, np.arange(n) * length(tree) // n)
    quarter = count // 4
    warm = evenly(ladder.warm[rung], count - 2 * quarter)
    # If there are too many for one rung, the rungs take them in turn, from the coldest rung up.
    turn = np.arange(quarter) + quarter * (len(ladder.betas) - 1 - rung)
    coldest = take(ladder.coldest, turn % length(ladder.coldest))
    return joined(warm, evenly(ladder.cold, quarter), coldest)


def _split(ladder: Ladder, wide: np.ndarray) -> Ladder:
    middles = representable((ladder.betas[:-1] + ladder.betas[1:]) / 2)[wide[:-1]]
    betas = np.union1d(ladder.betas, middles)
    above = np.searchsorted(ladder.betas, betas)
    warm = [ladder.warm[rung] for rung in above]
    return ladder._replace(betas=betas, proposals=ladder.proposals[above], warm=warm)


def _mismatch_faults(surveyed: Surveyed) -> list[str]:
    """Bennett's identity between neighbours: with w = f/μ, E w/(1 + w) here is E 1/(1 + w) there.

    It fails if the kernel's law is not the energy's, or if two rungs are in different phases.
    """
    energies, steps = surveyed.energies(), np.diff(surveyed.ladder.betas)
    differences, variances = np.zeros((2, len(steps)))
    for rung in range(len(steps) - (not energies[-1].size)):
        step, log_mean = steps[rung], surveyed.survey.spread.log_mean[rung]
        here, there = (-step * part - log_mean for part in energies[rung : rung + 2])
        ours, theirs = expit(here).mean(axis=1), expit(-there).mean(axis=1)
        # The second term carries the error of μ, which each of these chains had a share in.
        ours = ours - theirs.mean() * (np.exp(here).mean(axis=1) - 1)
        differences[rung] = ours.mean() - theirs.mean()
        variances[rung] = sum(side.var(ddof=1) / len(side) for side in (ours, theirs))
    # One of many rungs, each with few chains, needs a wider limit than their sum does.
    apart = np.abs(differences) > (MOST_ERRORS + 1) * np.sqrt(variances) + 1e-4
    limit = (MOST_ERRORS - 1) * np.sqrt(2 * variances.sum()) + 1e-4
    if not apart.any() and abs(differences.sum()) <= limit:
        return []
    where = f"after {named(surveyed.group.names, apart)}" if apart.any() else "along the ladder"
    return [
        f"Neighbouring rungs disagree {where}. Either kernel(beta) does not keep the law "
        "base(x) * exp(-beta * energy(x)), or there is a first-order transition that the chains "
        "cannot cross."
    ]


def deeper_faults(ladder: Ladder, lowest: float) -> list[str]:
    """A fault if a chain met an energy far below any that the search for cold starts found."""
    if (ladder.lowest - lowest) * ladder.betas[-1] <= _DEEPER:
        return []
    return [
        f"A chain met the energy {lowest:.6g}, well below the {ladder.lowest:.6g} that the pilot's "
        "search found, so a deep mode may be undersampled. Use more chains, or give a state of "
        "low energy as cold_start."
    ]
