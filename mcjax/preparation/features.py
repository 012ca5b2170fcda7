"""The numbers of a draw in which slowness is looked for, as one vector, and their names."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.engine.chains import Chains
from mcjax.engine.reducers import Draw
from mcjax.kernels.contract import Contract

#: Of a larger position, a pilot keeps this many coordinates, evenly spaced, and screens the rest.
#: It is twice the number that `spectral_gap` combines.
MOST_KEPT = 256
#: In a snapshot of a larger position, neighbouring coordinates are added up, to leave this many.
#: It is a limit on memory.
_MOST_IN_SNAPSHOT = 4096
#: The names of the features that are no part of the position.
NOT_PARAMETERS = _F, _DENSITY, _OWN_STATE = ("f", "the log density", "the kernel's own state")

#: A column's number -> what a warning calls it.
Names = Callable[[int], str]


def coordinates_of(draw: Draw) -> jax.Array:
    """The position alone."""
    return _spaced(draw.position)


def features_of(contract: Contract, draw: Draw) -> jax.Array:
    """The position, f, the log density, and what else the kernel says may be slow."""
    scalars, rest = (draw.value, contract.logdensity(draw.state)), contract.auxiliary(draw.state)
    return jnp.concatenate([coordinates_of(draw), _spaced(scalars), _spaced(rest)])


def every_coordinate(contract: Contract, state: Any) -> jax.Array:
    """The whole position, and then all else that the kernel says may be slow."""
    return every_number((state.position, contract.auxiliary(state)))


def features_and(contract: Contract, chosen: tuple[int, ...], draw: Draw) -> jax.Array:
    """`features_of`, and the `chosen` entries of `every_coordinate`."""
    extra = every_coordinate(contract, draw.state)[np.array(chosen)]
    return jnp.concatenate([features_of(contract, draw), extra])


def state_features(draw: Draw) -> jax.Array:
    """Every number in the kernel's state, and f. No integer or coordinate is left out."""
    leaves = jax.tree.leaves((draw.state, draw.value))
    return every_number(
        [x for x in leaves if not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)]
    )


def snapshot_of(contract: Contract, state: Any) -> jax.Array:
    """The position and the log density."""
    flat = every_number(state.position)
    block = math.ceil(flat.size / _MOST_IN_SNAPSHOT)
    sums = jnp.pad(flat, (0, -flat.size % block)).reshape(-1, block).sum(axis=1)
    return jnp.concatenate([sums, every_number(contract.logdensity(state))])


class Columns:
    """Where each number is in the vectors above, for these chains."""

    def __init__(self, chains: Chains) -> None:
        contract, state = chains.kernel.contract, chains.compiler.state_type
        self._position, self._names = state.position, contract.names or ()
        self._size = _size(state.position)
        self.densities = _size(jax.eval_shape(contract.logdensity, state))
        self._others = _size(jax.eval_shape(contract.auxiliary, state))
        #: The coordinates that `features_of` has. f comes right after them.
        self.kept = range(self._size)[:: _spacing(self._size)]
        self.leaves_some_out = max(self._size, self._others) > MOST_KEPT

    def coordinate_name(self, index: int) -> str:
        """The name of an entry of `every_coordinate`, such as "x[3]" or "theta[0,1]"."""
        if index < len(self._names):
            return self._names[index]
        for path, leaf in jax.tree.leaves_with_path(self._position):
            if index < leaf.size:
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                name = f"x[{name}]" if name[:1].isdigit() else name or "x"
                place = ",".join(map(str, np.unravel_index(index, leaf.shape)))
                return f"{name}[{place}]" if place else name
            index -= leaf.size
        return _OWN_STATE

    def pilot_names(self, chosen: tuple[int, ...]) -> Names:
        """The names of the entries of `features_and`."""
        others = len(range(self._others)[:: _spacing(self._others)])
        rest = [_F, *[_DENSITY] * self.densities, *[_OWN_STATE] * others]
        entries: list[Any] = [*self.kept, *rest, *chosen]
        return lambda j: x if isinstance(x := entries[j], str) else self.coordinate_name(x)

    def snapshot_name(self, column: int) -> str:
        """The name of an entry of `snapshot_of`. The one after its last is f."""
        block = math.ceil(self._size / _MOST_IN_SNAPSHOT)
        sums = math.ceil(self._size / block)
        if column >= sums:
            return _DENSITY if column < sums + self.densities else _F
        return self.coordinate_name(column * block) + " and its neighbours" * (block > 1)


def _size(tree: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def every_number(tree: Any) -> jax.Array:
    """All the numbers in a tree, as one vector of floats."""
    parts = (jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree))
    return jnp.concatenate([jnp.zeros(0), *parts])


def _spacing(size: int) -> int:
    return max(1, math.ceil(size / MOST_KEPT))


def _spaced(tree: Any) -> jax.Array:
    flat = every_number(tree)
    return flat[:: _spacing(flat.size)]
