"""What the models on graphs share: lattices, and exact sums by a transfer matrix."""

import collections
from collections.abc import Callable, Iterator

import numpy as np

from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.io.edges import MAX_VERTICES, Graph, as_graph

#: An exact sum holds 2 to the power of this many numbers at most.
MAX_FRONTIER = 22

#: For each site, its neighbours and the weights on them.
Neighbours = list[list[tuple[int, float]]]


def lattice(rows: int, columns: int, *, periodic: bool = False) -> Graph:
    """The square lattice.

    Args:
        rows, columns: Its sides, in vertices.
        periodic: Wrap around along each side that is longer than 2.

    Returns:
        A `Graph` with weights of 1, whose vertices are numbered row by row from 0.
    """
    rows = validate.count("rows", rows, most=MAX_VERTICES)
    columns = validate.count("columns", columns, most=MAX_VERTICES // rows)
    grid = np.arange(rows * columns).reshape(rows, columns)
    pairs = [(lines[:-1], lines[1:]) for lines in (grid, grid.T)]
    pairs += [(lines[-1], lines[0]) for lines in (grid, grid.T) if periodic and len(lines) > 2]
    return as_graph(np.concatenate([np.stack([a.ravel(), b.ravel()], axis=1) for a, b in pairs]))


def neighbours_in(graph: Graph) -> Neighbours:
    """Each vertex's neighbours, with the weights of the edges to them."""
    found: Neighbours = [[] for _ in range(graph.vertices)]
    for (u, v), weight in zip(graph.edges.tolist(), graph.weights.tolist(), strict=True):
        found[u].append((v, weight))
        found[v].append((u, weight))
    return found


def breadth_first(neighbours: Neighbours) -> Iterator[int]:
    """Every site, one component after another."""
    seen = [False] * len(neighbours)
    for root in range(len(neighbours)):
        queue = collections.deque([root])
        while queue:
            if not seen[site := queue.popleft()]:
                seen[site] = True
                queue.extend(other for other, _ in neighbours[site])
                yield site


def eliminate(
    graph: Graph, enter: np.ndarray, join: Callable[[np.ndarray, float], np.ndarray]
) -> float:
    """An exact log partition function, by a transfer matrix that adds one vertex at a time.

    The table holds log weights, with an axis of length 2 for each vertex that still has edges to
    come. `enter` is a new vertex's pair of log weights, and `join` applies an edge of some weight
    to the table's first two axes.
    """
    neighbours = neighbours_in(graph)
    orders = [list(range(graph.vertices)), list(breadth_first(neighbours))]
    order = min(orders, key=lambda order: _frontier(neighbours, order))
    if (width := _frontier(neighbours, order)) > MAX_FRONTIER or graph.vertices << width > 2**32:
        raise InputError(
            f"The graph is too large for an exact sum, which would hold {width} vertices at once."
        )
    table, open_sites, waiting = np.zeros(()), list[int](), list(map(len, neighbours))
    for site in order:
        table = np.add.outer(enter, table)
        open_sites.insert(0, site)
        for other, weight in neighbours[site]:
            if other in open_sites:
                axis = open_sites.index(other)
                table = join(table.swapaxes(1, axis), weight).swapaxes(1, axis)
                waiting[site] -= 1
                waiting[other] -= 1
        for done in [other for other in open_sites if not waiting[other]]:
            table = np.logaddexp(*np.moveaxis(table, open_sites.index(done), 0))
            open_sites.remove(done)
    return float(table)


def _frontier(neighbours: Neighbours, order: list[int]) -> int:
    place = np.argsort(order)
    changes = np.zeros(len(order) + 1, int)
    for site, around in enumerate(neighbours):
        changes[place[site]] += 1
        changes[max([place[site], *(place[other] for other, _ in around)]) + 1] -= 1
    return int(np.cumsum(changes).max())
