"""The program that advances every chain by some draws, as pure functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in, wrap
from mcjax.engine import tally
from mcjax.engine.reducers import Draw
from mcjax.hardware.devices import AXIS, in_full_precision
from mcjax.kernels.base import Step, observe
from mcjax.kernels.contract import Contract

#: On a CPU, a device steps at most this many chains at a time, so their work stays in cache.
_CPU_TILE = 2048
#: A tile is a multiple of this many chains: four of the widest vector registers, in float32.
_LANES = 64


class Carry(NamedTuple):
    """All that changes during a stretch of a run. Chains are on the first axis of every leaf."""

    state: Any
    activity: tally.Activity
    moments: tally.Moments
    reduced: tuple[PyTree, ...]

    def names(self) -> list[str]:
        """A name for each leaf, under which a checkpoint stores it.

        Counters go by their own names, so that adding one leaves older checkpoints readable.
        """
        state, reduced = (tuple(jax.tree.leaves(part)) for part in (self.state, self.reduced))
        flat = self._replace(state=state, reduced=reduced)
        paths = (path for path, _ in jax.tree.leaves_with_path(flat))
        return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


class Layout(NamedTuple):
    """How the chains, padded with spare ones, are divided."""

    devices: int
    tiles: int
    tile: int

    @property
    def slots(self) -> int:
        """The padded number of chains."""
        return self.devices * self.tiles * self.tile


def layout(chains: int, devices: int, *, cpu: bool) -> Layout:
    """Divide any number of chains evenly."""
    each = -(-chains // devices)
    if not cpu or each <= _CPU_TILE:
        return Layout(devices, 1, each)
    tiles = -(-each // _CPU_TILE)
    return Layout(devices, tiles, -(-each // (tiles * _LANES)) * _LANES)


class Program(NamedTuple):
    """What a stretch of a run computes. It is hashable, and equal programs compile once."""

    step: Step
    contract: Contract
    #: The causes for which a step can fail.
    causes: tuple[str, ...]
    f: Callable[[PyTree], Any] | None
    reducers: tuple[Any, ...]
    thinned: bool
    layout: Layout

    def begin(self, states: Any, numbers: jax.Array) -> Carry:
        """The carry before the first draw."""

        def begin_one(state: Any, chain: jax.Array) -> Carry:
            draw = Draw(
                state.position, value_at(self.f, self.contract, state), state, chain, jnp.int32(0)
            )
            reduced = tuple(_settled(reducer, draw) for reducer in self.reducers)
            return Carry(
                state, tally.no_activity(self.causes), tally.no_moments(draw.value), reduced
            )

        return jax.vmap(begin_one)(states, numbers)

    def sharded(self, mesh: Mesh) -> Callable[..., Carry]:
        """`advance`, with each device running its own chains and never waiting for another."""
        split, whole = PartitionSpec(AXIS), PartitionSpec()
        return jax.shard_map(
            in_full_precision(self.advance),
            mesh=mesh,
            in_specs=(split, split, whole, whole),
            out_specs=split,
            check_vma=False,
        )

    def advance(self, carry: Carry, numbers: jax.Array, key: jax.Array, span: jax.Array) -> Carry:
        """Make some draws. `span` is (steps before the stretch, first draw, last draw + 1, thin).

        The bounds are data, so one compilation serves every chunk size.
        """
        _, tiles, tile = self.layout
        # Tiling copies the carry on every call, which a reducer's buffer could make ruinous.
        if tiles == 1 or self.reducers:
            return self._advance(carry, numbers, key, span)
        split = jax.tree.map(lambda x: x.reshape(tiles, tile, *x.shape[1:]), (carry, numbers))
        parts = jax.lax.map(lambda part: self._advance(part[0], part[1], key, span), split)
        return jax.tree.map(lambda x: x.reshape(tiles * tile, *x.shape[2:]), parts)

    def _advance(self, carry: Carry, numbers: jax.Array, key: jax.Array, span: jax.Array) -> Carry:
        origin, first, stop, thin = span
        streams = jax.vmap(lambda chain: fold_in(wrap(key), chain))(numbers)

        def step_all(step: jax.Array, pair: tuple[Any, Any]) -> tuple[Any, Any]:
            def step_one(stream: jax.Array, state: Any, activity: Any) -> tuple[Any, Any]:
                after, outcome = observe(self.step, self.contract, fold_in(stream, step), state)
                return cast_like(after, state), tally.add_step(activity, outcome)

            return jax.vmap(step_one)(streams, *pair)

        def record(carry: Carry, chain: jax.Array, number: jax.Array) -> Carry:
            state = carry.state
            draw = Draw(
                state.position, value_at(self.f, self.contract, state), state, chain, number
            )
            reduced = tuple(
                cast_like(reducer.update(so_far, draw), so_far)
                for reducer, so_far in zip(self.reducers, carry.reduced, strict=True)
            )
            moments = tally.add_value(carry.moments, draw.value, number)
            return carry._replace(moments=moments, reduced=reduced)

        def draw_all(number: jax.Array, carry: Carry) -> Carry:
            step, pair = origin + number * thin, (carry.state, carry.activity)
            if self.thinned:
                state, activity = jax.lax.fori_loop(step, step + thin, step_all, pair)
            else:
                state, activity = step_all(step, pair)
            carry = carry._replace(state=state, activity=activity)
            return jax.vmap(record, in_axes=(0, 0, None))(carry, numbers, number)

        return jax.lax.fori_loop(first, stop, draw_all, carry)


def value_at(f: Callable[[PyTree], Any] | None, contract: Contract, state: Any) -> jax.Array:
    """f at a state. With no f it is the state's cached value, or an empty array."""
    if f is not None:
        return jnp.asarray(f(state.position))
    cached = contract.value(state)
    return jnp.zeros((0,)) if cached is None else jnp.asarray(cached)


def cast_like(tree: PyTree, like: PyTree) -> PyTree:
    """Give each leaf the dtype of the matching leaf of `like`."""

    def cast(leaf: Any, model: Any) -> jax.Array:
        is_key = jax.dtypes.issubdtype(model.dtype, jax.dtypes.prng_key)
        return leaf if is_key else jnp.asarray(leaf).astype(model.dtype)

    return jax.tree.map(cast, tree, like)


def _settled(reducer: Any, draw: Draw) -> PyTree:
    """A reducer's first carry in the dtypes that its update gives, so that `0` can start a sum."""
    carry = jax.tree.map(jnp.asarray, reducer.init(draw))
    return cast_like(carry, jax.eval_shape(reducer.update, carry, draw))
