"""`fit`: from a posterior to its table, with no sampler to choose or tune."""

import dataclasses
import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from mcjax.common import memory, validate
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import as_key, fold_in
from mcjax.engine.chains import OutOfTime
from mcjax.engine.clock import timed
from mcjax.engine.journal import Checkpoint, checkpointed, key_setting, planned
from mcjax.engine.tally import Cost
from mcjax.fitting import samplers
from mcjax.fitting.flat import Flat
from mcjax.fitting.kernel import on_positions, one_of
from mcjax.fitting.pilot import Pilots
from mcjax.fitting.population import ROUND
from mcjax.fitting.posterior import Posterior, flattened
from mcjax.fitting.questions import Questions
from mcjax.fitting.result import Fit
from mcjax.fitting.sampling import Sampled, TableRequest, sample_table
from mcjax.fitting.tuning import Candidate, find_posterior, tune
from mcjax.intervals.summary import checked_levels
from mcjax.preparation.options import ChainOptions

#: Fewer chains are no population to fit a sampler to, and too few for Catoni's interval.
FEWEST_CHAINS = 32
#: The table holds about this many float64 copies of the kept draws at once.
_COPIES = 6
#: The call's key is folded with these. Checkpoints find their parts by them.
_SAMPLER, _QUESTIONS = 0, 1
#: The first of those is folded with 0 for the tuning, and with its number for each pilot. One that
#: fails has often shown where the sampler is weak, so there may be a second, with a better one.
_PILOTS = (1, 2)


def fit(
    key: jax.Array,
    posterior: Posterior,
    *,
    precision: float = 0.05,
    confidence: float = 0.95,
    quantiles: Sequence[float] = (0.025, 0.5, 0.975),
    chains: int | None = None,
    max_steps: int = 10**9,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find a sampler for a posterior, and run it until every mean is known to a precision.

    A population is tempered from the prior, and a sampler is tuned on it and then frozen. Its
    chains go through the pilot, burn-in and checks of `decide`.

    Args:
        key: A JAX key.
        posterior: The model.
        precision: The Monte Carlo half-width wanted of each mean, in its posterior standard
            deviations. Half of it takes four times the draws, all of which are kept.
        confidence: The least probability that one pair of limits holds its true value.
        quantiles: The quantiles of the table.
        chains: At least 32. By default 256 on a CPU, or 64 with gradients, and 16 times that on
            each accelerator. More chains find smaller modes.
        max_steps, max_seconds, checkpoint, progress: As for `decide`. A stage of the tuning that is
            cut short starts again.

    Returns:
        A `Fit`, which prints as the table, and answers further questions. If the chains cannot be
        trusted, its guarantee is "none", and a warning says why.

    Raises:
        InputError: The prior cannot be drawn from, the density is never finite, a parameter is
            discrete, the posterior is improper or beyond float32, or the draws would not fit in
            memory.
        CheckpointError: The folder cannot be used, or belongs to another run.
    """
    key, confidence = as_key(key), validate.probability("confidence", confidence)
    asked = TableRequest(
        validate.positive("precision", precision), confidence, checked_levels(quantiles)
    )
    chains = None if chains is None else validate.count("chains", chains, least=FEWEST_CHAINS)
    options = ChainOptions(None, chains, None, max_steps, False, progress, max_seconds=max_seconds)
    options = options.checked()
    with timed(options.max_seconds):
        flat = flattened(posterior)
        fewest = min(asked.draws_each(FEWEST_CHAINS, 1.0) * FEWEST_CHAINS, options.max_steps)
        advice = (
            "Ask for a coarser precision. The fit's `estimate` keeps no draws, and has no limit."
        )
        each_draw = 8 * _COPIES * flat.size
        memory.require(advice, on_the_host=each_draw * fewest)
        memory.require("Use fewer chains.", on_the_host=each_draw * (chains or 0) * ROUND)
        settings: Any = {"call": "fit", "key": key_setting(key), "parameters": flat.size}
        with checkpointed(checkpoint, settings | asked._asdict() | options.settings()):
            found, sampler, tuned = _method(fold_in(key, _SAMPLER), flat, options, asked)
    warning = posterior.precision_warning(_typical(found))
    warnings = (warning,) if warning else ()
    summary = dataclasses.replace(
        found.summary,
        notes=(*found.summary.notes, *posterior.notes),
        warnings=(*found.summary.warnings, *warnings),
    )
    questions = Questions(fold_in(key, _QUESTIONS), flat, found, posterior.trajectories, warnings)
    tuning = sum(each.trial.steps for each in tuned)
    shared = ["gap", "chains", "burn_in", "steps", "total_steps", "steps_per_second"]
    shared += ["acceptance_rate", "failures", "solver_check", "seconds"]
    return Fit(
        summary=summary,
        sampler=sampler,
        trials=tuple(each.trial for each in tuned),
        precision=asked.precision,
        thin=found.thin,
        tuning_steps=tuning,
        pilot_steps=found.fields["pilot_steps"] - tuning,
        **{name: found.fields[name] for name in shared},
        draws=found.positions,
        kernel=on_positions(found.run.chains.kernel, flat),
        start=one_of(found.positions),
        _questions=questions,
    )


def _method(
    key: jax.Array, flat: Flat, options: ChainOptions, asked: TableRequest
) -> tuple[Sampled, str, list[Candidate]]:
    """Find the posterior, tune, pilot and sample. Also return the sampler, and all that were tuned."""
    tuning_key, pilots = fold_in(key, 0), Pilots(flat, options, asked.accuracy())
    populations = samplers.populations(tuning_key, flat, options.chains)
    tuned, spent, chosen, piloted = list[Candidate](), Cost(), None, None
    for number in _PILOTS:
        for name in samplers.to_tune(tuning_key, flat, tuned, failed=chosen):
            population, earlier = populations[name], chosen or (tuned[-1] if tuned else None)
            if chosen and piloted and population is chosen.population:
                earlier = chosen._replace(positions=piloted.chains.positions())
            find = functools.partial(find_posterior, population, earlier)
            try:
                tuned.append(tune(tuning_key, len(tuned), population, find, options.progress))
            except OutOfTime as stop:
                unfinished = pilots.unfinished(key, stop, spent + population.cost)
                return sample_table(unfinished, flat, asked), "not yet tuned", tuned
            spent += tuned[-1].cost

        chosen = tuned[-1] if piloted else samplers.best(tuning_key, tuned)
        is_last = number == _PILOTS[-1] or chosen.sampler.gap_to_tune_again == math.inf
        piloted = pilots.run(fold_in(key, number), chosen, spent, piloted, is_last)
        again = not (is_last or piloted.basis.trusted)
        if piloted.out_of_time or not planned(key, "tunes again", functools.partial(bool, again)):
            break
        # What failed under a sampler that is given up says nothing of the answer.
        spent = Cost(piloted.pilot_steps, spent.seconds + piloted.chains.cost.seconds)
    assert chosen and piloted
    return sample_table(piloted, flat, asked), chosen.trial.sampler, tuned


def _typical(found: Sampled) -> PyTree:
    """Of the chains' last draws, the one nearest to their median."""
    last = found.points[:, -1].astype(np.float64)
    spread = np.where(np.ptp(last, axis=0) > 0, last.std(axis=0), 1)
    chain = np.abs((last - np.median(last, axis=0)) / spread).sum(axis=1).argmin()
    return jax.tree.map(lambda leaf: leaf[chain, -1], found.positions)
