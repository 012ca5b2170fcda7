"""The same replications as `compiled`, one at a time, for samplers written in plain NumPy."""

import copy
from typing import Any

import jax
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.testing.batches import Replications, Source, States, join_batches, summarise
from mcjax.testing.rounding import resolution_of
from mcjax.testing.statistics import layout_for
from mcjax.testing.subject import Design, Subject, as_arrays, require_same_shape

#: Replications that are held as Python objects at once. A limit on memory.
_BATCH = 1024


def stacked(name: str, trees: list[PyTree], model: PyTree) -> PyTree:
    """Stack pytrees on a new last axis, after checking that each is shaped like `model`."""
    structure: Any = jax.tree.structure(model)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(model)]
    rows = []
    for tree in trees:
        leaves, found = jax.tree.flatten(tree)
        if found != structure or [np.shape(leaf) for leaf in leaves] != shapes:
            require_same_shape(name, model, tree)
        rows.append(leaves)
    columns = [np.stack(column, axis=-1) for column in zip(*rows, strict=True)]
    return as_arrays(name, structure.unflatten(columns), np)


def _direct(subject: Subject, rng: np.random.Generator) -> tuple[PyTree, PyTree]:
    theta = subject.prior(rng)
    return theta, subject.simulate(rng, theta)


def _move(subject: Subject, design: Design, rng: np.random.Generator, state: Any) -> Any:
    # NumPy samplers often update theta in place.
    theta, y = copy.deepcopy(state[0]), state[1]
    if not design.joint:
        return subject.advance(rng, theta, y, design.steps), y
    for _ in range(design.steps):
        fresh = design.length is None or rng.random() < design.joint
        if fresh:
            y = copy.deepcopy(subject.simulate(rng, theta))
        if design.length is None or not fresh:
            theta = subject.advance(rng, theta, y, 1)
    return theta, y


def _replicate(subject: Subject, design: Design, rng: np.random.Generator) -> list[Any]:
    """The starting state, and then the state at each position."""
    start = _direct(subject, rng)
    if design.length is None:
        return [start, _move(subject, design, rng, start), _direct(subject, rng)]
    path, backwards = [start, start], rng.integers(design.length)
    for index in range(design.length - 1):
        path.append(_move(subject, design, rng, start if index == backwards else path[-1]))
    return path


def looped_source(subject: Subject, design: Design, tolerance: float) -> Source:
    """Replications from a Python loop."""
    rng = np.random.default_rng(0)
    state = _direct(subject, rng)
    theta, y = as_arrays("prior", state[0], np), as_arrays("simulate", state[1], np)
    require_same_shape("step", theta, subject.advance(rng, copy.deepcopy(state[0]), state[1], 1))
    models = [
        (name, as_arrays(f"the statistic {name!r}", function(*state), np))
        for name, function in subject.statistics
    ]
    layout = layout_for(theta, y, models, subject.defaults)
    resolution = resolution_of(theta, np.float64, tolerance)

    def by_position(name: str, positions: list[list[PyTree]], model: PyTree) -> PyTree:
        parts = (stacked(name, trees, model) for trees in positions)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *parts)

    def own(thetas: PyTree, ys: PyTree) -> list[Any]:
        if not models:
            return []
        leaves = jax.tree.leaves((thetas, ys))
        structure: Any = jax.tree.structure((thetas, ys))
        states = [
            [structure.unflatten(one) for one in zip(*position, strict=True)]
            for position in zip(*(np.moveaxis(leaf, -1, 1) for leaf in leaves), strict=True)
        ]
        return [
            by_position(f"the statistic {name!r}", [[f(*s) for s in row] for row in states], model)
            for (name, f), (_, model) in zip(subject.statistics, models, strict=True)
        ]

    def batch(rng: np.random.Generator, count: int) -> Replications:
        starts, *rest = zip(*(_replicate(subject, design, rng) for _ in range(count)), strict=True)
        start = by_position("prior", [[state[0] for state in starts]], theta)
        thetas = by_position("step", [[state[0] for state in row] for row in rest], theta)
        ys = by_position("simulate", [[state[1] for state in row] for row in rest], y)
        states = States(thetas, ys, start, rng.random(count))
        with np.errstate(invalid="ignore", over="ignore"):
            return summarise(states, own, layout, resolution, ranked=design.length is not None)

    def draw(rng: np.random.Generator, count: int) -> Replications:
        sizes = (min(_BATCH, count - first) for first in range(0, count, _BATCH))
        return join_batches([batch(rng, size) for size in sizes], count, layout)

    return Source(layout, resolution, draw)
