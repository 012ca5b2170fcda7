"""Chains that each carry their own factor's parameter, so that one program runs them all."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.arrays import PyTree
from mcjax.engine import devices
from mcjax.engine.chains import Chains
from mcjax.engine.chunk import Program, cast_like
from mcjax.engine.compilation import cached
from mcjax.engine.resume import Cursor
from mcjax.engine.starts import per_chain
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel, as_kernel, initial_state
from mcjax.kernels.blackjax_adapter import is_unadjusted
from mcjax.products.factors import Bound, Group, take
from mcjax.randomness import fold_in, wrap


class Tagged(NamedTuple):
    """A kernel's state beside the parameter that made the kernel."""

    parameter: PyTree
    inner: Any

    @property
    def position(self) -> tuple[PyTree, PyTree]:
        """All that is needed to make this state again."""
        return self.parameter, self.inner.position

    @property
    def logdensity(self) -> jax.Array:
        """The kernel's log density, if it has one, for the engine's checks."""
        return self.inner.logdensity


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _TaggedKernel(Kernel):
    make: Callable[[PyTree], Any]

    def in_support(self, state: Any) -> jax.Array:
        return as_kernel(self.make(state.parameter)).in_support(state.inner)


@dataclasses.dataclass(frozen=True)
class _Init:
    make: Callable[[PyTree], Any]

    def __call__(self, position: Any, rng_key: jax.Array) -> Tagged:
        parameter, own = position
        inner = initial_state(_traced(self.make, parameter), own, rng_key)
        if not hasattr(inner, "position"):
            raise InputError(f"The kernel's state, a {type(inner).__name__}, has no `position`.")
        return Tagged(parameter, inner)


def _step(make: Callable[[PyTree], Any], key: jax.Array, state: Tagged) -> tuple[Tagged, Any]:
    output = _traced(make, state.parameter).step(key, state.inner)
    if not isinstance(output, tuple) or len(output) != 2 or hasattr(output, "position"):
        raise InputError("The kernel's step must return a pair (state, info).")
    return Tagged(state.parameter, output[0]), output[1]


def _traced(make: Callable[[PyTree], Any], parameter: PyTree) -> Kernel:
    try:
        return as_kernel(make(parameter))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The function that makes the kernel is given a value traced by JAX. Use jax.numpy on "
            "it, and jnp.where in place of `if`."
        ) from error


def scalar(name: str, value: Any) -> jax.Array:
    """What a caller's function returned, as one float."""
    if isinstance(value, tuple | dict | None) or np.shape(value) != ():
        found = f"shape {value.shape}" if hasattr(value, "shape") else f"a {type(value).__name__}"
        raise InputError(f"{name} must return one number, not {found}.")
    return jnp.asarray(value).astype(float)


def f_of(f: Callable[[PyTree, Any], Any], state: Tagged) -> jax.Array:
    """A group's f at a state."""
    return scalar("f", f(state.parameter, state.inner))


class Batch(Chains):
    """Chains for one group of factors, which can be started again without tracing them again."""

    def __init__(
        self, group: Group, parameter: PyTree, position: PyTree, count: int, progress: bool | None
    ) -> None:
        """Set up from one chain's parameter and position. `restart` gives each chain its own."""
        sample = as_kernel(group.kernel(jax.tree.map(jnp.asarray, parameter)))
        kernel = _TaggedKernel(
            _Init(group.kernel),
            Bound(_step, (group.kernel,)),
            reversible=sample.reversible,
            exact=sample.exact and not is_unadjusted(sample),
            gap=sample.gap,
            make=group.kernel,
        )
        spread = lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf)))
        start = per_chain(jax.tree.map(spread, (parameter, position)))
        super().__init__(jax.random.key(0), kernel, start, None, count, progress=progress)
        self._f, self._keys, self._reducers = group.f, dict[Any, Any](), list[Any]()
        #: Kernel steps made by all chains before the last restart.
        self._earlier = 0

    @classmethod
    def like(cls, group: Group, positions: PyTree, count: int, progress: bool | None) -> "Batch":
        """A batch for a group whose first factor can start at the first of these positions."""
        return cls(group, take(group.parameters, 0), take(positions, 0), count, progress)

    @property
    def total_steps(self) -> int:
        """Kernel steps made by all chains, over all restarts."""
        return self._earlier + self.steps * self.count

    def own_positions(self) -> PyTree:
        """The positions without their parameters."""
        return devices.fetch(self._states.inner.position, self.count)

    def restart(self, key: jax.Array, parameters: PyTree, positions: PyTree) -> None:
        """Give the chains new parameters, positions and random streams."""
        kernel, state_type = self.kernel, self.state_type

        def start_one(words: jax.Array, chain: jax.Array, given: Any) -> tuple[Any, jax.Array]:
            state = cast_like(kernel.init(given, fold_in(wrap(words), chain)), state_type)
            return state, kernel.in_support(state)

        compiled = cached(
            ("restart", kernel.init, self.trace.digest, str(state_type)),
            lambda: jax.jit(
                devices.in_full_precision(jax.vmap(start_one, in_axes=(None, 0, 0))),
                out_shardings=devices.chain_sharding(),
            ),
        )
        self._earlier, self.steps = self.total_steps, 0
        self._words, words = np.asarray(jax.random.key_data(jax.random.split(key)))
        given = jax.tree.map(
            lambda like, leaf: np.asarray(leaf, like.dtype),
            state_type.position,
            (parameters, positions),
        )
        self._states, allowed = compiled(
            words, self._numbers, devices.place(given, self._layout.slots)
        )
        if not (allowed := devices.fetch(allowed, self.count)).all():
            raise InputError(
                f"{np.sum(~allowed)} of {self.count} chains start outside the support, where the "
                f"log density is not finite: one starts at {take(positions, np.argmin(allowed))}."
            )

    def reducer(self, wanted: Any) -> Any:
        """The equal reducer that this batch has already traced, or else this one."""
        if wanted not in self._reducers:
            self._reducers.append(wanted)
        return self._reducers[self._reducers.index(wanted)]

    def check_memory(self, reducers: Sequence[Any]) -> None:
        """As for `Chains`, once for each set of reducers."""
        if (name := ("memory", *map(id, reducers))) not in self._keys:
            super().check_memory(reducers)
            self._keys[name] = reducers

    def _cache_key(self, program: Program) -> tuple[Any, ...]:
        # A pilot makes dozens of short stretches, and tracing the reducers would be most of each.
        if (name := (program.thinned, *map(id, program.reducers))) not in self._keys:
            self._keys[name] = super()._cache_key(program)
        return self._keys[name]

    def _probe(self, cursor: Cursor, thin: int) -> np.ndarray:
        """The engine's fingerprint of a run, with f added, which the engine does not see."""
        seen = super()._probe(cursor, thin)
        values = jax.vmap(lambda state: f_of(self._f, state))(cursor.carry.state)
        column = devices.fetch(values, len(seen))
        return np.column_stack([seen, np.nan_to_num(column, posinf=0, neginf=0)])
