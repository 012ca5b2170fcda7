"""Running a group of factors as one batch of chains."""

from collections.abc import Callable
from typing import Any

import jax

from mcjax.common.arrays import PyTree
from mcjax.common.tracing import Partial, scalar
from mcjax.engine import Batch, take
from mcjax.kernels.parameterised import ParameterisedState
from mcjax.products.factors import Group


def f_of(f: Callable[[PyTree, Any], Any], state: ParameterisedState) -> jax.Array:
    """A group's f at a state."""
    return scalar("f", f(state.parameter, state.inner))


def batch_for(group: Group, positions: PyTree, count: int, progress: bool | None) -> Batch:
    """Chains for a group whose first factor can start at the first of these positions."""
    example, witness = take((group.parameters, positions), 0), Partial(f_of, (group.f,))
    return Batch(group.kernel, example, count, progress=progress, witness=witness)
