"""The test statistics: what they are called, and their values on a batch of states."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.errors import InputError
from mcjax.testing.rounding import namespace

#: A limit on cost, and on the power that Bonferroni's correction takes.
MAX_STATISTICS = 5000
#: The most products of two parameters, and the most of a parameter and a datum. It is a convention,
#: which covers every pair of up to 11 parameters.
_MOST_PRODUCTS = 64

Statistic = Callable[[PyTree, PyTree], Any]
Named = tuple[tuple[str, Statistic], ...]


def named_statistics(statistics: Any, **standard: Any) -> Named:
    """The caller's statistics, and those of the `standard` ones that were given."""
    if not isinstance(statistics, Mapping | None):
        raise InputError(
            'statistics must be a dict from names to functions, such as {"sum": lambda theta, y: '
            f"theta.sum()}}, not a {type(statistics).__name__}."
        )
    given = [(name, function) for name, function in standard.items() if function is not None]
    given += [(str(name), function) for name, function in (statistics or {}).items()]
    for name, function in given:
        if not callable(function):
            raise InputError(f"The statistic {name!r} must be a function, not {function!r}.")
    return tuple(given)


def entry_names(name: str, tree: PyTree, most: int | None = None) -> list[str]:
    """A name for each number in a pytree, such as ``theta['beta'][2]``, in flattened order."""
    names = (
        name + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in np.ndindex(*leaf.shape)
    )
    return list(itertools.islice(names, most))


def entry_count(tree: PyTree) -> int:
    """How many numbers a pytree holds."""
    return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(tree))


def entries(tree: PyTree) -> Array:
    """Floats [position, entry, replication] from leaves [position, ..., replication]."""
    flat = [leaf.reshape(len(leaf), -1, leaf.shape[-1]) for leaf in jax.tree.leaves(tree)]
    return namespace(flat[0]).concatenate([leaf.astype(float) for leaf in flat], axis=1)


class StatisticLayout(NamedTuple):
    """Every statistic of a test, one number each. The caller's come first."""

    names: tuple[str, ...]
    coordinates: tuple[str, ...]
    defaults: bool
    #: The indices, [2, product], of the factors in each kind of product.
    pairs: np.ndarray
    data_pairs: np.ndarray

    def values(self, thetas: PyTree, ys: PyTree, own: list[Array]) -> Array:
        """[position, statistic, replication], from states and the caller's statistics on them."""
        blocks = [entries(own)] if own else []
        if self.defaults:
            x = entries(thetas)
            blocks += [x, x * x, x[:, self.pairs[0]] * x[:, self.pairs[1]]]
            if self.data_pairs.size:
                blocks.append(x[:, self.data_pairs[0]] * entries(ys)[:, self.data_pairs[1]])
        return namespace(blocks[0]).concatenate(blocks, axis=1)


def layout_for(
    theta: PyTree, y: PyTree, own: list[tuple[str, Any]], defaults: bool
) -> StatisticLayout:
    """Lay out the statistics, given the shapes of one state and of the caller's statistics."""
    size = entry_count(theta)
    total = entry_count([value for _, value in own]) + 2 * size * defaults
    if total > MAX_STATISTICS:
        raise InputError(
            f"There would be over {total:,} statistics, and the limit is {MAX_STATISTICS:,}. Test "
            "a smaller model, or give your own statistics with default_statistics=False."
        )
    if not total or not size:
        raise InputError("There is nothing to test: theta is empty, or there are no statistics.")
    names = [entry for name, value in own for entry in entry_names(name, value)]
    x = entry_names("theta", theta)
    pairs = list(itertools.islice(_near_pairs(size), _MOST_PRODUCTS))
    data_pairs = list(itertools.islice(_cross_pairs(size, entry_count(y)), _MOST_PRODUCTS))
    if defaults:
        data = entry_names("y", y, size + _MOST_PRODUCTS)
        names += [*x, *(f"{name}**2" for name in x)]
        names += [f"{x[i]} * {x[j]}" for i, j in pairs]
        names += [f"{x[i]} * {data[j]}" for i, j in data_pairs]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two statistics are named {twice!r}. Rename yours.")
    indices = (np.array(chosen, int).reshape(-1, 2).T for chosen in (pairs, data_pairs))
    return StatisticLayout(tuple(names), tuple(x), defaults, *indices)


def _near_pairs(size: int) -> Iterator[tuple[int, int]]:
    """Every pair of coordinates, neighbours first."""
    return ((i, i + apart) for apart in range(1, size) for i in range(size - apart))


def _cross_pairs(size: int, data: int) -> Iterator[tuple[int, int]]:
    """Every coordinate with every datum, those of equal index first."""
    return ((i, (i + apart) % data) for apart in range(data) for i in range(size))
