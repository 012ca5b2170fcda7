"""Running a grid of tests on every chain separately, in one pass over the values."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.bounds.rules import StoppingRule
from mcjax.common import validate
from mcjax.common.arrays import Array, two_sum
from mcjax.decisions.question import ask_grid
from mcjax.errors import InputError

#: Pairs of a test and a chain that are examined together. It affects only speed and memory.
_GROUP = 256
#: The steps that `stopping_times` feeds in at once. Float32 sums 0s and 1s exactly within a block.
_BLOCK = 4096


class Stops(NamedTuple):
    """When and how each test stopped. Both arrays are [*grid, chain].

    Attributes:
        steps: The stopping time. For a test that never stopped, the chain's length.
        outcome: 1 for "above", -1 for "below", and 0 for a test that never stopped.
    """

    steps: Array
    outcome: Array

    @property
    def censored(self) -> Array:
        """Whether the chain ended before the test did."""
        return self.outcome == 0


class MonitorState(NamedTuple):
    """What a `Monitor` carries from one block to the next.

    Attributes:
        seen: Each chain's steps so far.
        total: Each chain's sum of f on the unit scale, as the pair of floats of `two_sum`.
        steps, outcome: For each pair of a test and a chain, the steps and verdict at its last look.
        next_look: For each such pair, the number of its next look.
    """

    seen: Array
    total: tuple[Array, Array]
    steps: Array
    outcome: Array
    next_look: Array


class Monitor:
    """A grid of tests, fed one block of values at a time, so that chains need not be stored.

    `init`, `update` and `finalize` are pure, and work under `jit`. Each test's error bound assumes
    stationary chains, a gap of at least `gap`, and values within `value_range`. None of that is
    checked here.

    Args:
        chains: How many chains.
        threshold, error, indifference: As for `mcjax.decide`, but they may be arrays that broadcast
            to the grid.
        gap: One gap, or one for each chain.
        reversible: Whether the kernel is reversible. If not, `gap` is the pseudo spectral gap.
        method, value_range: As for `mcjax.decide`.
        pool: Each test pools this many consecutive chains, with the least of their gaps. Results
            then have one entry for each group, and count one chain's steps.

    Raises:
        InputError: An argument is out of range, or `pool` does not divide `chains`.
    """

    def __init__(
        self,
        chains: int,
        *,
        threshold: Any,
        gap: Any,
        reversible: bool,
        error: Any = 0.01,
        indifference: Any = None,
        method: str = "sharp",
        value_range: tuple[float, float] | None = None,
        pool: int = 1,
    ) -> None:
        self._question = ask_grid(threshold, error, indifference, method, value_range)
        gap = gap if isinstance(gap, jax.Array) else np.asarray(gap)
        if jnp.shape(gap) not in ((), (chains,)):
            raise InputError(f"gap must be one number or {chains}, not shape {jnp.shape(gap)}.")
        if not isinstance(gap, jax.core.Tracer) and not np.all((gap > 0) & (gap <= 2)):
            raise InputError("Every gap must be above 0 and at most 2.")
        if chains % validate.count("pool", pool):
            raise InputError(f"{chains} chains cannot be pooled in groups of {pool}.")
        gap = jnp.broadcast_to(gap, (chains,)).reshape(-1, pool).min(axis=1)
        self._shape = (*np.shape(self._question.threshold), chains // pool)
        rule = self._question.rule(None, reversible, pool)
        rule = dataclasses.replace(jax.tree.map(lambda x: np.expand_dims(x, -1), rule), gap=gap)
        flat = lambda leaf: jnp.broadcast_to(jnp.asarray(leaf, float), self._shape).ravel()
        self._rule = jax.tree.map(flat, rule)

    def init(self) -> MonitorState:
        """The state before any value."""
        zeros, pairs = jnp.zeros(self._shape[-1]), jnp.zeros(len(self._rule.gap), jnp.int32)
        return MonitorState(jnp.int32(0), (zeros, zeros), pairs, pairs, pairs + 1)

    def update(self, state: MonitorState, values: Array) -> MonitorState:
        """Run the tests over the chains' next steps.

        Args:
            state: From `init` or the last `update`.
            values: f at those steps, [chain, step].

        Returns:
            The new state.
        """
        groups = jnp.asarray(values, float).reshape(self._shape[-1], -1, values.shape[1])
        return _update(self._rule, state, self._question.unit(groups.mean(axis=1)))

    def finalize(self, state: MonitorState) -> Stops:
        """The `Stops` of every test, given the values that `state` has seen so far."""
        steps = jnp.where(state.outcome == 0, state.seen, state.steps)
        return Stops(steps.reshape(self._shape), state.outcome.reshape(self._shape))


def stopping_times(values: Array, **tests: Any) -> Stops:
    """Run a grid of tests on each chain, under the assumptions of `Monitor`.

    Args:
        values: f at every step, [chain, step].
        **tests: The keyword arguments of `Monitor`. `threshold`, `gap` and `reversible` are
            required.

    Returns:
        The `Stops` of every test on every chain.

    Raises:
        InputError: `values` has another shape, holds NaN, or leaves the value range.
    """
    values = values if isinstance(values, jax.Array) else np.asarray(values)
    if values.ndim != 2 or not values.size:
        raise InputError(f"values must be [chain, step], not of shape {values.shape}.")
    monitor = Monitor(len(values), **tests)
    if not isinstance(values, jax.core.Tracer):
        if np.isnan(values).any():
            raise InputError("values holds NaN.")
        validate.holding_range(np.asarray(values), tests.get("value_range") or (0, 1), "f")
    state = monitor.init()
    for first in range(0, values.shape[1], _BLOCK):
        state = monitor.update(state, values[:, first : first + _BLOCK])
    return monitor.finalize(state)


@jax.jit
def _update(rule: StoppingRule, state: MonitorState, values: jax.Array) -> MonitorState:
    chains, length = values.shape
    sums = jnp.cumsum(values, axis=1)
    first, last = state.seen + 1, state.seen + length

    def mean(chain: jax.Array, steps: jax.Array, recent: jax.Array) -> jax.Array:
        return (state.total[0][chain] + (state.total[1][chain] + recent)) / steps

    def at_next_look(part: StoppingRule, chain: jax.Array, index: jax.Array) -> tuple[Array, Array]:
        steps = jnp.clip(part.look(index), first, last).astype(jnp.int32)
        return steps, part.verdict(mean(chain, steps, sums[chain, steps - first]), steps, index)

    def at_every_step(part: StoppingRule, chain: jax.Array, _: jax.Array) -> tuple[Array, Array]:
        steps = first + jnp.arange(length)
        verdicts = part.verdict(mean(chain, steps, sums[chain]), steps, steps)
        earliest = jnp.where(verdicts != 0, jnp.arange(length), length - 1).min()
        return first + earliest, verdicts[earliest]

    if rule.method == "sequential":
        # Only a sum that could reach its boundary inside this block is followed step by step.
        chain = jnp.arange(len(rule.gap)) % chains
        reach = jnp.minimum(*((rule.limits(n, n)[1] - rule.threshold) * n for n in (first, last)))
        highest = state.total[0][chain] + sums[chain, -1] - first * rule.threshold
        lowest = state.total[0][chain] - last * rule.threshold
        # The allowance is one step, and 1e-6 (8 float32 roundings) of the largest possible sum.
        near = jnp.maximum(highest, -lowest) >= reach - 1 - 1e-6 * last
        due = lambda index: near & (index == state.next_look)
        after = _examine(rule, state, chains, due, at_every_step)
    else:
        after = _examine(rule, state, chains, lambda index: rule.look(index) <= last, at_next_look)
    return after._replace(seen=last, total=two_sum(state.total, sums[:, -1]))


def _examine(
    rule: StoppingRule,
    state: MonitorState,
    chains: int,
    due: Callable[[Array], Array],
    look: Callable[..., tuple[Array, Array]],
) -> MonitorState:
    """Apply `look` to every running test that is `due`, a group at a time, until none is."""
    pairs = len(rule.gap)
    size = min(pairs, _GROUP)
    waiting = lambda state: (state.outcome == 0) & due(state.next_look)

    def sweep(state: MonitorState) -> MonitorState:
        chosen = waiting(state)
        (order,) = jnp.nonzero(chosen, size=pairs + size, fill_value=pairs)

        def group(number: Array, state: MonitorState) -> MonitorState:
            pair = jax.lax.dynamic_slice_in_dim(order, number * size, size)
            take = lambda leaf: leaf.at[pair].get(mode="clip")
            index = take(state.next_look)
            steps, outcome = jax.vmap(look)(jax.tree.map(take, rule), pair % chains, index)
            put = lambda old, new: old.at[pair].set(new.astype(old.dtype), mode="drop")
            return state._replace(
                steps=put(state.steps, steps),
                outcome=put(state.outcome, outcome),
                next_look=put(state.next_look, index + 1),
            )

        return jax.lax.fori_loop(0, (chosen.sum() + size - 1) // size, group, state)

    return jax.lax.while_loop(lambda state: waiting(state).any(), sweep, state)
