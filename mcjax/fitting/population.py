"""The chains on which a sampler is tuned, and what one round of them shows."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.randomness import fold_in, generator, wrap
from mcjax.common.tracing import Partial
from mcjax.engine import Chains, Cost, Draw, Keep, per_chain, take
from mcjax.errors import InputError
from mcjax.fitting.annealing import resampled
from mcjax.fitting.flat import Flat
from mcjax.fitting.points import Parts, Point
from mcjax.kernels.base import Kernel, TunedKernel

#: The most draws that a round keeps of each chain.
ROUND = 32
#: The base distribution is drawn from until this share of the chains has a usable point, or this
#: many points have been tried. A likelihood that is finite on a thousandth of the prior is then
#: still found.
_USABLE_SHARE, _MOST_TRIED = 1 / 4, 2**15
#: At each β, a chain makes about this many moves, in at least so many steps.
_MOVES_AT_EACH_BETA, _FEWEST_STEPS = 3, 6


class Round(NamedTuple):
    """One round. The arrays are [chain, draw, ...], in float64."""

    #: Where the chains ended.
    states: Point
    points: np.ndarray
    logdensities: np.ndarray
    tilts: np.ndarray
    #: The shares of the steps that were accepted, and that diverged. Before any step, None.
    acceptance: float | None = None
    divergence: float = 0.0
    thin: int = 1

    @classmethod
    def at(cls, states: Point) -> "Round":
        """Chains that have made no step."""
        parts = (states.position, states.logdensity, states.value)
        return cls(states, *(part[:, None].astype(np.float64) for part in parts))

    @property
    def rows(self) -> np.ndarray:
        """All the points, [point, coordinate]."""
        return self.points.reshape(-1, self.points.shape[2])


class Tuned(NamedTuple):
    """A tuning for the posterior, the round that was made with it, and the gap that this showed."""

    tuning: Any
    last: Round
    gap: float


class TunableSampler(abc.ABC):
    """A family of exact kernels, and the rules by which a population tunes it.

    A *tuning* is the named tuple of arrays that `kernel` takes, with `beta` among them. No rule can
    make an answer wrong, since every tuning gives an exact kernel. They decide its gap.
    """

    #: What a checkpoint calls the sampler, and the class of its tunings.
    name: str
    Tuning: Any
    #: Its chains on a CPU, where every one must be piloted and burnt in.
    chains = 64
    #: It is no first choice in more dimensions.
    most_dimensions = math.inf
    #: With this gap it is kept with no rival. By default, it only has to move.
    good_gap = math.ulp(0)
    #: If a failed pilot can teach it anything, the gap from which it is tuned again.
    gap_to_tune_again = math.inf

    @staticmethod
    @abc.abstractmethod
    def kernel(parts: Parts, tuning: Any) -> Kernel:
        """An exact, reversible kernel on `Point`s, for the distribution at `tuning.beta`."""

    @abc.abstractmethod
    def first(self, points: np.ndarray) -> Any:
        """A tuning for β = 0, from draws of the base distribution."""

    @abc.abstractmethod
    def adapted(self, tuning: Any, last: Round, beta: float, rng: np.random.Generator) -> Any:
        """The tuning for `beta`, from a round that was made with `tuning`."""

    @abc.abstractmethod
    def describe(self, tuning: Any) -> str:
        """The sampler, for a report."""

    def suits(self, flat: Flat) -> bool:
        """Whether it can run on this posterior."""
        return True

    def cost(self, tuning: Any) -> float:
        """What a step costs, in evaluations of the density."""
        return 1

    def survivors(self, last: Round, step: float) -> np.ndarray:
        """The chains that go on, some of them more than once, when β rises by `step`."""
        return resampled(-last.tilts[:, -1], step)

    def steps_at_each_beta(self, last: Round) -> int:
        """The steps to make at the next β. By default, enough to part the copies."""
        wanted = _MOVES_AT_EACH_BETA / max(last.acceptance or 1 / 4, 1e-3)
        return int(np.clip(math.ceil(wanted), _FEWEST_STEPS, ROUND))

    def is_tuned(self, last: Round) -> bool:
        """Whether a round shows nothing but the gap that `adapted` could still mend."""
        return True

    def explore(self, population: "Population", tuned: Tuned) -> Tuned:
        """Look for modes that tempering has lost, and bring chains to them."""
        return tuned

    def modes(self, tuning: Any) -> np.ndarray | None:
        """A point in each mode that it knows of, if another sampler can go on from its chains."""
        return None

    def frozen(self, tuning: Any) -> tuple[Any, Any]:
        """`kernel` or another like it, and the tuning without what served only the search."""
        return self.kernel, tuning


def _kept(draw: Draw) -> jax.Array:
    return jnp.append(draw.position, jnp.stack([draw.state.logdensity, draw.state.value]))


class Population:
    """Chains that run one sampler's kernel with any tuning, all from one compilation.

    Attributes:
        chains: They lend their compiled programs, and are themselves never advanced.
        cost: All evaluations and steps so far. Failures on the way to the posterior say nothing of
            it, and are not counted.
        on_work: It is told of each round's steps.
    """

    def __init__(self, flat: Flat, sampler: TunableSampler, count: int) -> None:
        self.flat, self.sampler, self.count, self.cost = flat, sampler, count, Cost()
        self.on_work: Callable[[int], None] = lambda steps: None
        self._key, self._uses = wrap(np.zeros(2, np.uint32)), 0

    @functools.cached_property
    def chains(self) -> Chains:
        """Made on first use, since a resumed run may not need them."""
        chains = self._chains_of(self.sampler.kernel)
        chains.start_compiling([Keep(_kept, ROUND)])
        return chains

    def frozen(self, tuning: Any) -> Chains:
        """Chains with the kernel that is to be piloted."""
        make, tuning = self.sampler.frozen(tuning)
        chains = self.chains if make is self.sampler.kernel else self._chains_of(make, tuning)
        return chains.with_tuning(tuning)

    def _chains_of(self, make: Any, tuning: Any = None) -> Chains:
        origin = np.zeros((self.count, self.flat.size), jax.dtypes.canonicalize_dtype(float))
        family = Partial(make, (self.flat.parts,))
        kernel = TunedKernel.of(family, tuning or self.sampler.first(origin))
        options: Any = {"progress": False, "checks_starts": False}
        chains = Chains(self._key, kernel, per_chain(origin), None, self.count, **options)
        chains.checks_values, chains.compiles_apart = False, True
        return chains

    def begin(self, key: jax.Array) -> None:
        """Start a stage, with random numbers and a cost of its own."""
        self._key, self._uses, self.cost = key, 0, Cost()

    def next_key(self) -> jax.Array:
        """A key that the stage has not used."""
        self._uses += 1
        return fold_in(self._key, self._uses)

    def rng(self) -> np.random.Generator:
        """The same for NumPy."""
        return generator(self.next_key())

    def states_at(self, points: np.ndarray) -> Point:
        """The states at one point for each chain. Where the density is unusable, it is -inf."""
        dtype = self.chains.compiler.state_type.position.dtype
        with np.errstate(over="ignore", invalid="ignore"):
            states, allowed = self.chains.states_at(self._key, points.astype(dtype))
            whole = states.base + states.value
        self.cost += Cost(self.count)
        return states._replace(logdensity=np.where(allowed & np.isfinite(whole), whole, -np.inf))

    def from_the_base(self) -> Point:
        """Draws of the base distribution at which the posterior's density is positive."""
        found, tried, flat = list[Point](), 0, self.flat
        self.chains.start_compiling()  # For the burn-in. Meanwhile the base distribution is traced.
        usable = lambda: sum(np.isfinite(each.logdensity).sum() for each in found)
        while usable() < _USABLE_SHARE * self.count and tried < _MOST_TRIED:
            found.append(self.states_at(flat.draws(self.next_key(), self.count)))
            tried += self.count
        if flat.hints is not None and usable() < _USABLE_SHARE * self.count:
            found.append(self.states_at(np.resize(flat.hints, (self.count, flat.size))))
        states = jax.tree.map(lambda *parts: np.concatenate(parts), *found)
        if not usable():
            raise InputError(_nothing_usable(flat, states))
        return take(states, np.resize(np.flatnonzero(np.isfinite(states.logdensity)), self.count))

    def run(self, tuning: Any, states: Point, draws: int = ROUND, thin: int = 1) -> Round:
        """Advance the chains from these states."""
        chains = self.chains.with_tuning(tuning).branch(self.next_key(), states)
        made = chains.advance(draws, "tuning", thin=thin, reducers=[Keep(_kept, ROUND)])
        tally, kept = made.tally, made.reduced[0][:, :draws].astype(np.float64)
        self.cost += Cost(chains.cost.steps, chains.cost.seconds)
        self.on_work(chains.cost.steps)
        rates = tally.acceptance_rate, tally.divergences.mean() / tally.steps
        return Round(chains.states(), kept[..., :-2], kept[..., -2], kept[..., -1], *rates, thin)


def _nothing_usable(flat: Flat, states: Point) -> str:
    """Why no draw of the base distribution had a density."""
    source = "the prior" if flat.hints is None else "around the start"
    tried, finite = f"{len(states.base):,} draws from {source}", np.isfinite(states.position)
    if not finite.all(axis=1).any():
        return (
            f"The prior cannot be drawn from: in {tried}, {flat.names[finite.mean(0).argmin()]} "
            "was not finite. Its draws must be numbers strictly inside the bounds."
        )
    if not np.isfinite(states.base).any():
        return (
            f"The log prior is not finite at any of {tried}. They must be of the same distribution."
        )
    name = "likelihood" if flat.hints is None else "density"
    if np.isneginf(states.value).any():
        return (
            f"The log {name} is never finite: it is -inf at {tried}. Check that the data are "
            "possible under the model, and give bounds or a start where the density is positive."
        )
    return (
        f"The log {name} is never finite: it is NaN or +inf at {tried}. Look for NaN in the data, "
        "for a parameter that needs bounds, and for a solve that always fails."
    )
