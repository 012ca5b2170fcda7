"""A heat-bath sweep over the sites of a graph, vectorised across chains."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.randomness import fold_in
from mcjax.errors import InputError
from mcjax.kernels.base import BareState, Kernel
from mcjax.kernels.contract import direct
from mcjax.models.graphs import Neighbours, breadth_first

#: The most entries in a sweep's table of neighbours: colours x largest class x largest degree.
MAX_TABLE = 2**24
_MOST_UNROLLED = 8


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
        sites = np.zeros((len(classes), width), np.int32)
        slots = np.zeros(len(neighbours), np.int32)
        for colour, members in enumerate(classes):
            sites[colour, : len(members)] = members
            slots[members] = colour * width + np.arange(len(members))
        table, weights = np.zeros(shape, np.int32), np.zeros(shape)
        for site, around in enumerate(neighbours):
            colour, member = divmod(slots[site], width)
            table[colour, : len(around), member] = [slots[other] for other, _ in around]
            weights[colour, : len(around), member] = [weight for _, weight in around]
        return cls(sites, slots, table, weights)

    def kernel(self, redraw: Callable[..., jax.Array], beta: Any) -> Kernel:
        """The sweep, whose fixed order makes it non-reversible.

        ``redraw(beta, sites, weighted sums of their neighbours, uniforms)`` gives the sites' new
        values. Its arrays have sites on the first axis and chains on the last.
        """
        colours, width = self.sites.shape

        @for_one_chain
        def sweep(position: jax.Array, uniforms: jax.Array, beta: jax.Array) -> jax.Array:
            def update(values: jax.Array, row: tuple[Any, ...]) -> tuple[jax.Array, None]:
                first, sites, table, weights, noise = row
                fresh = redraw(beta, sites[:, None], _weighted_sums(values, table, weights), noise)
                return jax.lax.dynamic_update_slice_in_dim(values, fresh, first, 0), None

            values = pick(position, self.sites.ravel())
            rows = (np.arange(colours) * width, self.sites, self.neighbours, self.weights, uniforms)
            if colours > _MOST_UNROLLED:
                return pick(jax.lax.scan(update, values, rows)[0], self.slots)
            for colour in range(colours):
                values, _ = update(values, tuple(part[colour] for part in rows))
            return pick(values, self.slots)

        def init(position: Any) -> BareState:
            if (shape := jnp.shape(position)) != self.slots.shape:
                raise InputError(f"A position has {len(self.slots)} values, not shape {shape}.")
            return BareState(jnp.asarray(position, float))

        def step(key: jax.Array, state: BareState) -> tuple[BareState, None]:
            uniforms = _uniforms(key, colours * width).reshape(colours, width)
            return BareState(sweep(state.position, uniforms, jnp.asarray(beta, float))), None

        return Kernel(init, step, contract=direct(reversible=False))

    def pair_sums(self, position: jax.Array) -> jax.Array:
        """Σ weight · x_u · x_v over the neighbouring pairs of one position."""

        @for_one_chain
        def total(position: jax.Array) -> jax.Array:
            table = self.sites.ravel()[np.hstack(list(self.neighbours))]
            around = _weighted_sums(position, table, np.hstack(list(self.weights)))
            return (around * pick(position, self.sites.ravel())).sum(axis=0) / 2

        return total(jnp.asarray(position, float))


def _weighted_sums(values: jax.Array, table: Any, weights: Any) -> jax.Array:
    if len(table) > _MOST_UNROLLED:
        return (weights[..., None] * pick(values, table)).sum(axis=0)
    return sum(
        (weights[n, :, None] * pick(values, table[n]) for n in range(len(table))), jnp.zeros(())
    )


def for_one_chain(function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Call for one chain a function whose arrays have chains on their last axis.

    `vmap` would put chains first, where looking up a neighbour moves one number and not a vector.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def join_lanes(size: int, mapped: Any, *arrays: jax.Array) -> tuple[jax.Array, bool]:
        pairs = zip(arrays, mapped, strict=True)
        whole = (x if has_axis else jnp.broadcast_to(x, (size, *x.shape)) for x, has_axis in pairs)
        output = batched(*(jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], -1) for x in whole))
        return jnp.moveaxis(output.reshape(*output.shape[:-1], size, -1), -2, 0), True

    return lambda *arrays: batched(*(x[..., None] for x in arrays))[..., 0]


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


def _uniforms(key: jax.Array, count: int) -> jax.Array:
    """An even number of uniforms on (0, 1), two from each run of the cipher."""
    pair = lambda index: tuple(jax.random.key_data(fold_in(key, index)))
    words = jnp.concatenate(jax.vmap(pair)(jnp.arange(count // 2))) >> np.uint32(9)
    return (words.astype(jnp.int32).astype(float) + 0.5) * 2.0**-23
