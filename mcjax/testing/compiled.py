"""Algorithms 1 and 2 of Gandy and Scott for one replication, compiled and mapped over many."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common import devices
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in, uniforms, wrap
from mcjax.common.tracing import cached, trace
from mcjax.engine.chunk import cast_like
from mcjax.errors import InputError
from mcjax.kernels.base import select
from mcjax.testing.batches import Replications, Source, States, join_batches, summarise
from mcjax.testing.rounding import resolution_of
from mcjax.testing.statistics import StatisticLayout, entry_count, layout_for
from mcjax.testing.subject import Design, Subject, as_arrays, require_same_shape

#: The most replications in one call on a CPU, where they should stay in cache, and elsewhere.
_CPU_BATCH, _ACCELERATOR_BATCH = 4096, 2**18
#: The most numbers that one call records.
_MOST_NUMBERS = 2**25
_WORDS = np.zeros(2, np.uint32)
_NUMPY_HINT = (
    "For a sampler written in NumPy, pass numpy=True: its functions then get a "
    "numpy.random.Generator in place of the key."
)


@contextlib.contextmanager
def tracing(name: str) -> Iterator[None]:
    """Explain an error that comes of code which JAX cannot trace."""
    try:
        yield
    except (TypeError, AttributeError, IndexError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"JAX could not trace {name}: {reason} {_NUMPY_HINT}") from error


def reusable(given: tuple[Any, ...], label: Any, probe: Callable[..., Any], build: Any) -> Any:
    """What `build` made for these functions, unless they now compute something else.

    `probe` takes key words and calls them all. A jitted function needs no fresh look, since JAX
    itself would reuse its old trace.
    """
    jitted = all(isinstance(function, jax.stages.Wrapped) for function in jax.tree.leaves(given))
    digest = "" if jitted else trace(probe, _WORDS).digest

    def checked() -> Any:
        if not jitted and trace(probe, _WORDS).digest != digest:
            raise InputError(
                "The functions give different results for the same key, so they use randomness "
                f"that does not come from it, which compiling would freeze. {_NUMPY_HINT}"
            )
        return build()

    return cached((given, label, digest, jax.config.values["jax_enable_x64"]), checked)


def one_of_each(subject: Subject, words: jax.Array) -> tuple[PyTree, PyTree, list[Any]]:
    """Call every function once and check what it returns: the new theta, y and the statistics."""
    key = wrap(words)
    with tracing("prior"):
        theta = as_arrays("prior", subject.prior(key))
    with tracing("simulate"):
        y = as_arrays("simulate", subject.simulate(key, theta))
    with tracing("step"):
        after = as_arrays("step", subject.advance(key, theta, y, 1))
    require_same_shape("step", theta, after)
    # A step may widen the prior's type, as from bool to int.
    after = jax.tree.map(lambda old, new: new.astype(jnp.result_type(old, new)), theta, after)
    return after, y, _own_statistics(subject, after, y)


def _own_statistics(subject: Subject, theta: PyTree, y: PyTree) -> list[Any]:
    values = []
    for name, function in subject.statistics:
        with tracing(label := f"the statistic {name!r}"):
            values.append(as_arrays(label, function(theta, y)))
    return values


class TracedSubject:
    """A subject whose shapes are known, with its moves on one state (theta, y)."""

    def __init__(self, subject: Subject) -> None:
        self.subject = subject
        self.theta, self.y, own = jax.eval_shape(lambda words: one_of_each(subject, words), _WORDS)
        named = [(name, value) for (name, _), value in zip(subject.statistics, own, strict=True)]
        self.layout: StatisticLayout = layout_for(self.theta, self.y, named, subject.defaults)

    def direct(self, keys: Any) -> tuple[PyTree, PyTree]:
        """A draw from the model, with two keys."""
        theta = self.subject.prior(keys[0])
        y = cast_like(self.subject.simulate(keys[1], as_arrays("prior", theta)), self.y)
        return cast_like(theta, self.theta), y

    def new_theta(self, key: jax.Array, state: Any, count: Any = 1) -> tuple[PyTree, PyTree]:
        """Steps of the sampler."""
        theta, y = state
        return cast_like(self.subject.advance(key, theta, y, count), self.theta), y

    def new_data(self, key: jax.Array, state: Any) -> tuple[PyTree, PyTree]:
        """Fresh data."""
        return state[0], cast_like(self.subject.simulate(key, state[0]), self.y)

    def alternate(self, key: jax.Array, state: Any, count: int) -> tuple[PyTree, PyTree]:
        """Fresh data and then a step, `count` times."""

        def both(index: jax.Array, state: Any) -> Any:
            state = self.new_data(fold_in(key, 2 * index), state)
            return self.new_theta(fold_in(key, 2 * index + 1), state)

        return jax.lax.fori_loop(0, count, both, state)

    def either(self, key: jax.Array, state: Any, count: int, chance: float) -> Any:
        """Fresh data with this chance and otherwise a step, `count` times. It is reversible."""

        def one(index: jax.Array, state: Any) -> Any:
            here = fold_in(key, index)
            # Only one of the two moves is kept, so they can share a key.
            moves = (move(fold_in(here, 0), state) for move in (self.new_data, self.new_theta))
            return select(uniforms(here, 1)[0] < chance, *moves)

        return jax.lax.fori_loop(0, count, one, state)

    def own(self, thetas: PyTree, ys: PyTree) -> list[Any]:
        """The caller's statistics on leaves [position, ..., replication]."""
        at_one = lambda theta, y: _own_statistics(self.subject, theta, y)
        return jax.vmap(jax.vmap(at_one, in_axes=-1, out_axes=-1))(thetas, ys)

    def values(self, thetas: PyTree, ys: PyTree) -> jax.Array:
        """Every statistic, [position, statistic, replication]."""
        return self.layout.values(thetas, ys, self.own(thetas, ys))


def _replicate(traced: TracedSubject, design: Design, keys: jax.Array) -> States:
    start = traced.direct(keys[:2])
    first = jax.tree.map(lambda leaf: leaf[None], start)
    if design.length is None:
        move = traced.alternate if design.joint else traced.new_theta
        pair = move(keys[2], start, design.steps), traced.direct(keys[3:])
        thetas, ys = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)
        return States(thetas, ys, first[0], jnp.zeros(()))

    place, luck = jax.random.key_data(keys[3])
    backwards = place % design.length

    def extend(state: Any, index: jax.Array) -> tuple[Any, Any]:
        # One loop makes both arms of the path: it returns to the start when the first is done.
        state, here = select(index == backwards, start, state), fold_in(keys[2], index)
        if design.joint:
            state = traced.either(here, state, design.steps, design.joint)
        else:
            state = traced.new_theta(here, state, design.steps)
        return state, state

    _, rest = jax.lax.scan(extend, start, jnp.arange(design.length - 1, dtype=jnp.uint32))
    thetas, ys = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), first, rest)
    return States(thetas, ys, first[0], (luck >> 8) * 2.0**-24)


def batch_size(replications: int, numbers_each: int) -> int:
    """The replications in one compiled call: an even share of them all, as large as fits."""
    most = _CPU_BATCH if devices.on_cpu() else _ACCELERATOR_BATCH
    most = max(1, min(most, _MOST_NUMBERS // max(numbers_each, 1)))
    return math.ceil(replications / math.ceil(replications / most))


def batched(
    function: Callable[[jax.Array], Any], size: int, keys: int
) -> Callable[[np.random.Generator, int], list[Any]]:
    """Compile a function of [size, keys] keys, to be called until `count` rows have been used."""

    def numbered(words: jax.Array, first: jax.Array) -> Any:
        numbers = first + jnp.arange(size, dtype=jnp.uint32)
        row = lambda word: jax.vmap(fold_in, in_axes=(None, 0))(wrap(word), numbers)
        # Made apart, the keys' cipher is compiled once, and not again wherever a key is used.
        made = jax.lax.optimization_barrier(jax.random.key_data(jax.vmap(row)(words)))
        return function(wrap(made).T)

    options = devices.compiler_options()
    if devices.on_cpu():
        # A loop that is split over threads stops vectorising, which costs more than it gains.
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    run = jax.jit(devices.in_full_precision(numbered), compiler_options=options)

    def calls(rng: np.random.Generator, count: int) -> list[Any]:
        words = rng.integers(2**32, size=(keys, 2), dtype=np.uint32)
        return [run(words, np.uint32(first)) for first in range(0, count, size)]

    return calls


def compiled_source(
    subject: Subject, design: Design, replications: int, tolerance: float
) -> Source:
    """Replications from one compiled program, which serves every stage of a test."""

    def build() -> Source:
        traced = TracedSubject(subject)
        layout, positions = traced.layout, design.length or 2
        resolution = resolution_of(traced.theta, jnp.result_type(float), tolerance)

        def batch(keys: jax.Array) -> Replications:
            states = jax.vmap(lambda row: _replicate(traced, design, row), out_axes=-1)(keys)
            # Without the barrier, XLA may round the statistics of each position differently.
            states = jax.lax.optimization_barrier(states)
            return summarise(
                states, traced.own, layout, resolution, ranked=design.length is not None
            )

        recorded = positions * (len(layout.names) + entry_count((traced.theta, traced.y)))
        run = batched(batch, batch_size(replications, recorded), keys=5)
        draw = lambda rng, count: join_batches(run(rng, count), count, layout)
        return Source(layout, resolution, draw)

    names = tuple(name for name, _ in subject.statistics)
    label = (design, replications, tolerance, names, subject.defaults)
    return reusable(subject.given, label, lambda words: one_of_each(subject, words), build)
