"""The pilot for a ladder: hot and cold starts at every rung, and checks between the rungs."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from scipy.special import logsumexp

from mcjax.checks import Stage, first_fault, judge
from mcjax.common.arrays import PyTree
from mcjax.engine import Batch, planned, take
from mcjax.fitting.annealing import representable
from mcjax.products.batch import batch_for
from mcjax.products.factors import Group
from mcjax.products.goal import Goal
from mcjax.products.ladder import MAX_RUNGS, Ladder, joined
from mcjax.products.pilot import Survey, pilot_chains, survey
from mcjax.products.tempered import Tempered

#: A rung is split if its relative variance turns out above this, four times what the search aimed
#: at. Halving a step divides log(1 + variance) by about four, so that brings it back.
_MOST_VARIANCE = 2.0
_MOST_SPLITS = 4
#: The most that f/μ may be at the lowest energy known: twice what the search allows.
_MOST_BOUND = 20.0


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
        if first_fault(found.verdicts) or not split or rungs + wide.sum() > MAX_RUNGS:
            break
        if not (wide := np.array(planned(attempt_key, "rungs to split", wide.tolist))).any():
            break
        ladder = _split(ladder, wide)
    if not first_fault(found.verdicts):
        found.verdicts.update(
            judge(
                Stage.PRODUCT_PILOT,
                energies=surveyed.energies(),
                betas=surveyed.ladder.betas,
                log_means=found.spread.log_mean,
                names=group.names,
                lowest=found.watched[..., 0].min(),
                searched=ladder.lowest,
            )
        )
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
