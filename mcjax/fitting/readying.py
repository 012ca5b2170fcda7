"""From a posterior to a frozen kernel whose chains have passed a pilot."""

import dataclasses
import math
from typing import NamedTuple

import jax

from mcjax.checkpoints.journal import planned
from mcjax.common.randomness import fold_in
from mcjax.engine.chains import Chains, OutOfTime
from mcjax.engine.starts import per_chain
from mcjax.engine.tally import Cost
from mcjax.fitting.choice import Candidate, Trial, Workshop
from mcjax.posteriors.flat import Flat
from mcjax.preparation import stages
from mcjax.preparation.options import Accuracy, ChainOptions, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.results.basis import Basis

#: The keys of the tuning, and of each attempt's chains, are folded with these.
_TUNING, _ATTEMPTS = 0, 1
#: A pilot that fails has often shown where the sampler is weak, so the sampler is tuned again and
#: piloted once more. Each further attempt would be another chance for a bad one to pass by luck.
_MOST_ATTEMPTS = 2
#: The first pilot may make this many steps in each chain, or span so many relaxation times.
_FIRST_PILOT, _FIRST_RELAXATIONS = 1024, 64
#: The rounds of the second tuning are this many times longer, to meet rarer states.
_LONGER_ROUNDS = 4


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
        for attempt in range(_MOST_ATTEMPTS):
            own, last = fold_in(key, _ATTEMPTS + attempt), attempt == _MOST_ATTEMPTS - 1
            started = _started(own, _frozen(own, chosen), options, accuracy, workshop.cost + spent)
            relaxations = _FIRST_RELAXATIONS / max(chosen.trial.gap, 1e-9)
            steps = math.ceil(max(_FIRST_PILOT, relaxations)) * started.chains.count
            piloted = stages.find_gap(started, most_steps=None if last else steps)
            done = last or piloted.basis.trusted or piloted.out_of_time
            if piloted.out_of_time or planned(own, "keeps the sampler", lambda done=done: done):
                break
            # What failed under a sampler that is given up says nothing of the answer.
            spent += Cost(piloted.pilot_steps - started.pilot_steps, piloted.chains.cost.seconds)
            chosen = workshop.again(chosen, piloted.chains.positions(), _LONGER_ROUNDS)
    except OutOfTime as stop:
        cost = workshop.cost + spent + workshop.busy.cost + stop.chains.cost
        return Ready(_unfinished(key, stop, options, accuracy, cost), "not yet tuned", trials())
    return Ready(piloted, chosen.trial.sampler, trials())


def _frozen(key: jax.Array, chosen: Candidate) -> Chains:
    population = chosen.population
    chains = population.chains.with_tuning(population.tuner.frozen(chosen.tuning))
    return chains.branch(key, chains.states_at(key, chosen.positions)[0])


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
