"""The numbers of a draw in which slowness is looked for, as one vector, and their names."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checks import Caller, Labels
from mcjax.engine import Chains, Draw
from mcjax.kernels.contract import Contract

#: Of a larger position, a pilot keeps this many coordinates, evenly spaced, and screens the rest.
#: It is twice the number that `spectral_gap` combines.
MOST_KEPT = 256
#: In a snapshot of a larger position, neighbouring coordinates are added up, to leave this many.
#: It is a limit on memory.
_MOST_IN_SNAPSHOT = 4096
#: What a warning calls the features that are no part of the position.
_DENSITY, _OWN_STATE = "the log density", "the sampler's own state"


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

    def __init__(self, chains: Chains, caller: Caller) -> None:
        contract, state = chains.kernel.contract, chains.compiler.state_type
        self._position, self._quantity = state.position, caller.quantity
        self._variables = caller.variables or self._by_structure
        self._size = _size(state.position)
        self.densities = _size(jax.eval_shape(contract.logdensity, state))
        self._others = _size(jax.eval_shape(contract.auxiliary, state))
        #: The coordinates that `features_of` has. f comes right after them.
        self.kept = range(self._size)[:: _spacing(self._size)]
        self.leaves_some_out = max(self._size, self._others) > MOST_KEPT

    def _by_structure(self, index: int, value: float) -> tuple[str, float]:
        """A coordinate's name, such as "x[3]" or "theta[0,1]", and its value as it is."""
        for path, leaf in jax.tree.leaves_with_path(self._position):
            if index < leaf.size:
                name = jax.tree_util.keystr(path, simple=True, separator=".")
                name = f"x[{name}]" if name[:1].isdigit() else name or "x"
                place = ",".join(map(str, np.unravel_index(index, leaf.shape)))
                return f"{name}[{place}]" if place else name, value
            index -= leaf.size
        raise IndexError(index)

    def pilot_labels(self, chosen: tuple[int, ...] = ()) -> Labels:
        """The labels of `features_and`."""
        others = len(range(self._others)[:: _spacing(self._others)])
        rest = [self._quantity, *[_DENSITY] * self.densities, *[_OWN_STATE] * others]
        added = (index if index < self._size else _OWN_STATE for index in chosen)
        return Labels([*self.kept, *rest, *added], self._variables)

    def snapshot_labels(self) -> Labels:
        """The labels of `snapshot_of`, and then of the averaged quantity."""
        block = math.ceil(self._size / _MOST_IN_SNAPSHOT)
        sums: Any = range(0, self._size, block)
        if block > 1:
            sums = (f"{self._by_structure(first, 0)[0]} and its neighbours" for first in sums)
        return Labels([*sums, *[_DENSITY] * self.densities, self._quantity], self._variables)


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
