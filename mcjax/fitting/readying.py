"""From a posterior to a frozen kernel whose chains have passed a pilot."""

import dataclasses
import math
from typing import NamedTuple

import jax

from mcjax.common.randomness import fold_in
from mcjax.engine.chains import Chains, OutOfTime
from mcjax.engine.journal import planned
from mcjax.engine.starts import per_chain
from mcjax.engine.tally import Cost
from mcjax.fitting.choice import Candidate, Trial, Workshop
from mcjax.fitting.flat import Flat
from mcjax.mixing.waits import behind_divergences
from mcjax.preparation import stages, symptoms
from mcjax.preparation.options import Accuracy, ChainOptions, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.preparation.solver_check import start_compiling_check
from mcjax.results.basis import Basis

#: The keys of the tuning, and of each pilot's chains, are folded with these. A pilot that fails has
#: often shown where the sampler is weak, so there may be a second, with a better one.
_TUNING, _FIRST, _SECOND = range(3)
#: A pilot that is not the last may make this many steps in each chain, or span so many relaxation
#: times. Tuning again costs less than a longer round.
_FIRST_PILOT, _FIRST_RELAXATIONS = 512, 64


class Ready(NamedTuple):
    """The pilot's outcome, the sampler that it ran, and all that were tuned."""

    piloted: Prepared
    sampler: str
    trials: tuple[Trial, ...]


def readied(key: jax.Array, flat: Flat, options: ChainOptions, accuracy: Accuracy) -> Ready:
    """Tune, choose, freeze and pilot."""
    workshop = Workshop(fold_in(key, _TUNING), flat, options.chains, options.progress)
    trials, spent = lambda: tuple(each.trial for each in workshop.candidates), Cost()
    try:
        chosen = workshop.best()
        piloted = _piloted(key, workshop, chosen, options, accuracy, None)
        again = not piloted.basis.trusted and workshop.could_improve(chosen)
        if not piloted.out_of_time and planned(key, "tunes again", lambda: again):
            # What failed under a sampler that is given up says nothing of the answer.
            spent = Cost(piloted.pilot_steps - workshop.cost.steps, piloted.chains.cost.seconds)
            chosen = workshop.improved(chosen, piloted.chains.positions())
            piloted = _piloted(key, workshop, chosen, options, accuracy, (spent, piloted.slow_set))
    except OutOfTime as stop:
        cost = workshop.cost + spent + workshop.busy.cost + stop.chains.cost
        return Ready(_unfinished(key, stop, options, accuracy, cost), "not yet tuned", trials())
    return Ready(piloted, chosen.trial.sampler, trials())


def _piloted(
    key: jax.Array,
    workshop: Workshop,
    chosen: Candidate,
    options: ChainOptions,
    accuracy: Accuracy,
    earlier: tuple[Cost, tuple[float, str] | None] | None,
) -> Prepared:
    """Freeze a sampler and run its pilot. `earlier` has a failed pilot's cost and slow set.

    That slow set stands until two rounds show none, so a second try is no second chance of luck.
    """
    key, population = fold_in(key, _SECOND if earlier else _FIRST), chosen.population
    chains = population.frozen(chosen.tuning)
    chains = chains.branch(key, chains.states_at(key, chosen.positions)[0])
    start_compiling_check(chains)
    spent, slow_set = earlier or (Cost(), None)
    started = _started(key, chains, options, accuracy, workshop.cost + spent)
    steps = max(_FIRST_PILOT, _FIRST_RELAXATIONS / max(chosen.trial.gap, 1e-9)) * chains.count
    is_last = earlier or not workshop.could_improve(chosen)
    started = started.updated(slow_set=slow_set)
    return _weighing_divergences(stages.find_gap(started, None if is_last else math.ceil(steps)))


def _weighing_divergences(piloted: Prepared) -> Prepared:
    """Tuning shortens the step until divergences are rare, so even a few point to a funnel."""
    after, tally = piloted.updated(), piloted.pilot
    if not after.basis.trusted or tally is None or not (count := int(tally.divergences.sum())):
        return after
    steps = tally.steps * after.chains.count
    mass = behind_divergences(count / steps, after.basis.speed)
    slow = mass, symptoms.diverging(count, steps, mass)
    if mass > after.tolerance(tally, after.basis.speed):
        after.basis.distrust(slow[1])
    return after.updated(slow_set=max(slow, after.slow_set or slow))


def _started(
    key: jax.Array, chains: Chains, options: ChainOptions, accuracy: Accuracy, cost: Cost
) -> Prepared:
    """What `stages.start_chains` would give. Until a question is asked, f is the log tilt."""
    chains.progress, chains.checks_values, chains.cost = options.progress, True, Cost()
    return Prepared(
        key,
        Sampler(chains.kernel, per_chain(chains.positions())),
        dataclasses.replace(options, chains=chains.count),
        accuracy,
        chains,
        Basis(reversible=True),
        pilot_steps=cost.steps,
        other_cost=cost,
    )


def _unfinished(
    key: jax.Array, stop: OutOfTime, options: ChainOptions, accuracy: Accuracy, cost: Cost
) -> Prepared:
    started = _started(key, stop.chains, options, accuracy, cost)
    started.basis.distrust(
        "The run reached max_seconds while the sampler was being tuned, so its draws are not yet "
        "from the posterior. Allow more time."
    )
    return started.updated(latest=stop.stretch.tally, out_of_time=True)
