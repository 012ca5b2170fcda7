"""Bringing a population from the base law to the posterior, and tuning its sampler there."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.engine.starts import take
from mcjax.errors import InputError
from mcjax.fitting.annealing import next_beta
from mcjax.fitting.flat import Flat
from mcjax.fitting.mixture_fit import robust_spread
from mcjax.fitting.population import Population, Seen
from mcjax.mixing.pooled import spectral_gap

#: The weights' relative variance between rungs, which keeps half of the effective size.
_VARIANCE = 1.0
#: β grows by at least this factor. Nothing is estimated on the way, so a population may lag, and
#: the rounds at β = 1 catch up. It bounds the rungs, where 1,000 dimensions would want thousands.
_LEAST_GROWTH = 1.25
#: The most rounds at β = 1. A population that spreads threefold in each crosses 10¹⁹ in as many.
_MOST_ROUNDS = 40
#: A round is better than an earlier one if its gap is this many times larger, which is about twice
#: the noise of so short an estimate.
_BETTER = 1.25
#: With this gap, a better one could save less than a round costs. With less, tuning goes on until
#: so many rounds in a row are no better.
_AMPLE_GAP, _PATIENCE = 0.25, 3
#: Between steady rounds, a mean moves by less than this many standard deviations, and a spread by
#: less than this factor. With 64 chains that never mix, each is over four standard errors.
_STEADY_SHIFT, _STEADY_GROWTH = 0.7, 1.7
#: A population that never steadies, and has spread by this factor, has an improper target.
_ENDLESS_GROWTH = 1e4
#: A draw is at the edge of the floating-point numbers if its exponent is this share of the largest.
_EDGE = 0.85
#: With fewer floating-point numbers than this in a standard deviation, a mean's rounding is over a
#: tenth of the default precision. A log density must have at least this many in a unit.
_NUMBERS_IN_SPREAD, _NUMBERS_IN_UNIT = 32, 2
_WIDER = 'Enable float64 with jax.config.update("jax_enable_x64", True)'


class Settled(NamedTuple):
    """A tuning for the posterior, the round that was made with it, and the gap that this showed."""

    tuning: Any
    seen: Seen
    gap: float


def tempered_from_the_base(population: Population) -> tuple[Any, Seen]:
    """Raise β from 0 to 1. Return the last tuning, and its round."""
    tuner, seen = population.tuner, Seen.at(population.from_the_base())
    seen = seen._replace(logdensities=seen.logdensities - seen.tilts)
    tuning, beta = tuner.first(seen.rows), 0.0
    while beta < 1:
        furthest = next_beta(-seen.tilts[:, -4:].ravel(), beta, 1.0, _VARIANCE)
        following = min(1.0, max(furthest, _LEAST_GROWTH * beta, 1e-30))
        states = take(seen.states, tuner.survivors(seen, following - beta))
        tuning = tuner.adapted(tuning, seen, following, population.rng())
        seen, beta = population.run(tuning, states, tuner.rung_steps(seen)), following
    return tuning, seen


def settle(population: Population, tuning: Any, seen: Seen, thin: int = 1) -> Settled:
    """Tune at β = 1, until the population is steady and another round no longer raises the gap."""
    tuner, flat, best, first = population.tuner, population.flat, 0.0, robust_spread(seen.rows)
    idle = 0
    for _ in range(_MOST_ROUNDS):
        tuning, before = tuner.adapted(tuning, seen, 1.0, population.rng()), seen
        seen = population.run(tuning, take(seen.states, tuner.survivors(seen, 0)), thin=thin)
        _require_inside_the_floats(flat, seen)
        gap, steady = _gap(seen), _is_steady(before, seen)
        worth = gap / tuner.cost(tuning)
        idle = idle + 1 if steady and tuner.is_tuned(seen) and worth <= _BETTER * best else 0
        if idle >= (1 if gap >= _AMPLE_GAP else _PATIENCE):
            break
        best = max(best, worth) if steady else worth
    else:
        growth = robust_spread(seen.rows) / first
        if not steady and growth.max() > _ENDLESS_GROWTH:
            raise _improper(flat.names[growth.argmax()], "spreads without end")
    _require_resolved(flat, seen)
    return Settled(tuning, seen, gap)


def _gap(seen: Seen) -> float:
    features = np.dstack([seen.points, seen.logdensities])
    return spectral_gap(features, thin=seen.thin).value


def _is_steady(before: Seen, after: Seen) -> bool:
    old, new = (np.column_stack([s.rows, s.logdensities.ravel()])[::3] for s in (before, after))
    spreads = np.array([robust_spread(old), robust_spread(new)])
    # Either measure of spread may jump by itself: one between modes, and one in a heavy tail.
    shifts = np.abs(old.mean(axis=0) - new.mean(axis=0)) / np.maximum(new.std(axis=0), spreads[1])
    deviations = np.array([old.std(axis=0), new.std(axis=0)]) + 1e-300
    growth = np.minimum(*(each.max(axis=0) / each.min(axis=0) for each in (spreads, deviations)))
    return bool(shifts.max() < _STEADY_SHIFT and growth.max() < _STEADY_GROWTH)


def _improper(name: str, sign: str) -> InputError:
    return InputError(
        f"The posterior seems to be improper: {name} {sign}. Give it a proper prior or bounds, and "
        "check that the data can determine it. If it really is so large or small, rescale it."
    )


def _require_inside_the_floats(flat: Flat, seen: Seen) -> None:
    """An improper posterior ends where the numbers do, and would then pass for a proper one."""
    largest = float(np.finfo(seen.states.position.dtype).max)
    # An unbounded coordinate's square must exist too.
    edges = np.where(flat.transformed, _EDGE * np.log(largest), largest ** (_EDGE / 2))
    shares = (np.abs(seen.rows) > edges).mean(axis=0)
    if shares.max() > 0.01:
        raise _improper(
            flat.names[shares.argmax()], "runs off to the end of the floating-point range"
        )


def _require_resolved(flat: Flat, seen: Seen) -> None:
    dtype, rows = seen.states.position.dtype, seen.rows
    if not seen.acceptance or not rows.std(axis=0).all():
        return  # The pilot says that the chains do not move.
    height = np.median(np.abs(seen.logdensities))
    if _NUMBERS_IN_UNIT * np.spacing(dtype.type(height)) > 1:
        raise InputError(
            f"The log density is about {np.median(seen.logdensities):.3g}, and at that size "
            f"{dtype} rounds away its changes. {_WIDER}, or leave out its large constants."
        )
    spreads = rows.std(axis=0)
    if len(rows) > 10 * flat.size:  # With the others held still, a coordinate may vary far less.
        correlations = np.atleast_2d(np.corrcoef(rows.T)) + 1e-15 * np.eye(flat.size)
        spreads = spreads / np.sqrt(np.abs(np.linalg.inv(correlations).diagonal()))
    numbers = spreads / np.spacing(np.median(np.abs(rows), axis=0).astype(dtype))
    if numbers[j := numbers.argmin()] < _NUMBERS_IN_SPREAD:
        raise InputError(
            f"{dtype} cannot resolve {flat.names[j]}: it is near {np.median(rows[:, j]):.3g}, and "
            f"with the others held still it varies by only {spreads[j]:.2g}. If only a combination "
            "of parameters is determined, the posterior is improper: give them proper priors. "
            f"If not, centre it. {_WIDER} if you cannot."
        )
