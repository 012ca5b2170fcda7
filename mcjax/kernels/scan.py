"""Kernels made of other kernels and of Gibbs updates, in a fixed or a random order."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common import checks
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in, uniforms
from mcjax.errors import InputError
from mcjax.kernels.base import (
    Info,
    Kernel,
    Step,
    as_kernel,
    combined_info,
    common_info,
    initial_state,
    select,
)
from mcjax.kernels.tempering import TemperedState

#: Every component is compiled separately, so far fewer than this are practical.
MAX_COMPONENTS = 1000


class BareState(NamedTuple):
    """The state of an update that caches nothing."""

    position: PyTree


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Scan(Kernel):
    """The kernel that both scans return. Its state is that of its first kernel, if it has one."""

    parts: tuple[Kernel, ...]

    def in_support(self, state: Any) -> jax.Array:
        """Whether every component may start here."""
        key = jax.random.key(0)
        verdicts = [
            part.in_support(initial_state(part, state.position, key))
            for part in dict.fromkeys(self.parts)
        ]
        return jnp.all(jnp.array(verdicts))


def systematic_scan(components: Sequence[Any], *, reversible_updates: bool = False) -> Kernel:
    """Apply each component in turn. One step is one sweep.

    A sweep is not reversible, unless its components are and it reads the same in both directions,
    as ``[a, b, a]`` does. It has an adjoint, the sweep backwards, if every component has one.

    Args:
        components: Kernels, or plain updates ``(key, position) -> position``, all with the same
            stationary law. A kernel's state is rebuilt by its `init` whenever another component
            has acted, so no cached density goes stale. It must therefore hold nothing that `init`
            cannot recompute from the position, or draw afresh from its `rng_key`.
        reversible_updates: Declare that every plain update satisfies detailed balance, as one
            draw from a full conditional does. It is never assumed.
    """
    parts, keeper = _as_parts(components, reversible_updates)
    step = _sweep(keeper, [(part, part.step) for part in parts])
    reversible = parts == parts[::-1] and all(part.reversible for part in parts)
    backwards = [(part, part.adjoint) for part in parts[::-1] if part.adjoint]
    has_own_adjoint = len(backwards) == len(parts) and not reversible
    return Scan(
        keeper.init,
        step,
        reversible=reversible,
        adjoint=_sweep(keeper, backwards) if has_own_adjoint else None,
        exact=all(part.exact for part in parts),
        parts=parts,
    )


def random_scan(
    components: Sequence[Any],
    *,
    weights: Sequence[float] | None = None,
    reversible_updates: bool = False,
) -> Kernel:
    """Apply one component, chosen at random. It is reversible if every component is.

    Chains that run together choose differently, so a step computes all the components and keeps
    one: it costs as much as a sweep.

    Args:
        components: As in `systematic_scan`.
        weights: The relative chance of each component; equal by default.
        reversible_updates: As in `systematic_scan`.
    """
    parts, keeper = _as_parts(components, reversible_updates)
    edges = _lower_edges(weights, len(parts))

    def mixture(moves: Sequence[tuple[Kernel, Step]]) -> Step:
        branches = [_sweep(keeper, [move]) for move in moves]

        def step(key: jax.Array, state: Any) -> tuple[Any, Any]:
            uniform = uniforms(key, 1)[0]
            outcomes = [branch(key, state) for branch in branches]
            chosen, *others = ((after, common_info(info)) for after, info in outcomes)
            for edge, other in zip(edges[1:], others, strict=True):
                chosen = select(uniform >= edge, other, chosen)
            return chosen[0], combined_info(chosen[1], [info for _, info in outcomes])

        return step

    reversible = all(part.reversible for part in parts)
    backwards = [(part, part.adjoint) for part in parts if part.adjoint]
    return Scan(
        keeper.init,
        mixture([(part, part.step) for part in parts]),
        reversible=reversible,
        adjoint=mixture(backwards) if len(backwards) == len(parts) and not reversible else None,
        exact=all(part.exact for part in parts),
        parts=parts,
    )


def _sweep(keeper: Kernel, moves: Sequence[tuple[Kernel, Step]]) -> Step:
    """Make the moves in order, from one of the keeper's states to another."""

    def step(key: jax.Array, state: Any) -> tuple[Any, Any]:
        owner, infos = keeper, []
        for index, (part, move) in enumerate(moves):
            if part is not owner:
                state = initial_state(part, state.position, fold_in(key, 2 * index + 1))
            if isinstance(state, TemperedState):
                raise InputError(
                    "Parallel tempering cannot be part of a scan: its hot replicas cannot be "
                    "rebuilt from the position."
                )
            state, info = move(fold_in(key, 2 * index), state)
            owner = part
            infos.append(info)
        if owner is not keeper:
            state = initial_state(keeper, state.position, fold_in(key, 2 * len(moves)))
        accepted, failed = map(jnp.stack, zip(*map(common_info, infos), strict=True))
        return state, combined_info(Info(accepted.mean(), failed.any()), infos)

    return step


def _as_parts(components: Any, reversible_updates: bool) -> tuple[tuple[Kernel, ...], Kernel]:
    """Each component as a kernel, and the one whose state the scan keeps between steps."""
    if not isinstance(components, Sequence) or hasattr(components, "step"):
        raise InputError(
            f"components must be a list of kernels or updates, not a {type(components).__name__}."
        )
    checks.count("The number of components", len(components), most=MAX_COMPONENTS)
    converted: dict[int, Kernel] = {}
    for index, component in enumerate(components):
        if hasattr(component, "step"):
            part = as_kernel(component)
        elif callable(component):
            part = Kernel(BareState, _plain(component, index), reversible=reversible_updates)
        else:
            raise InputError(
                f"components[{index}] must be a kernel or a function (key, position) -> position, "
                f"not a {type(component).__name__}."
            )
        converted.setdefault(id(component), part)
    parts = tuple(converted[id(component)] for component in components)
    return parts, next((part for part in parts if part.init is not BareState), parts[0])


def _plain(update: Callable[[jax.Array, PyTree], PyTree], index: int) -> Step:
    def step(key: jax.Array, state: BareState) -> tuple[BareState, None]:
        position = update(key, state.position)
        before, after = (jax.tree.map(jnp.shape, p) for p in (state.position, position))
        if before != after:
            raise InputError(
                f"components[{index}] must return the whole position, shaped {before}, not {after}."
            )
        return BareState(position), None

    return step


def _lower_edges(weights: Any, count: int) -> list[float]:
    """Where each component's share of the unit interval begins."""
    if weights is None:
        weights = [1] * count
    if np.shape(weights) != (count,):
        raise InputError(f"weights must have one number for each of the {count} components.")
    shares = np.array([checks.positive("Every weight", weight) for weight in weights])
    shares /= shares.max()
    return ((np.cumsum(shares) - shares) / shares.sum()).tolist()
