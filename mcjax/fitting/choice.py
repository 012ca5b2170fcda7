"""Tuning the samplers that could suit a posterior, and choosing one by its gap for its cost."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.common import devices
from mcjax.common.randomness import fold_in
from mcjax.engine import clock, journal
from mcjax.engine.folder import members
from mcjax.engine.progress import progress_bar
from mcjax.engine.tally import Cost
from mcjax.fitting.explorers import with_far_chains, with_lost_modes
from mcjax.fitting.flat import Flat, is_differentiable
from mcjax.fitting.mixture_fit import MOST_DIMENSIONS, Mixture
from mcjax.fitting.population import Population, Seen
from mcjax.fitting.tempering import Settled, settle, tempered_from_the_base
from mcjax.fitting.tuners import GradientTuner, MixtureTuner

#: The chains of each sampler on a CPU, where every one must be piloted and burnt in.
_MIXTURE_CHAINS, _GRADIENT_CHAINS = 256, 64
#: With this gap the mixture is kept with no other trial. Hamiltonian moves seldom have more for an
#: evaluation (a gap of 0.4 from 5 leaps is 0.02), and would first have to be compiled.
_GOOD_GAP = 0.02
#: A mixture with this gap lacks at most a few components. After a failed pilot it is tuned again,
#: on rounds this many times longer, which meet rarer states. A poorer one gives way to gradients.
_NEARLY_RIGHT, _LONGER_ROUNDS = 0.1, 4


@dataclasses.dataclass(frozen=True)
class Trial:
    """A sampler that `fit` tuned.

    Attributes:
        sampler: What it is.
        gap: Its spectral gap, roughly, on its last round of tuning.
        cost: What a step costs, in evaluations of the density. A gradient counts as 3.
        steps: The steps and evaluations that its tuning took.
    """

    sampler: str
    gap: float
    cost: float
    steps: int


class Candidate(NamedTuple):
    """A tuned sampler, and its chains' last positions."""

    population: Population
    tuning: Any
    positions: np.ndarray
    trial: Trial
    seconds: float

    @property
    def worth(self) -> float:
        """The gap for an evaluation."""
        return self.trial.gap / self.trial.cost


class Workshop:
    """Tunes samplers for one posterior.

    Attributes:
        candidates: All that have been tuned, in order.
        busy: The population of the latest.
    """

    def __init__(self, key: jax.Array, flat: Flat, chains: int | None, progress: bool | None):
        self._key, self._flat, self._progress = key, flat, progress
        factor = devices.chain_factor()
        sizes = lambda: [chains or factor * n for n in (_MIXTURE_CHAINS, _GRADIENT_CHAINS)]
        first, second = journal.planned(key, "chains of each sampler", sizes)
        self._mixtures = Population(flat, MixtureTuner(), first)
        self._gradients = Population(flat, GradientTuner(), second)
        self.candidates, self.busy = list[Candidate](), self._mixtures

    @property
    def cost(self) -> Cost:
        """That of all the tuning."""
        return sum((Cost(each.trial.steps, each.seconds) for each in self.candidates), Cost())

    def best(self) -> Candidate:
        """Tune the sampler that suits the dimension, and the other too if that one is slow."""
        plan = lambda name, choose: journal.planned(self._key, name, choose)
        large = self._flat.size > MOST_DIMENSIONS
        if plan("gradients first", lambda: large and is_differentiable(self._flat)):
            first = self._tuned(self._gradients, _with_descents)
            # A gradient that is NaN moves no chain.
            if plan("mixture too", lambda: first.trial.gap == 0):
                self._tuned(self._mixtures, _with_explorers)
        else:
            first = self._tuned(self._mixtures, _with_explorers)
            slow = first.trial.gap < _GOOD_GAP
            if plan("gradients too", lambda: slow and is_differentiable(self._flat)):
                self._tuned(self._gradients, lambda population: _after(first, population))
        worths = [each.worth for each in self.candidates]
        return self.candidates[plan("sampler", lambda: int(np.argmax(worths)))]

    def could_improve(self, chosen: Candidate) -> bool:
        """Whether a failed pilot can teach this sampler anything. It can teach a mixture."""
        return chosen.population is self._mixtures

    def improved(self, mixture: Candidate, positions: np.ndarray) -> Candidate:
        """Another sampler, from where a failed pilot has left the mixture's chains."""

        def further(population: Population) -> Settled:
            states = population.states_at(positions)
            seen = population.run(mixture.tuning, states, thin=_LONGER_ROUNDS)
            return settle(population, mixture.tuning, seen, _LONGER_ROUNDS)

        poor = mixture.trial.gap < _NEARLY_RIGHT and len(self.candidates) == 1
        if journal.planned(
            self._key, "turns to gradients", lambda: poor and is_differentiable(self._flat)
        ):
            return self._tuned(self._gradients, lambda population: _after(mixture, population))
        return self._tuned(self._mixtures, further)

    @clock.phase(clock.TUNING)
    def _tuned(self, population: Population, stage: Callable[[Population], Settled]) -> Candidate:
        """Run a stage. A checkpoint holds only its outcome, so its rules are free to change."""

        def outcome() -> dict[str, Any]:
            population.begin(fold_in(self._key, len(self.candidates)))
            with journal.using(None), progress_bar("tuning", lambda: None, self._progress) as bar:
                population.on_work = bar.update
                tuning, seen, gap = stage(population)
            arrays = {f"tuning.{name}": array for name, array in tuning._asdict().items()}
            cost = {"steps": population.cost.steps, "seconds": population.cost.seconds}
            return {**arrays, **cost, "positions": seen.states.position, "gap": gap}

        self.busy, tuner = population, population.tuner
        found = journal.remember(f"tuning {len(self.candidates) + 1}", outcome)
        tuning = tuner.arrays(**members(found, "tuning."))
        trial = Trial(
            tuner.describe(tuning), float(found["gap"]), tuner.cost(tuning), int(found["steps"])
        )
        seconds = float(found["seconds"])
        self.candidates.append(Candidate(population, tuning, found["positions"], trial, seconds))
        return self.candidates[-1]


def _with_descents(population: Population) -> Settled:
    return with_far_chains(population, settle(population, *tempered_from_the_base(population)))


def _with_explorers(population: Population) -> Settled:
    return with_lost_modes(population, settle(population, *tempered_from_the_base(population)))


def _after(mixture: Candidate, population: Population) -> Settled:
    """Gradients cannot cross between modes, so a chain in each of them must show the others."""
    points = np.resize(mixture.positions, (population.count, population.flat.size))
    means = Mixture.of(mixture.tuning).means[: population.count // 2]
    states = population.states_at(np.concatenate([means, points[len(means) :]]))
    points = np.where(np.isfinite(states.logdensity)[:, None], states.position, points)
    tuning = population.tuner.first(mixture.positions)
    tuning = tuning._replace(beta=np.ones_like(tuning.beta))
    return settle(population, tuning, Seen.at(population.states_at(points)))
