"""From the states of many replications to what a test looks at. For JAX and NumPy alike."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.errors import InputError
from mcjax.testing.rounding import Resolution, merge_ties, namespace
from mcjax.testing.statistics import StatisticLayout, entries

#: The replications of a batch from which the sampler's movement is judged. A share near the warning
#: level of 10% then has a standard error of √(0.1 × 0.9 / 256) = 2%.
WATCHED = 256


class States(NamedTuple):
    """The recorded states. Every leaf has replications on its last axis.

    In the two-sample test the positions are the fitted state and a direct draw. In the rank test
    they are the starting state and then the rest of the path, whose order does not matter.
    """

    #: [position, ..., replication].
    thetas: PyTree
    ys: PyTree
    #: Where the sampler began, [1, ..., replication].
    start: PyTree
    #: Uniform numbers that break ties.
    luck: Array


class Replications(NamedTuple):
    """What is kept of some replications."""

    #: Statistics [2, statistic, replication], or ranks from 0 [statistic, replication].
    observed: Array
    #: Which statistics, and which coordinates, were ever NaN.
    undefined: Array
    lost: Array
    #: Where each coordinate began, and how far from there it was seen, [coordinate, watched].
    origin: Array
    distance: Array


class Source(NamedTuple):
    """A sampler under test, ready to produce batches of replications."""

    layout: StatisticLayout
    resolution: Resolution
    #: (generator, count) -> that many independent replications.
    draw: Callable[[np.random.Generator, int], Replications]


def summarise(
    states: States,
    own: Callable[[PyTree, PyTree], list[Array]],
    layout: StatisticLayout,
    resolution: Resolution,
    *,
    ranked: bool,
) -> Replications:
    """Compute the statistics, with the caller's from ``own(thetas, ys)``, and rank them."""
    thetas, xp = states.thetas, namespace(states.luck)
    if ranked:
        plain = Resolution(resolution.relative)
        merge = lambda x: merge_ties(x, plain) if jnp.issubdtype(x.dtype, jnp.floating) else x
        thetas = jax.tree.map(merge, thetas)
    observed = layout.values(thetas, states.ys, own(thetas, states.ys))
    undefined = xp.isnan(observed).any(axis=(0, 2))
    if ranked:
        paths = merge_ties(observed, resolution)
        below, ties = (sum(test(x, paths[0]) * 1 for x in paths) for test in (xp.less, xp.equal))
        observed = below + xp.minimum((states.luck * ties).astype(int), ties - 1)
    positions, origin = entries(states.thetas), entries(states.start)[0, :, :WATCHED]
    visited = positions[slice(None) if ranked else slice(1), :, :WATCHED]
    lost = xp.isnan(positions).any(axis=(0, 2))
    return Replications(observed, undefined, lost, origin, abs(visited - origin).max(axis=0))


def join_batches(batches: list[Replications], count: int, layout: StatisticLayout) -> Replications:
    """The first `count` replications of several batches, on the host. A NaN is an error."""
    whole = Replications(
        *([np.asarray(part) for part in parts] for parts in zip(*batches, strict=True))
    )
    lost, undefined = np.any(whole.lost, axis=0), np.any(whole.undefined, axis=0)
    if lost.any():
        raise InputError(
            f"{layout.coordinates[lost.argmax()]} is NaN in a state that the prior or the step "
            "returned, so its statistics are NaN. A proposal whose density is NaN must be rejected."
        )
    if undefined.any():
        raise InputError(
            f"The statistic {layout.names[undefined.argmax()]!r} is NaN at some states. It must "
            "be a number wherever the prior, the simulated data and the sampler can go."
        )
    observed = np.concatenate(whole.observed, axis=-1)[..., :count]
    return Replications(observed, undefined, lost, whole.origin[0], whole.distance[0])
