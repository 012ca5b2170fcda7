"""Random-walk Metropolis with Gaussian proposals."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from mcjax.common.arrays import Array, PyTree
from mcjax.common.flags import NAN_DENSITY, flagged
from mcjax.common.lanes import chains_last
from mcjax.common.randomness import normals_and_uniform
from mcjax.errors import InputError
from mcjax.kernels.base import Info, Kernel, select
from mcjax.kernels.contract import Contract

#: On a Gaussian target in d dimensions, the best walk has the target's covariance times the square
#: of this, over d. See Gelman, Roberts and Gilks, "Efficient Metropolis jumping rules".
BEST_SCALE = 2.38


class WalkState(NamedTuple):
    """A position with what was computed there."""

    position: PyTree
    logdensity: jax.Array
    #: f at the position, if the log density returns it.
    value: jax.Array | None


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RandomWalk(Kernel):
    """The kernel that `random_walk` returns. Its proposal can be replaced, for tuning."""

    #: position -> the proposal's standard deviations, or its covariance's Cholesky factor.
    factor: Callable[[PyTree], np.ndarray]
    #: ``step_with(key, state, factor)``: a step with another proposal.
    step_with: Callable[[jax.Array, WalkState, Array], tuple[WalkState, Info]]

    def with_factor(self, factor: Array) -> "RandomWalk":
        """The same walk with another proposal, which may be traced."""
        step = lambda key, state: self.step_with(key, state, factor)
        return dataclasses.replace(self, step=step, adjoint=None, factor=lambda _: factor)


def random_walk(
    logdensity: Callable[[PyTree], Any],
    scale: Any = None,
    *,
    covariance: Any = None,
    bounds: tuple[Any, Any] | None = None,
    has_value: bool = False,
) -> RandomWalk:
    """Random-walk Metropolis for one chain. It is reversible.

    A proposal whose log density is NaN or +inf is rejected and counted as a failure.

    Args:
        logdensity: position -> log density, up to a constant.
        scale: The proposal's standard deviation: a number, a vector with one entry for each
            coordinate, or a pytree shaped like the position.
        covariance: The proposal's full covariance matrix, in place of `scale`. Coordinates are
            ordered as `jax.flatten_util.ravel_pytree` orders them.
        bounds: ``(low, high)``, each in any of the forms of `scale`; infinities are allowed.
            A proposal outside is rejected, and `logdensity` is never called there.
        has_value: `logdensity` returns ``(log density, f)``. The state then caches f, and the
            calls that take an `f` use it when given none.

    Returns:
        An exact, reversible `Kernel`, whose positions are pytrees of floats.
    """
    if not callable(logdensity):
        raise InputError(f"logdensity must be a function, not a {type(logdensity).__name__}.")
    if (scale is None) == (covariance is None):
        raise InputError("Give random_walk either scale or covariance, and not both.")
    if bounds is not None and len(bounds) != 2:
        raise InputError("bounds must be a pair (low, high).")
    cholesky = None if covariance is None else _cholesky(covariance)
    for leaf in jax.tree.leaves(scale):
        if not isinstance(leaf, jax.core.Tracer) and not np.all(np.isfinite(leaf) & (leaf > 0)):
            raise InputError(f"scale must be finite and above 0, not {scale}.")

    def factor(position: PyTree) -> np.ndarray:
        if cholesky is None:
            return per_coordinate("scale", scale, position)
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(position))
        if len(cholesky) != size:
            raise InputError(f"covariance is {cholesky.shape}, but the position has {size} values.")
        return cholesky

    def inside(position: PyTree) -> jax.Array:
        if bounds is None:
            return jnp.array(True)
        low, high = (per_coordinate("bounds", side, position) for side in bounds)
        flat = ravel_pytree(position)[0]
        return jnp.all((flat >= low) & (flat <= high))

    def nearest_inside(position: PyTree) -> PyTree:
        if bounds is None:
            return position
        flat, unravel = ravel_pytree(position)
        sides = (per_coordinate("bounds", side, position) for side in bounds)
        return unravel(jnp.clip(flat, *sides).astype(flat.dtype))

    def evaluate(position: PyTree) -> WalkState:
        output = logdensity(position)
        if has_value != isinstance(output, tuple):
            raise InputError(
                "logdensity must return (log density, f) if has_value=True, and one number if not."
            )
        density, value = (output[0], jnp.asarray(output[1])) if has_value else (output, None)
        if jnp.shape(density) != ():
            raise InputError(
                f"logdensity must return one number, not shape {jnp.shape(density)}. "
                "Sum over the coordinates."
            )
        return WalkState(position, _floating(density), value)

    def init(position: PyTree) -> WalkState:
        position = jax.tree.map(_floating, position)
        state = evaluate(nearest_inside(position))
        factor(position)
        return WalkState(
            position, jnp.where(inside(position), state.logdensity, -jnp.inf), state.value
        )

    def step_with(key: jax.Array, state: WalkState, factor: Array) -> tuple[WalkState, Info]:
        flat, unravel = ravel_pytree(state.position)
        noise, uniform = normals_and_uniform(key, flat.size, flat.dtype)
        # A sum of products, not a matrix product: accelerators round those to fewer bits.
        move = jnp.asarray(factor, flat.dtype) * noise
        proposal = unravel(flat + (move.sum(axis=1) if move.ndim == 2 else move))
        allowed = inside(proposal)
        proposed = chains_last(evaluate, select(allowed, proposal, state.position))
        failed = ~(proposed.logdensity < jnp.inf)
        # The flag reaches the engine even from a plain update, which drops the info.
        failed = flagged(failed, NAN_DENSITY, failed)
        accepted = allowed & ~failed & (jnp.log(uniform) < proposed.logdensity - state.logdensity)
        return select(accepted, proposed, state), Info(accepted, failed)

    def step(key: jax.Array, state: WalkState) -> tuple[WalkState, Info]:
        return step_with(key, state, factor(state.position))

    contract = Contract(reversible=True, exact=True, one_density=True)
    return RandomWalk(init, step, contract=contract, factor=factor, step_with=step_with)


def _floating(value: Any) -> jax.Array:
    array = jnp.asarray(value)
    return array.astype(array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float)


def _cholesky(covariance: Any) -> np.ndarray:
    matrix = np.asarray(covariance, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not np.isfinite(matrix).all():
        raise InputError(f"covariance must be a finite square matrix; its shape is {matrix.shape}.")
    spread = np.sqrt(np.abs(np.diag(matrix)))
    # A covariance computed in float32 is symmetric to about this share of its scale.
    if np.any(np.abs(matrix - matrix.T) > 1e-5 * np.outer(spread, spread)):
        raise InputError("covariance must be symmetric.")
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("covariance must be positive definite.") from None


def per_coordinate(name: str, value: Any, position: PyTree) -> Array:
    """Spread a number, a flat vector or a position-shaped pytree over the flat position."""
    leaves = jax.tree.leaves(position)
    structure: Any = jax.tree.structure(position)
    size = sum(np.size(leaf) for leaf in leaves)
    xp = jnp if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(value)) else np
    try:
        pairs = zip(structure.flatten_up_to(value), leaves, strict=True)
        return xp.concatenate(
            [xp.broadcast_to(xp.asarray(v, float), np.shape(leaf)).ravel() for v, leaf in pairs]
        )
    except (TypeError, ValueError):
        pass
    try:
        return xp.broadcast_to(xp.asarray(value, float), (size,))
    except (TypeError, ValueError):
        hint = " Pass a full matrix as covariance=." if name == "scale" else ""
        raise InputError(
            f"{name} must be a number, a vector of the position's {size} values, or shaped like "
            f"the position; got {value!r}.{hint}"
        ) from None
