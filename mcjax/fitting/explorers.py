"""Looking for modes that tempering has lost.

A narrow mode holds little probability at the inverse temperatures on the way, however much it holds
at the end, so resampling drops it. Explorers are never resampled: each walks up from its own draw
of the base distribution. One that ends where the posterior is far above the fitted proposal has
found something, and the population is given a foothold there.
"""

from typing import NamedTuple

import numpy as np

from mcjax.engine import out_of_time
from mcjax.fitting.mixture_fit import NEW_MODES, SHORTEST_WALK, Mixture, robust_spread
from mcjax.fitting.population import Population, Tuned
from mcjax.fitting.tuning import settle
from mcjax.kernels.metropolis import BEST_SCALE

#: An explorer makes this many steps, and so many more for each dimension, up to a limit. A walk
#: closes in on a mode by a factor of e in about 5 d steps.
_STEPS, _STEPS_A_DIMENSION, _MOST_STEPS = 20, 10, 128
#: The steps of all explorers, over those of one chain of each: about a quarter of a fit.
_BUDGET = 256
#: The first step's share of the base distribution's spread. A longer one would leave a small basin.
_FIRST_REACH = 0.1
#: A step grows by the first factor if it is accepted, and shrinks by the second if not. They
#: balance at an acceptance rate of 0.29.
_GROWTH, _SHRINKAGE = 1.5, 0.85
#: A find's log importance weight is this far above that of any draw of the population.
_SURPRISE = 1.0
#: It is passed over if its density times its volume is below this probability, even with each of
#: its widths taken this many times larger: a walk's step shows only the narrowest direction.
_LEAST_MASS, _WIDTH_ALLOWANCE = 1e-4, 3.0
#: Each find gets this share of the chains. The moves then bring it to its true share.
FOOTHOLD = 1 / 8
#: Its component has at most this weight, since more than its true one would empty it, and at most
#: this many times the density that the proposal had there.
_MOST_WEIGHT, _MOST_GAIN = 1e-4, 1e3
#: How often the population may be given new modes.
_MOST_TURNS = 8


class _Explorers(NamedTuple):
    """Where each one ended, its log density, and the spread that its last step suggests."""

    points: np.ndarray
    heights: np.ndarray
    widths: np.ndarray


def with_lost_modes(population: Population, tuned: Tuned) -> Tuned:
    """Explore, and tune the mixture again for as long as the explorers know of more."""
    size = population.flat.size
    steps = min(_STEPS + _STEPS_A_DIMENSION * size, _MOST_STEPS)
    batches = (_explored(population, batch, steps) for batch in range(_BUDGET // steps))
    explorers = _Explorers(*map(np.concatenate, zip(*batches, strict=True)))
    for _ in range(_MOST_TURNS):
        mixture, finds = _finds(explorers, tuned)
        if not finds:
            break
        points, share = tuned.last.states.position.copy(), int(FOOTHOLD * population.count)
        points[: share * len(finds)] = np.repeat(explorers.points[finds], share, axis=0)
        explorers.heights[finds] = -np.inf
        tuning = mixture.tuning(1, SHORTEST_WALK)
        tuned = settle(population, tuning, population.run(tuning, population.states_at(points)))
    return tuned


def _explored(population: Population, batch: int, steps: int) -> _Explorers:
    """Metropolis walks with steps that adapt. They are made on the host, and need no gradient."""
    flat, rng = population.flat, population.rng()
    points = flat.draws(population.next_key(), population.count).astype(np.float64)
    points = np.nan_to_num(points, posinf=0, neginf=0)
    reach = np.tile(_FIRST_REACH * robust_spread(points), (len(points), 1))
    if flat.hints is not None and batch == 0:
        points[::2] = np.resize(flat.hints, points[::2].shape)
    heights = population.states_at(points).logdensity.astype(np.float64)
    for _ in range(steps):
        proposed = population.states_at(points + reach * rng.standard_normal(points.shape))
        accepted = proposed.logdensity > heights - rng.exponential(size=len(points))
        points[accepted] = proposed.position[accepted]
        heights[accepted] = proposed.logdensity[accepted]
        # One that has yet to find the support keeps its stride.
        reach *= np.where(accepted, _GROWTH, np.where(heights > -np.inf, _SHRINKAGE, 1))[:, None]
        population.on_work(len(points))
        if out_of_time():
            break
    return _Explorers(points, heights, reach * np.sqrt(flat.size) / BEST_SCALE)


def _finds(explorers: _Explorers, tuned: Tuned) -> tuple[Mixture, list[int]]:
    """The most surprising explorers that are not in one mode, and a mixture that has them."""
    mixture, last, finds = Mixture.of(tuned.tuning), tuned.last, list[int]()
    wide = mixture.widened()
    known = last.logdensities.ravel() - wide.logdensity(last.rows)
    proposal = wide.logdensity(explorers.points)
    volumes = np.log(_WIDTH_ALLOWANCE * explorers.widths).sum(axis=1)
    matters = explorers.heights + volumes - np.median(known) > np.log(_LEAST_MASS)
    surprise = np.where(matters, explorers.heights - proposal - known.max(), -np.inf)
    while len(finds) < NEW_MODES and surprise[j := int(surprise.argmax())] > _SURPRISE:
        point, widths = explorers.points[j], explorers.widths[j]
        weight = np.exp(np.clip(proposal[j] + np.log(widths).sum(), -500, 0)) * _MOST_GAIN
        mixture = mixture.plus(min(weight, _MOST_WEIGHT), point, np.diag(widths))
        # Explorers nearer to it than to any other component's mean are taken to be in its mode.
        offsets = (explorers.points - mixture.means[:, None]) / widths
        surprise[(offsets**2).sum(axis=2).argmin(axis=0) == len(offsets) - 1] = -np.inf
        finds.append(j)
    return mixture, finds
