"""Freezing a tuned sampler, and giving it to the pilot that every kernel gets."""

import dataclasses
import functools
import math

import jax
import numpy as np

from mcjax.checks.callers import LIVE, Stage
from mcjax.checks.faults import Fault, largest
from mcjax.checks.verdicts import judge
from mcjax.engine.chains import Chains, OutOfTime
from mcjax.engine.starts import per_chain
from mcjax.engine.tally import Cost
from mcjax.fitting.flat import Flat
from mcjax.fitting.tuning import Candidate
from mcjax.preparation import stages
from mcjax.preparation.options import Accuracy, ChainOptions, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.preparation.solver_check import start_compiling_check

#: A pilot that is not the last may make this many steps in each chain, or span so many relaxation
#: times. Tuning again costs less than a longer round.
_FIRST_PILOT, _FIRST_RELAXATIONS = 512, 64


@dataclasses.dataclass(frozen=True)
class Pilots:
    """What every pilot of one fit shares."""

    flat: Flat
    options: ChainOptions
    accuracy: Accuracy

    def run(
        self, key: jax.Array, chosen: Candidate, spent: Cost, failed: Prepared | None, is_last: bool
    ) -> Prepared:
        """Pilot a sampler, after work that has cost `spent`.

        The slow set of a pilot that `failed` stands until two rounds show none, so a second try is
        no second chance of luck.
        """
        chains = chosen.population.frozen(chosen.tuning)
        chains = chains.branch(key, chains.states_at(key, chosen.positions)[0])
        start_compiling_check(chains)
        started = self._started(key, chains, spent).updated(slow_set=failed and failed.slow_set)
        each = max(_FIRST_PILOT, _FIRST_RELAXATIONS / max(chosen.trial.gap, 1e-9))
        after = stages.find_gap(started, None if is_last else math.ceil(each * chains.count))
        if after.basis.trusted:
            tally = after.pilot
            assert tally
            tolerance = after.tolerance(tally, after.basis.speed)
            verdicts = judge(
                Stage.PILOT,
                divergences=int(tally.divergences.sum()),
                transitions=tally.steps * chains.count,
                gap=after.basis.speed,
            )
            after = after.updated(slow_set=largest(verdicts["tuned-divergences"], after.slow_set))
            after.basis.record(verdicts, tolerance)
        return after

    def unfinished(self, key: jax.Array, stop: OutOfTime, spent: Cost) -> Prepared:
        """Chains with no guarantee, because the time limit passed while they were being tuned."""
        started = self._started(key, stop.chains, spent + stop.chains.cost)
        finding = (
            "The run reached max_seconds while the sampler was being tuned, so its draws are not "
            "yet from the posterior."
        )
        started.basis.withdraw(Fault(finding, remedy="Allow more time."))
        return started.updated(latest=stop.stretch.tally, out_of_time=True)

    def _started(self, key: jax.Array, chains: Chains, spent: Cost) -> Prepared:
        """Until a question is asked, the chains average the log likelihood."""
        chains.progress, chains.checks_values, chains.cost = self.options.progress, True, Cost()
        flat, points = self.flat, chains.positions()
        caller = LIVE._replace(
            holds=flat.source,
            quantity="the log likelihood" if flat.hints is None else "the log density",
            variables=functools.partial(flat.variable, np.median(points, axis=0)),
        )
        sampler = Sampler(chains.kernel, per_chain(points))
        options = dataclasses.replace(self.options, chains=chains.count)
        started = stages.with_chains(key, chains, sampler, options, self.accuracy, caller)
        return started.updated(pilot_steps=spent.steps, other_cost=spent)
