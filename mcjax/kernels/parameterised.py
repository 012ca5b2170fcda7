"""A kernel whose parameter travels in its state, so that a new value needs no new compilation.

Tuning changes a proposal this way, and a product gives each chain its own factor.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from mcjax.common.arrays import PyTree
from mcjax.common.tracing import Partial
from mcjax.errors import InputError
from mcjax.kernels.base import Kernel, checked_step, initial_state
from mcjax.kernels.foreign import as_kernel

#: parameter -> kernel. The parameter is traced by JAX.
MakeKernel = Callable[[PyTree], Any]


class ParameterisedState(NamedTuple):
    """A kernel's state beside the parameter that made the kernel."""

    parameter: PyTree
    inner: Any

    @property
    def position(self) -> tuple[PyTree, PyTree]:
        """All that is needed to make this state again."""
        return self.parameter, self.inner.position


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Parameterised(Kernel):
    """The kernel that `parameterised` returns. A position is (parameter, inner position)."""

    make: MakeKernel

    def in_support(self, state: ParameterisedState) -> jax.Array:
        """Whether the kernel for this parameter may start in `state`."""
        return _made(self.make, state.parameter).in_support(state.inner)


def parameterised(make: MakeKernel, example: PyTree) -> Parameterised:
    """The kernels ``make(parameter)`` as one. Each must declare what ``make(example)`` does."""
    typical = as_kernel(make(jax.tree.map(jnp.asarray, example)))
    contract = typical.contract._replace(
        logdensity=Partial(_of_inner, (typical.contract.logdensity,)),
        auxiliary=Partial(_of_inner, (typical.contract.auxiliary,)),
        value=_no_value,
    )
    step = Partial(_step, (make,))
    return Parameterised(_Init(make), step, gap=typical.gap, contract=contract, make=make)


@dataclasses.dataclass(frozen=True)
class _Init:
    """A class and not a `Partial`, since its key must be named `rng_key`."""

    make: MakeKernel

    def __call__(self, position: Any, rng_key: jax.Array) -> ParameterisedState:
        parameter, own = position
        inner = initial_state(_made(self.make, parameter), own, rng_key)
        return ParameterisedState(parameter, inner)


def _step(make: MakeKernel, key: jax.Array, state: ParameterisedState) -> tuple[Any, Any]:
    after, info = checked_step(_made(make, state.parameter).step, key, state.inner)
    return state._replace(inner=after), info


def _of_inner(read: Callable[[Any], Any], state: ParameterisedState) -> Any:
    return read(state.inner)


def _no_value(state: ParameterisedState) -> None:
    """A cached value means something else for each parameter, so none is averaged."""


def _made(make: MakeKernel, parameter: PyTree) -> Kernel:
    try:
        return as_kernel(make(parameter))
    except jax.errors.JAXTypeError as error:
        raise InputError(
            "The function that makes the kernel is given a value traced by JAX. Use jax.numpy on "
            "it, and jnp.where in place of `if`."
        ) from error
