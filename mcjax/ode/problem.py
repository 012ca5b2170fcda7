"""What a solver is told about a system."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.ode.table import Table

#: What to make of the saved states.
Finish = Callable[[PyTree], PyTree]


class OdeProblem(NamedTuple):
    """A `System` after its arguments were checked, in the form that the solvers take."""

    #: (t, y, parameters, u) -> dy/dt.
    rate: Callable[[Array, PyTree, PyTree, Array], PyTree]
    t0: float
    times: np.ndarray
    inputs: Table
    #: The times inside the span at which the input has a corner.
    corners: np.ndarray


def voided(ys: PyTree, ok: Array = True, *, lanes: bool = False) -> PyTree:
    """The saved states, all NaN unless `ok` and finite. `lanes`: chains are on the last axis.

    A value that has left the finite numbers never comes back, so the last state tells.
    """
    for leaf in jax.tree.leaves(ys):
        ok &= jnp.isfinite(leaf[-1]).all(axis=tuple(range(leaf.ndim - 1 - lanes)))
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, jnp.nan), ys)
