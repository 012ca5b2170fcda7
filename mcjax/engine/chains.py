"""A batch of live chains, advanced one stretch at a time."""

import copy
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import checks
from mcjax.arrays import PyTree
from mcjax.engine import devices, hosts, tally
from mcjax.engine.chunk import Carry, Program, layout, value_at
from mcjax.engine.compilation import cached, trace
from mcjax.engine.progress import progress_bar
from mcjax.engine.reducers import Draw
from mcjax.engine.resume import Cursor, Memo, Saver
from mcjax.engine.starts import given_positions, starter
from mcjax.errors import InputError
from mcjax.kernels.base import as_kernel
from mcjax.randomness import as_key, wrap

#: Step and chain numbers are 32-bit. Totals over chains are Python integers, with no limit.
MAX_STEPS = 2**31 - 2**10
MAX_CHAINS = 2**30
#: A chunk lasts about this long on any device: overhead vanishes and Ctrl-C still answers.
_CHUNK_SECONDS = 0.25
_PROBE_STEPS = 8


class Stretch(NamedTuple):
    """What a stretch of sampling has given so far."""

    tally: tally.Tally
    #: One finalized result for each reducer.
    reduced: tuple[Any, ...]
    memo: Memo


class Watch(NamedTuple):
    """Host code that looks at a stretch while it runs, and may stop it.

    All that it remembers between looks is in the memo, so a checkpoint can resume it.
    """

    #: The increasing numbers of draws at which to look. The stretch's end is always a look.
    looks: Iterable[int]
    memo: Memo
    #: stretch -> (new memo, whether to stop).
    look: Callable[[Stretch], tuple[Memo, bool]]
    #: For the progress bar: the draws at which it will probably stop, or 0 if that is not known.
    expected: int | None = None


class Chains:
    """Chains sharded over all devices. Step i of chain c draws on (key, c, i) alone."""

    def __init__(
        self,
        key: Any,
        kernel: Any,
        start: Any,
        f: Callable[[PyTree], Any] | None,
        count: int,
        *,
        value_range: tuple[float, float] | None = None,
        progress: bool | None = None,
        chunk_size: int | None = None,
    ) -> None:
        if f is not None and not callable(f):
            raise InputError(f"f must be a function of the position, not a {type(f).__name__}.")
        self.kernel, self.f = as_kernel(kernel), f
        self.count = checks.count("chains", count, most=MAX_CHAINS)
        self.value_range, self.progress, self._chunk_size = value_range, progress, chunk_size
        #: Kernel steps made by each chain, the time they took, and all chains' failed proposals.
        self.steps, self.seconds, self.failures = 0, 0.0, 0
        self._steps_per_chunk = 1
        self._layout = layout(self.count, jax.device_count(), cpu=devices.on_cpu())
        self._words, start_words = np.asarray(jax.random.key_data(jax.random.split(as_key(key))))
        self._start(start, start_words)

    def _start(self, start: Any, words: np.ndarray) -> None:
        start_one = starter(self.kernel, start)
        given = given_positions(start, self.count)
        example = (words, np.int32(0), jax.tree.map(lambda leaf: leaf[0], given))
        found: dict[str, Any] = {}

        def first_step(*arguments: Any) -> Any:
            state = start_one(*arguments)
            found.update(state=state, value=_checked_value(self.f, state))
            after, info = self.kernel.step(wrap(arguments[0]), state)
            self.reports_divergences = hasattr(info, "is_divergent")
            return after, found["value"]

        self.trace = trace(first_step, *example)
        #: The shapes and dtypes of one chain's state and of f.
        self.state_type, self.value_type = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype),
            (found["state"], found["value"]),
        )
        self._require_memory(self.state_type, "Use fewer chains.")

        def start_all(words: jax.Array, numbers: jax.Array, given: PyTree) -> tuple[Any, ...]:
            states = jax.vmap(start_one, in_axes=(None, 0, 0))(words, numbers, given)
            values = jax.vmap(lambda state: value_at(self.f, state))(states)
            return states, jax.vmap(self.kernel.in_support)(states), values

        slots = self._layout.slots
        self._numbers = devices.place(np.arange(self.count, dtype=np.int32), slots)
        compiled = cached(
            (self.kernel.init, self.kernel.step, self.f, self.trace.digest),
            lambda: jax.jit(
                devices.in_full_precision(start_all), out_shardings=devices.chain_sharding()
            ),
        )
        self._states, *rest = compiled(words, self._numbers, devices.place(given, slots))
        allowed, values = devices.fetch(rest, self.count)
        if not allowed.all():
            chain = int(np.argmin(allowed))
            position = jax.tree.map(lambda leaf: leaf[chain], self.positions())
            raise InputError(
                f"{np.sum(~allowed)} of {self.count} chains start outside the support, where the "
                f"log density is not finite: chain {chain} starts at {position}."
            )
        self._check_values(values, values)
        self._origin = _columns([self.positions()])

    def positions(self) -> PyTree:
        """Where the chains are now, [chain, ...]."""
        return devices.fetch(self._states.position, self.count)

    def states(self) -> Any:
        """The chains' whole states, [chain, ...]."""
        return devices.fetch(self._states, self.count)

    def branch(self, key: jax.Array, states: Any) -> "Chains":
        """New chains, of any number, that start in these states with their own random streams."""
        new = copy.copy(self)
        new.count, new.steps, new.seconds, new.failures = len(jax.tree.leaves(states)[0]), 0, 0.0, 0
        new._layout = layout(new.count, jax.device_count(), cpu=devices.on_cpu())
        new._require_memory(self.state_type, "Use fewer chains.")
        new._words = np.asarray(jax.random.key_data(key))
        new._numbers = devices.place(np.arange(new.count, dtype=np.int32), new._layout.slots)
        new._states = devices.place_like(states, self._states, new._layout.slots)
        new._origin = _columns([states.position])
        new._steps_per_chunk = 1
        return new

    def advance(
        self,
        draws: int,
        label: str,
        *,
        thin: int | None = None,
        reducers: Sequence[Any] = (),
        watch: Watch | None = None,
    ) -> Stretch:
        """Make `draws` draws, `thin` steps apart, or fewer if the watch stops the stretch.

        Every value of `thin`, 1 included, shares one compilation; None is a little quicker.
        """
        program, thin = self.program(reducers, thinned=thin is not None), thin or 1
        if self.steps + draws * thin > MAX_STEPS:
            raise InputError(
                f"A chain can make at most {MAX_STEPS:,} steps, not {self.steps + draws * thin:,}. "
                "Use more chains with fewer steps each."
            )
        identity = {"part": label, "key": self._words, "chains": self.count, "thin": thin}
        identity |= {"first step": self.steps, "length": draws}
        saver = Saver(identity, self.count, lambda at: self._probe(at, thin))
        carry = self._begin(program, self._states)
        cursor = saver.restore(Cursor(carry, dict(watch.memo) if watch else {}))
        del carry
        looks = iter(watch.looks if watch else ())
        look = 0
        if draws and not cursor.finished:
            run = self._compiled(program, cursor.carry)
            expected = draws if watch is None or watch.expected is None else watch.expected
            bar = progress_bar(
                label, min(expected, draws) * thin * self.count or None, self.progress
            )
            with bar, saver.guarding():
                bar.update(cursor.draws * thin * self.count)
                while not cursor.finished:
                    while look <= cursor.draws:
                        look = min(int(next(looks, draws)), draws)
                    made = self._chunk(run, cursor, look, thin)
                    cursor.finished = cursor.draws == draws
                    if watch and cursor.draws == look:
                        cursor.memo, stop = watch.look(self._stretch(program, cursor, thin))
                        cursor.finished |= bool(stop)
                    bar.update(made * thin * self.count)
                    saver.after_chunk(cursor)
        stretch = self._stretch(program, cursor, thin)
        self._states = cursor.carry.state
        self.steps += cursor.draws * thin
        self.seconds += cursor.seconds
        self.failures += int(stretch.tally.failures.sum())
        return stretch

    def _chunk(self, run: Callable[..., Carry], cursor: Cursor, limit: int, thin: int) -> int:
        """Advance the cursor by one compiled call, and size the next from its speed."""
        size = max(1, (self._chunk_size or self._steps_per_chunk) // thin)
        stop = min(limit, cursor.draws + size)
        span = np.array([self.steps, cursor.draws, stop, thin], np.int32)
        began = time.perf_counter()
        cursor.carry = jax.block_until_ready(run(cursor.carry, self._numbers, self._words, span))
        (seconds,) = hosts.largest(time.perf_counter() - began)
        made, cursor.draws = stop - cursor.draws, stop
        cursor.seconds += seconds
        fitting = made * thin * min(16.0, _CHUNK_SECONDS / max(seconds, 1e-9))
        if made == size or fitting > self._steps_per_chunk:
            self._steps_per_chunk = max(1, int(fitting))
        moments = cursor.carry.moments
        self._check_values(
            *devices.fetch((moments.low, moments.high, moments.total[0]), self.count)
        )
        return made

    def program(self, reducers: Sequence[Any] = (), *, thinned: bool = False) -> Program:
        """The pure program of a stretch with these reducers."""
        return Program(self.kernel.step, self.f, tuple(reducers), thinned, self._layout)

    def check_memory(self, reducers: Sequence[Any]) -> None:
        """Refuse reducers whose carry cannot fit, before any sampling."""
        shapes = jax.eval_shape(lambda draw: [r.init(draw) for r in reducers], self._draw_type())
        self._require_memory(
            (self.state_type, shapes), "Keep fewer draws, with thin=, or use fewer chains."
        )

    def _require_memory(self, one_chain: PyTree, advice: str) -> None:
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(one_chain))
        counters = 64 + 32 * self.value_type.size
        # One copy on the devices, one in the making, and one on the host.
        devices.require_memory(3 * (size + counters) * self._layout.slots, advice)

    def _draw_type(self) -> Draw:
        index: Any = jax.ShapeDtypeStruct((), jnp.int32)
        return Draw(self.state_type.position, self.value_type, self.state_type, index, index)

    def _cache_key(self, program: Program) -> tuple[Any, ...]:
        updates = lambda draw: [r.update(r.init(draw), draw) for r in program.reducers]
        reducing = trace(updates, self._draw_type()).digest if program.reducers else ""
        return program, self.trace.digest, reducing, jax.config.values["jax_enable_x64"]

    def _begin(self, program: Program, states: Any) -> Carry:
        if program.reducers:
            self.check_memory(program.reducers)
        begin = cached(
            ("begin", self._cache_key(program._replace(thinned=False))),
            lambda: jax.jit(
                lambda *given: program.begin(*jax.tree.map(jnp.copy, given)),
                out_shardings=devices.chain_sharding(),
            ),
        )
        return begin(states, self._numbers)

    def _compiled(self, program: Program, carry: Carry) -> Callable[..., Carry]:
        def build() -> Callable[..., Carry]:
            jitted = jax.jit(
                program.sharded(devices.mesh()),
                donate_argnums=0,
                out_shardings=devices.chain_sharding(),
                compiler_options=devices.compiler_options(),
            )
            return jitted.lower(carry, self._numbers, self._words, np.zeros(4, np.int32)).compile()

        return cached(("chunk", self._cache_key(program)), build)

    def _stretch(self, program: Program, cursor: Cursor, thin: int) -> Stretch:
        activity, moments, reduced = devices.fetch(tuple(cursor.carry)[1:], self.count)
        return Stretch(
            tally.finalize(moments, activity, cursor.draws, cursor.draws * thin),
            tuple(r.finalize(part) for r, part in zip(program.reducers, reduced, strict=True)),
            cursor.memo,
        )

    def _probe(self, cursor: Cursor, thin: int) -> np.ndarray:
        """Where each chain began, and what a few more steps would give. Nothing is changed."""
        program = self.program()
        carry = self._begin(program, cursor.carry.state)
        span = np.array([self.steps + cursor.draws * thin, 0, _PROBE_STEPS, 1], np.int32)
        carry = self._compiled(program, carry)(carry, self._numbers, self._words, span)
        state = carry.state
        seen = (carry.moments.total[0], getattr(state, "logdensity", ()), state.position)
        return np.hstack([self._origin, _columns(devices.fetch(seen, self.count))])

    def _check_values(self, low: np.ndarray, high: np.ndarray, total: Any = 0.0) -> None:
        # The sum catches a NaN that a minimum or maximum would drop.
        if not all(np.isfinite(part).all() for part in (low, high, total)):
            raise InputError(
                "f is NaN or infinite at a state that a chain reached. It must be a finite number "
                "everywhere on the support."
            )
        if self.value_range and low.size:
            least, most = np.array(self.value_range, jnp.result_type(float))
            if low.min() < least or high.max() > most:
                raise InputError(
                    f"f took the value {low.min() if low.min() < least else high.max():.7g}, "
                    f"outside value_range=({least:g}, {most:g}). Give a value_range that holds "
                    "every value f can take."
                )


def _checked_value(f: Callable[[PyTree], Any] | None, state: Any) -> jax.Array:
    output = value_at(None, state) if f is None else f(state.position)
    try:
        return jnp.asarray(output)
    except (TypeError, ValueError):
        raise InputError(
            f"f must return a number, a bool or an array, not a {type(output).__name__}."
        ) from None


def _columns(tree: PyTree) -> np.ndarray:
    """The first few values of each leaf for the first chains, as a small matrix."""
    leaves = (leaf[:4096] for leaf in jax.tree.leaves(tree))
    flat = [leaf.reshape(len(leaf), leaf[0].size)[:, :8] for leaf in leaves]
    return np.hstack(flat).astype(np.float64)
