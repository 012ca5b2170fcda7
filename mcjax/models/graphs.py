"""What the models on graphs share: lattices, colourings and a vectorised heat-bath sweep."""

import collections
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import checks
from mcjax.errors import InputError
from mcjax.io.edges import MAX_VERTICES, Graph, as_graph
from mcjax.kernels.base import Kernel
from mcjax.products.factors import Plain
from mcjax.randomness import fold_in

#: The most entries in a sweep's table of neighbours: colours x largest class x largest degree.
MAX_TABLE = 2**24
#: An exact sum holds 2 to the power of this many numbers at most.
MAX_FRONTIER = 22
_MOST_UNROLLED = 5

#: For each site, its neighbours and the weights on them.
Neighbours = list[list[tuple[int, float]]]


def lattice(rows: int, columns: int, *, periodic: bool = False) -> Graph:
    """The square lattice. A periodic one wraps around along each side longer than 2."""
    rows = checks.count("rows", rows, most=MAX_VERTICES)
    columns = checks.count("columns", columns, most=MAX_VERTICES // rows)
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


def colour_classes(neighbours: Neighbours) -> list[list[int]]:
    """Split the sites into classes with no edge inside. A bipartite graph gets two."""
    colours: dict[int, int] = {}
    classes: list[list[int]] = []
    for site in breadth_first(neighbours):
        taken = {colours.get(other) for other, _ in neighbours[site]}
        colours[site] = next(colour for colour in itertools.count() if colour not in taken)
        if colours[site] == len(classes):
            classes.append([])
        classes[colours[site]].append(site)
    return [sorted(members) for members in classes]


class Sweep(NamedTuple):
    """Updates every site once, a whole colour class at a time. Classes are padded to one size."""

    #: The site in each slot, [colour, member], and each site's slot.
    sites: np.ndarray
    slots: np.ndarray
    #: The slots of each slot's neighbours and their weights, [colour, neighbour, member].
    neighbours: np.ndarray
    weights: np.ndarray

    @classmethod
    def over(cls, neighbours: Neighbours) -> "Sweep":
        """Colour the sites and tabulate their neighbours."""
        classes = colour_classes(neighbours)
        width = -(-max(map(len, classes)) // 2) * 2
        shape = (len(classes), max(1, *map(len, neighbours)), width)
        require_table(np.prod(shape))
        sites, slots = (
            np.zeros((len(classes), width), np.int32),
            np.zeros(len(neighbours), np.int32),
        )
        for colour, members in enumerate(classes):
            sites[colour, : len(members)] = members
            slots[members] = colour * width + np.arange(len(members))
        table, weights = np.zeros(shape, np.int32), np.zeros(shape)
        for site, around in enumerate(neighbours):
            colour, member = divmod(slots[site], width)
            table[colour, : len(around), member] = [slots[other] for other, _ in around]
            weights[colour, : len(around), member] = [weight for _, weight in around]
        return cls(sites, slots, table, weights)

    def kernel(self, redraw: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]) -> Kernel:
        """The sweep by ``redraw(sites, weighted sums of their neighbours, uniforms) -> values``.

        A fixed order makes it non-reversible.
        """
        colours, width = self.sites.shape

        def init(position: Any) -> Plain:
            if jnp.shape(position) != self.slots.shape:
                raise InputError(
                    f"A position has {len(self.slots)} values, not {jnp.shape(position)}."
                )
            return Plain(jnp.asarray(position, float))

        def step(key: jax.Array, state: Plain) -> tuple[Plain, None]:
            def update(values: jax.Array, row: tuple[jax.Array, ...]) -> tuple[jax.Array, None]:
                colour, sites, table, weights = row
                sums = (weights * pick(values, table)).sum(axis=0)
                fresh = redraw(sites, sums, _uniforms(key, colour * width, width))
                return jax.lax.dynamic_update_slice(values, fresh, (colour * width,)), None

            values = pick(state.position, self.sites.ravel())
            rows = (np.arange(colours, dtype=np.int32), self.sites, self.neighbours, self.weights)
            if colours <= _MOST_UNROLLED:
                for row in zip(*rows, strict=True):
                    values, _ = update(values, row)
            else:
                values, _ = jax.lax.scan(update, values, rows)
            return Plain(pick(values, self.slots)), None

        return Kernel(init, step)


def require_table(entries: Any) -> None:
    """Refuse a graph whose table of neighbours would be huge."""
    if entries > MAX_TABLE:
        raise InputError(
            f"This graph's table of neighbours would have {entries:,} entries, above the limit of "
            f"{MAX_TABLE:,}. It is too dense, or some vertex has too many edges."
        )


def pick(values: Any, indices: Any) -> jax.Array:
    """Index a vector with indices that are known to be in range."""
    return (
        jnp.asarray(values).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)
    )


def _uniforms(key: jax.Array, first: Any, count: int) -> jax.Array:
    """An even number of uniforms on (0, 1), two from each run of the cipher."""
    keys = jax.vmap(lambda index: fold_in(key, index))(first + jnp.arange(count // 2))
    words = jax.random.key_data(keys).ravel() >> np.uint32(9)
    return (words.astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def eliminate(
    graph: Graph,
    enter: np.ndarray,
    join: Callable[[np.ndarray, float], np.ndarray],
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
    table, open_sites, waiting = np.zeros(()), [], list(map(len, neighbours))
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
