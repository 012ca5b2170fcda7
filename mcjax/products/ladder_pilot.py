"""The pilot for a ladder: hot and cold starts at every rung, and checks between the rungs."""

from typing import NamedTuple

import jax
import numpy as np
from scipy.special import expit

from mcjax.arrays import PyTree
from mcjax.products.batch import Batch
from mcjax.products.factors import Group, take
from mcjax.products.goal import Goal
from mcjax.products.ladder import MAX_RUNGS, Ladder, joined, representable
from mcjax.products.modes import MOST_ERRORS
from mcjax.products.pilot import Survey, listed, pilot_chains, survey
from mcjax.products.tempered import Tempered

#: A rung is split if its relative variance turns out above this.
_MOST_VARIANCE = 2.0
_MOST_SPLITS = 4
#: An energy this many temperatures below the quench's lowest belongs to another mode.
_DEEPER = 5.0


class Surveyed(NamedTuple):
    """A ladder, with the pilot's findings at every rung, the last included."""

    ladder: Ladder
    group: Group
    survey: Survey
    #: The last batch is the survey's.
    batches: list[Batch]

    def energies(self) -> tuple[np.ndarray, ...]:
        """The pilot's energies at each rung, [chain, draw]."""
        rungs = range(len(self.ladder.betas))
        return tuple(self.survey.watched[self.survey.owners == rung, :, 0] for rung in rungs)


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
        count = pilot_chains(goal.chains, rungs)
        owners = np.arange(count) * rungs // count
        sizes = np.bincount(owners)
        starts = joined(*(_starts(ladder, rung, sizes[rung]) for rung in range(rungs)))
        if count != batches[-1].count:
            batches.append(Batch.like(group, starts, count, goal.progress))
        found = survey(
            jax.random.fold_in(key, attempt), batches[-1], group, owners, starts, most_steps
        )
        surveyed = Surveyed(ladder, group, found, batches)
        # Splitting cannot cure the zeros that an infinite energy gives.
        finite = np.array([np.isfinite(part).mean() for part in surveyed.energies()])
        wide = ((1 + found.spread.variance) * finite > 1 + _MOST_VARIANCE) | ~found.spread.settled
        if found.faults or not split or not wide.any() or rungs + wide.sum() > MAX_RUNGS:
            break
        ladder = _split(ladder, wide)
    if not found.faults:
        found.faults.extend(_mismatch_faults(surveyed))
        found.faults.extend(deeper_faults(surveyed.ladder, found.watched[..., 0].min()))
    return surveyed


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
    for rung, (step, log_mean) in enumerate(
        zip(steps, surveyed.survey.spread.log_mean, strict=False)
    ):
        here, there = (-step * part - log_mean for part in energies[rung : rung + 2])
        ours, theirs = expit(here).mean(axis=1), expit(-there).mean(axis=1)
        # The second term carries the error of μ, which each of these chains had a share in.
        ours = ours - theirs.mean() * (np.exp(here).mean(axis=1) - 1)
        differences[rung] = ours.mean() - theirs.mean()
        variances[rung] = sum(side.var(ddof=1) / len(side) for side in (ours, theirs))
    limit = lambda variance: (MOST_ERRORS + 1) * np.sqrt(variance) + 1e-4
    apart = np.abs(differences) > limit(variances)
    if not apart.any() and abs(differences.sum()) <= limit(2 * variances.sum()):
        return []
    where = f"after {listed(surveyed.group.names, apart)}" if apart.any() else "along the ladder"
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
