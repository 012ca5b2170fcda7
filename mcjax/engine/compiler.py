"""One kernel, start and f: traced and checked for one chain, and compiled for many."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checkpoints import fingerprint
from mcjax.checkpoints.folder import Record
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import wrap
from mcjax.common.tracing import Trace, cached, trace
from mcjax.engine.chunk import Carry, Layout, Program, value_at
from mcjax.engine.reducers import Draw
from mcjax.engine.starts import starter
from mcjax.errors import InputError
from mcjax.hardware import devices
from mcjax.kernels.base import Kernel, observe
from mcjax.kernels.contract import Contract
from mcjax.kernels.foreign import exactness

_WORDS, _SPAN = np.zeros(2, np.uint32), np.zeros(4, np.int32)


class Compiler:
    """What tracing one chain's start and step shows, and the programs made from them.

    `given` is one chain's position, or None if `start` is a function.

    Attributes:
        state_type, value_type: The shapes and dtypes of one chain's state and of f.
        outcome_type: Those of a step's `Outcome`, which show what the kernel reports.
        exact: Whether the kernel's stationary law is its target, or None if that is unknown.
        start: (key words, chain numbers, positions) -> the states, which are allowed, and f there.
        start_at: The same, at the positions even if `start` is a function.
    """

    def __init__(
        self, kernel: Kernel, start: Any, f: Callable[[PyTree], Any] | None, given: PyTree
    ) -> None:
        if f is not None and not callable(f):
            raise InputError(f"f must be a function of the position, not a {type(f).__name__}.")
        start_one, contract = starter(kernel, start), kernel.contract

        def first_step(*arguments: Any) -> Any:
            state = start_one(*arguments)
            value = _checked_value(f, contract, state)
            after, outcome = observe(kernel.step, contract, wrap(arguments[0]), state)
            types = jax.tree.map(_type_of, (state, value, outcome))
            self.state_type, self.value_type, self.outcome_type = types
            return after, value, outcome

        def compiled_start(start_one: Callable[..., Any], drawn: bool) -> Any:
            def start_all(words: jax.Array, numbers: jax.Array, given: PyTree) -> tuple[Any, ...]:
                states = jax.vmap(start_one, in_axes=(None, 0, 0))(words, numbers, given)
                values = jax.vmap(lambda state: value_at(f, contract, state))(states)
                return states, jax.vmap(kernel.in_support)(states), values

            functions = (type(kernel), kernel.init, kernel.step, contract, f)
            build = lambda: _sharded(devices.in_full_precision(start_all))
            return cached((*functions, self.trace.digest, drawn), build)

        self.trace = trace(first_step, _WORDS, np.int32(0), given)
        self.start = compiled_start(start_one, callable(start))
        self.start_at = compiled_start(starter(kernel, None), drawn=False)
        self.exact = exactness(kernel, self.state_type)
        causes = tuple(self.outcome_type.failures)
        self._program = functools.partial(Program, kernel.step, contract, causes, f)
        self._known: list[Compiled] = []

    def compiled(self, reducers: tuple[Any, ...], thinned: bool, layout: Layout) -> "Compiled":
        """The program of a stretch. A pilot makes dozens of short ones, so each is traced once."""
        program = self._program(reducers, thinned, layout)
        for known in self._known:
            if known.program == program:
                return known
        index: Any = jax.ShapeDtypeStruct((), jnp.int32)
        draw = Draw(self.state_type.position, self.value_type, self.state_type, index, index)
        updates = trace(lambda draw: [r.update(r.init(draw), draw) for r in reducers], draw)
        advice = "Keep fewer draws, with thin=, or use fewer chains."
        self.require_memory(layout, updates.jaxpr.out_avals, advice)
        self._known.append(Compiled(program, (self.trace, updates)))
        return self._known[-1]

    def require_memory(
        self, layout: Layout, reduced: PyTree = (), advice: str = "Use fewer chains."
    ) -> None:
        """Refuse chains that cannot fit, with what the reducers keep for each."""
        leaves = jax.tree.leaves((self.state_type, reduced))
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
        # Eight words for the activity and six for each value's moments, in float64, rounded up.
        counters = 64 + 32 * self.value_type.size
        # One copy on the devices, one in the making, and one on the host.
        devices.require_memory(3 * (size + counters) * layout.slots, advice)


class Compiled:
    """A `Program` on the devices. Nothing is compiled until it is needed."""

    def __init__(self, program: Program, traces: tuple[Trace, ...]) -> None:
        self.program, self._traces = program, traces
        self._identity = (*(each.digest for each in traces), jax.config.values["jax_enable_x64"])
        self._chunk: Callable[..., Carry] | None = None

    @functools.cached_property
    def outline(self) -> Record:
        """What a checkpoint keeps of the functions."""
        return fingerprint.outline(self._traces)

    @functools.cached_property
    def begin(self) -> Callable[[Any, jax.Array], Carry]:
        """(states, chain numbers) -> a new carry, which shares no memory with the states."""
        program = self.program._replace(thinned=False)
        return cached(
            ("begin", program, self._identity),
            lambda: _sharded(lambda *given: program.begin(*jax.tree.map(jnp.copy, given))),
        )

    def chunk(self, carry: Carry, numbers: jax.Array) -> Callable[..., Carry]:
        """`Program.advance` for arguments like these. It uses up the carry that it is given."""

        def build() -> Callable[..., Carry]:
            options = {"donate_argnums": 0, "compiler_options": devices.compiler_options()}
            jitted = _sharded(self.program.sharded(devices.mesh()), **options)
            return jitted.lower(carry, numbers, _WORDS, _SPAN).compile()

        self._chunk = self._chunk or cached(("chunk", self.program, self._identity), build)
        return self._chunk


def _sharded(function: Callable[..., Any], **options: Any) -> Any:
    return jax.jit(function, out_shardings=devices.chain_sharding(), **options)


def _type_of(leaf: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)


def _checked_value(f: Callable[[PyTree], Any] | None, contract: Contract, state: Any) -> jax.Array:
    output = value_at(None, contract, state) if f is None else f(state.position)
    try:
        return jnp.asarray(output)
    except (TypeError, ValueError):
        raise InputError(
            f"f must return a number, a bool or an array, not a {type(output).__name__}."
        ) from None
