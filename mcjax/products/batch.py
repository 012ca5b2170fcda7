"""Chains that each carry their own factor's parameter, so that one program runs them all."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.engine.chains import Chains
from mcjax.engine.starts import per_chain, repeated
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel, as_kernel, initial_state
from mcjax.kernels.unadjusted import is_unadjusted
from mcjax.products.factors import Group, Partial, take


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


def batch_for(group: Group, positions: PyTree, count: int, progress: bool | None) -> Chains:
    """Chains for a group whose first factor can start at the first of these positions.

    `assign` then gives each chain its own factor and start, with no new tracing.
    """
    parameter, position = take((group.parameters, positions), 0)
    sample = as_kernel(group.kernel(jax.tree.map(jnp.asarray, parameter)))
    kernel = _TaggedKernel(
        _Init(group.kernel),
        Partial(_step, (group.kernel,)),
        reversible=sample.reversible,
        exact=sample.exact and not is_unadjusted(sample.step),
        gap=sample.gap,
        make=group.kernel,
    )
    start, witness = per_chain(repeated((parameter, position), count)), Partial(f_of, (group.f,))
    return Chains(jax.random.key(0), kernel, start, None, count, progress=progress, witness=witness)


def assign(batch: Chains, key: jax.Array, parameters: PyTree, positions: PyTree) -> None:
    """Give the chains new parameters, positions and random streams."""
    cast = lambda like, leaf: np.asarray(leaf, like.dtype)
    types = batch.compiler.state_type.position
    batch.restart(key, jax.tree.map(cast, types, (parameters, positions)))


def own_positions(batch: Chains) -> PyTree:
    """The chains' positions without their parameters."""
    return batch.positions()[1]
