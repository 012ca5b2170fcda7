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
from mcjax.engine.folder import Record, members
from mcjax.engine.iteration import Loose, iterated
from mcjax.fitting.bounded.cloud import Cloud, log_density, most_points
from mcjax.fitting.bounded.components import Components
from mcjax.fitting.bounded.moves import INDEPENDENT, BoxTuning
from mcjax.fitting.bounded.seeds import MOST_STARTED, Seeds
from mcjax.fitting.mixture_fit import Mixture
from mcjax.fitting.optima.marquardt import Marquardt
from mcjax.fitting.optima.misfits import Solves
from mcjax.fitting.population import Population
from mcjax.fitting.rounds import ROUND, Round, Tuned

_RULES = 1
_OF_A_DRAW = ("points", "heights")
#: The rounds of local moves alone, the steps between their draws, and the most rounds in all.
_SPREADING, _LOCAL_THIN, _MOST_ROUNDS = 3, 4, 64
#: A free round spans about this many relaxation times, with at most so many steps between draws.
_RELAXATIONS, _MOST_THIN = 6, 8
#: The draws that are remembered, those of them that are new in a round, and those that are fitted.
_REMEMBERED, _NEW, _FITTED = 2**16, 2**12, 2**15
#: A draw's weight in the fit is this power of its importance weight, and at most this many times
#: the median's.
_EMPHASIS, _MOST_EMPHASIS = 0.5, 8.0
#: A draw is neglected if its log importance weight is this far above the median. A round gives at
#: most this share of the slots to such draws.
_NEGLECTED, _BORN_SHARE = 2.0, 1 / 8
#: In each round, chains also seek such places, with this power of the importance weights.
_SEEKING_POWER = 2
#: A new component spans at most this share of the prior's range, since a ridge may soon bend.
_BORN_WIDTH = 0.08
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
    # If the time limit has cut the rounds short, this raises `OutOfTime`.
    is_close = len(state["tails"]) and state["tails"][-_WINDOW:].mean() < _NEEDS_NO_LOCAL_MOVES
    independent = 1 if is_close else INDEPENDENT
    last = rounds.run(state, state["positions"], independent, 2 * _thin(state))
    return Tuned(rounds.tuning(state, independent), last, last.gap())


class _Rounds:
    """The turns of the tuning.

    Their state has the `mixture`, the chains' `positions`, the remembered `points` and their log
    densities, which are `heights`, and the `tails` of the importance weights so far. The `anchors`
    are points that are never forgotten: the seeds, and any that were once among the worst covered.
    """

    def __init__(self, key: jax.Array, population: Population, seeds: Seeds) -> None:
        self._key, self._population, self._seeds = key, population, seeds
        box, self._room = population.flat.box, slots(population.flat.size)
        assert box
        self._box, self._limits = box, box.limits

    def tuning(self, state: Loose, independent: float) -> BoxTuning:
        """With the wide component, which comes last."""
        points = state["points"][-_NEW:]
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
        """The chains are spread evenly over the seeds."""
        seeds = self._seeds
        mixture, budget = (
            seeds.components(min(self._room // 2, MOST_STARTED)),
            float(seeds.step_budget),
        )
        positions = np.resize(mixture.means, self._population.origin().shape)
        counts = dict.fromkeys(("round", "steps", "seconds"), 0)
        own = {"positions": positions, "budget": max(budget, _LEAST_BUDGET), "finished": False}
        known = {"points": seeds.points, "heights": seeds.log_densities}
        known |= {f"anchors.{name}": array for name, array in known.items()}
        return _with_mixture(counts | own | known | {"gap": 0.1, "tails": np.zeros(0)}, mixture)

    def turn(self, state: Record) -> Loose:
        """One round, and the fit that follows it."""
        population, number = self._population, int(state["round"]) + 1
        population.begin(fold_in(self._key, number))
        after, rng = dict[str, Any](state, round=number), population.rng()
        if number <= _SPREADING:
            last = self.run(state, state["positions"], 0, _LOCAL_THIN)
            after |= self._remembered(state, last, _NEW, rng)
            points = last.rows[rng.permutation(len(last.rows))[: self._most_fitted]]
            mixture = Cloud(points, self._limits).fitted(_mixture(state), np.ones(len(points)))
        else:
            proposal = self.tuning(state, INDEPENDENT).components()
            last = self.run(state, state["positions"], INDEPENDENT, _thin(state))
            logs = last.logdensities.ravel() - log_density(proposal, last.rows, self._limits)
            usual, tail = np.quantile(logs, [0.5, 1 - _TAIL])
            tails = np.append(state["tails"], tail - usual)
            after |= self._remembered(state, last, _NEW, rng) | {"gap": last.gap(), "tails": tails}
            after["finished"] = _is_finished(tails)
            sought = self.run(
                state, last.points[:, -1], INDEPENDENT / 2, _LOCAL_THIN, _SEEKING_POWER
            )
            after |= self._remembered(after, sought, _NEW // 2, rng)
            mixture = self._grown(after, proposal, usual, rng)
        after["positions"] = last.points[:, -1]
        after["budget"] = self._budget(last.points[:, -1], float(state["budget"]))
        after["steps"] = state["steps"] + population.cost.steps
        after["seconds"] = state["seconds"] + population.cost.seconds
        return _with_mixture(after, mixture)

    @property
    def _most_fitted(self) -> int:
        return min(_FITTED, most_points(self._population.flat.size))

    def _grown(
        self, state: Loose, proposal: Components, usual: float, rng: np.random.Generator
    ) -> Components:
        """Add components where the proposal is worst, let chains walk there, and fit them all.

        `usual` is the median log importance weight. The state remembers those chains' draws.
        """
        points, heights = (np.concatenate([state[f"anchors.{x}"], state[x]]) for x in _OF_A_DRAW)
        logs, mixture = (
            heights - log_density(proposal, points, self._limits) - usual,
            _mixture(state),
        )
        if logs.max() > _NEGLECTED:
            worst, anchors = self._some_of_the_worst(points, logs), len(state["anchors.points"])
            born = self._born(points[worst])
            if (room := self._room - 1 - len(born.weights)) < len(mixture.weights):
                rows = np.append(
                    np.arange(anchors), rng.permutation(len(points))[: self._most_fitted // 3]
                )
                importances = np.exp(np.minimum(logs[rows], _NEGLECTED))
                mixture = Cloud(points[rows], self._limits).most_needed(mixture, importances, room)
            rows = np.union1d(np.arange(anchors), worst)
            state |= {"anchors.points": points[rows], "anchors.heights": heights[rows]}
            mixture = mixture.plus(born, len(born.weights) / self._room)
            starts = np.resize(born.means, state["positions"].shape)
            walked = self.run(_with_mixture(state, mixture), starts, 0, _LOCAL_THIN // 2)
            state |= self._remembered(state, walked, _NEW // 2, rng)
            new, heights = (state[name][-_NEW // 2 :] for name in _OF_A_DRAW)
            points = np.vstack([points, new])
            logs = np.append(logs, heights - log_density(proposal, new, self._limits) - usual)
        cloud, weights = self._emphasised(points, logs, self._most_fitted, rng)
        return cloud.fitted(mixture, weights)

    def _emphasised(
        self, points: np.ndarray, logs: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[Cloud, np.ndarray]:
        """About so many of the points, and their weights in a fit."""
        wanted = np.minimum(np.exp(_EMPHASIS * np.clip(logs, -60, 60)), _MOST_EMPHASIS)
        chances = np.minimum(wanted * count / wanted.sum(), 1)
        rows = np.flatnonzero(rng.random(len(logs)) < chances)
        return Cloud(points[rows], self._limits), (wanted / chances)[rows]

    @property
    def _most_born(self) -> int:
        return max(int(self._room * _BORN_SHARE), 2)

    def _some_of_the_worst(self, points: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """The rows of the very worst covered points, and of ever fewer of the next."""
        rows = np.argsort(-logs)[: (logs > _NEGLECTED).sum()]
        rows = rows[np.sort(np.unique(points[rows], axis=0, return_index=True)[1])]
        ranks = np.geomspace(1, min(len(rows), 50 * self._most_born), 4 * self._most_born)
        return rows[np.unique(ranks.astype(int)) - 1]

    def _born(self, means: np.ndarray) -> Components:
        """Components at some of these points, each in the shape of the Fisher matrix there.

        A chain that is stuck shows no shape, and a neighbour's may point the wrong way.
        """
        every = Mixture(
            np.ones(len(means)), means, Marquardt(self._box).shapes(means, _BORN_WIDTH)[0]
        )
        is_near, chosen = every.distances(means) < 2 * means.shape[1], list[int]()
        for row in range(len(means)):
            if len(chosen) < self._most_born and not is_near[chosen, row].any():
                chosen.append(row)
        return Components.of(every.only(np.array(chosen)))

    def _remembered(self, state: Loose, last: Round, count: int, rng: np.random.Generator) -> Loose:
        """With so many of a round's draws."""
        kept = rng.permutation(len(state["points"]))[: _REMEMBERED - count]
        new = rng.permutation(len(last.rows))[:count]
        return {
            "points": np.vstack([state["points"][kept], last.rows[new]]),
            "heights": np.append(state["heights"][kept], last.logdensities.ravel()[new]),
        }

    def _budget(self, positions: np.ndarray, budget: float) -> float:
        solves = Solves(self._box)
        for _ in range(4):
            if not solves.misfits(positions, np.array(budget / _BUDGET_MARGIN)).failed.any():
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


def _with_mixture(state: Loose, mixture: Components) -> Loose:
    return state | {f"mixture.{name}": array for name, array in mixture._asdict().items()}
