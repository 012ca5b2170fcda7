"""Growing a mixture over a posterior, from the normal approximations at its optima.

First the chains spread about their own optima, by local moves alone. Then they move freely. Draws
of every round are remembered, and the mixture is fitted to them all, with most weight on those that
it covers worst. New components are put at such places, and chains walk about there. So a mode or a
thin ridge stays in the proposal, however seldom the chains are there.

No rule here can make an answer wrong, since the kernel is exact for any mixture.
"""

import math
from typing import Any

import jax
import numpy as np

from mcjax.common.randomness import fold_in
from mcjax.engine import Cost
from mcjax.engine.folder import Record, grouped, members
from mcjax.engine.iteration import Loose, iterated
from mcjax.fitting.bounded.components import Components
from mcjax.fitting.bounded.growth import Draws, Growth
from mcjax.fitting.bounded.moves import INDEPENDENT, BoxTuning
from mcjax.fitting.bounded.seeds import MOST_STARTED, Seeds
from mcjax.fitting.mixture_fit import Mixture
from mcjax.fitting.optima.misfits import Solves
from mcjax.fitting.population import Population
from mcjax.fitting.rounds import ROUND, Round, Tuned

_RULES = 1
#: The rounds of local moves alone, the steps between their draws, and the most rounds in all.
_SPREADING, _LOCAL_THIN, _MOST_ROUNDS = 3, 4, 64
#: A free round spans about this many relaxation times, with at most so many steps between draws.
_RELAXATIONS, _MOST_THIN = 6, 8
#: The draws that are remembered, and those of a round that are added to them.
_REMEMBERED, _NEW = 2**16, 2**12
#: In each round, chains also seek the worst covered places, with this power of the weights.
_SEEKING_POWER = 2
#: One wide component has this weight, so that no importance weight is infinite. Its draws take the
#: longest to solve.
_WIDE_WEIGHT = 0.002
#: The mixture is judged by the log importance weight that this share of the draws exceeds, above
#: the median. Tuning ends once that is below the first number in two rounds, or when the mean of so
#: many rounds is not the last number below that of the ones before.
_TAIL, _CLOSE_ENOUGH, _WINDOW, _BETTER = 0.005, 2.0, 8, 0.1
#: Below this, a solve is better spent on an independence move than on a local one.
_NEEDS_NO_LOCAL_MOVES = 4.0
#: A solve may take this many times the steps that every chain's needs, and at least so many.
_BUDGET_MARGIN, _LEAST_BUDGET = 3, 1024


def slots(size: int) -> int:
    """The components for which the kernel has room. A step's cost grows as their number × size²."""
    return int(np.clip(min(24 * size, 40_000 // size**2), 16, 192))


def learnt(key: jax.Array, population: Population, seeds: Seeds) -> Tuned:
    """Tune from the seeds. A checkpoint holds each round."""
    rounds = _Rounds(key, population, seeds)
    state = iterated("rounds", _RULES, rounds.first, rounds.turn)
    population.begin(fold_in(key, 0))
    population.cost = Cost(int(state["steps"]), float(state["seconds"]))
    is_close = len(state["tails"]) and state["tails"][-_WINDOW:].mean() < _NEEDS_NO_LOCAL_MOVES
    independent = 1 if is_close else INDEPENDENT
    # If the time limit has cut the rounds short, this raises `OutOfTime`.
    last = rounds.run(state, state["positions"], independent, 2 * _thin(state))
    return Tuned(rounds.tuning(state, independent), last, last.gap())


class _Rounds:
    """The turns of the tuning.

    Their state has the `mixture`, the chains' `positions`, the `remembered` draws, and the `tails`
    of the importance weights so far. The `anchors` are draws that are never forgotten: the seeds,
    and any that were once among the worst covered.
    """

    def __init__(self, key: jax.Array, population: Population, seeds: Seeds) -> None:
        self._key, self._population, self._seeds = key, population, seeds
        box, self._room = population.flat.box, slots(population.flat.size)
        assert box
        self._solves, self._growth = Solves(box), Growth(box, self._room - 1)

    def tuning(self, state: Loose, independent: float) -> BoxTuning:
        """With the wide component, which comes last."""
        points = state["remembered.points"][-_NEW:]
        spread = 2 * points.std(axis=0) + np.linalg.norm(self._seeds.factors[0], axis=1)
        wide = Mixture(np.ones(1), points.mean(axis=0)[None], np.diag(spread)[None])
        whole = _mixture(state).plus(Components.of(wide), _WIDE_WEIGHT)
        return BoxTuning.of(whole, self._room, independent, float(state["budget"]))

    def run(
        self, state: Loose, points: np.ndarray, independent: float, thin: int, power: float = 1
    ) -> Round:
        """A round from these points."""
        tuning, population = self.tuning(state, independent), self._population
        tuning = tuning._replace(power=tuning.power * power)
        return population.run(tuning, population.states_at(points, tuning), thin=thin)

    def first(self) -> Loose:
        """The chains are spread evenly over the first seeds."""
        seeds = self._seeds
        mixture = seeds.components(min(self._room // 2, MOST_STARTED))
        state: Loose = {"round": 0, "steps": 0, "seconds": 0.0, "finished": False}
        state |= {"gap": 0.1, "tails": np.zeros(0), "budget": max(seeds.step_budget, _LEAST_BUDGET)}
        state["positions"] = np.resize(mixture.means, self._population.origin().shape)
        known = Draws(seeds.points, seeds.log_densities)
        return state | _named(mixture=mixture, anchors=known, remembered=known)

    def turn(self, state: Record) -> Loose:
        """One round, and the fit that follows it."""
        population, number = self._population, int(state["round"]) + 1
        population.begin(fold_in(self._key, number))
        one_round = self._spreading if number <= _SPREADING else self._free
        after: Loose = state | one_round(state, population.rng()) | {"round": number}
        after["budget"] = self._budget(after["positions"], float(state["budget"]))
        after["steps"] = state["steps"] + population.cost.steps
        after["seconds"] = state["seconds"] + population.cost.seconds
        return after

    def _spreading(self, state: Record, rng: np.random.Generator) -> Loose:
        """The modes do not yet have their weights, so every draw counts alike."""
        last = self.run(state, state["positions"], 0, _LOCAL_THIN)
        draws = _draws_of(last)
        mixture = self._growth.fitted(_mixture(state), draws, np.zeros(len(draws.points)), rng)
        remembered = _draws(state, "remembered").joined(draws.some(_NEW, rng))
        return {"positions": last.points[:, -1]} | _named(mixture=mixture, remembered=remembered)

    def _free(self, state: Record, rng: np.random.Generator) -> Loose:
        growth, proposal = self._growth, self.tuning(state, INDEPENDENT).components()
        last = self.run(state, state["positions"], INDEPENDENT, _thin(state))
        usual, tail = np.quantile(growth.log_weights(proposal, _draws_of(last)), [0.5, 1 - _TAIL])
        positions, tails = last.points[:, -1], np.append(state["tails"], tail - usual)
        sought = self.run(state, positions, INDEPENDENT / 2, _LOCAL_THIN, _SEEKING_POWER)
        remembered = _draws(state, "remembered").some(_REMEMBERED - 2 * _NEW, rng)
        remembered = remembered.joined(_draws_of(sought).some(_NEW // 2, rng))
        remembered = remembered.joined(_draws_of(last).some(_NEW, rng))

        anchors, mixture = _draws(state, "anchors"), _mixture(state)
        known = anchors.joined(remembered)
        neglect = growth.log_weights(proposal, known) - usual
        if len((worst := growth.worst(known, neglect)).points):
            new = growth.new_at(worst.points)
            mixture = growth.with_new(mixture, new, known, neglect, len(anchors.points))
            starts = np.resize(new.means, positions.shape)
            walked = self.run(state | _named(mixture=mixture), starts, 0, _LOCAL_THIN // 2)
            found = _draws_of(walked).some(_NEW // 2, rng)
            neglect = np.append(neglect, growth.log_weights(proposal, found) - usual)
            known, remembered = known.joined(found), remembered.joined(found)
            anchors = anchors.joined(worst)
        mixture = growth.fitted(mixture, known, neglect, rng)
        progress = {"gap": last.gap(), "tails": tails, "finished": _is_finished(tails)}
        arrays = _named(mixture=mixture, anchors=anchors, remembered=remembered)
        return {"positions": positions} | progress | arrays

    def _budget(self, positions: np.ndarray, budget: float) -> float:
        """Raised until the chains' solves need only a share of it."""
        for _ in range(4):
            if not self._solves.misfits(positions, np.array(budget / _BUDGET_MARGIN)).failed.any():
                break
            budget *= 1.5
        return budget


def _thin(state: Loose) -> int:
    wanted = _RELAXATIONS / ROUND / max(float(state["gap"]), 1e-6)
    return int(np.clip(math.ceil(wanted), 2, _MOST_THIN))


def _is_finished(tails: np.ndarray) -> bool:
    if len(tails) >= _MOST_ROUNDS or (len(tails) > 2 and tails[-2:].max() < _CLOSE_ENOUGH):
        return True
    earlier, later = tails[-2 * _WINDOW : -_WINDOW], tails[-_WINDOW:]
    return len(earlier) == _WINDOW and later.mean() > earlier.mean() - _BETTER


def _mixture(state: Loose) -> Components:
    return Components(**members(state, "mixture."))


def _draws(state: Loose, name: str) -> Draws:
    return Draws(**members(state, f"{name}."))


def _draws_of(last: Round) -> Draws:
    return Draws(last.rows, last.logdensities.ravel())


def _named(**groups: Any) -> Loose:
    """The arrays of some named tuples, as a state holds them."""
    return grouped(**{group: own._asdict() for group, own in groups.items()})
