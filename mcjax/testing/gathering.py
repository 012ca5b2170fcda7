"""From replications of a sampler to one stage's p-values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax.common import memory, validate
from mcjax.engine import MAX_STEPS
from mcjax.errors import InputError
from mcjax.testing import p_values, views
from mcjax.testing.batches import Replications, Source
from mcjax.testing.compiled import compiled_source
from mcjax.testing.looped import looped_source
from mcjax.testing.report import Movement, StageResult
from mcjax.testing.rounding import Resolution
from mcjax.testing.subject import Design, Subject

#: The most states in a path of the rank test. A limit on cost: merging ties compares every pair.
MAX_LENGTH = 100
#: Stages that need less memory than this are not checked against the machine's.
_SMALL_BYTES = 10**8

Gather = Callable[[np.random.Generator, int], StageResult]


def two_sample_design(steps: Any, joint: Any) -> Design:
    """The checked design of Algorithm 1."""
    if not isinstance(joint, bool):
        raise InputError(f"joint must be True or False, not {joint!r}.")
    return Design(None, validate.count("steps", steps, most=MAX_STEPS // 2), float(joint))


def rank_design(length: Any, thin: Any, joint: Any) -> Design:
    """The checked design of Algorithm 2."""
    return Design(
        validate.count("length", length, least=2, most=MAX_LENGTH),
        validate.count("thin", thin, most=MAX_STEPS),
        joint / 2 if isinstance(joint, bool) else validate.probability("joint", joint),
    )


def rank_counts(ranks: np.ndarray, length: int) -> np.ndarray:
    """How often each rank occurs in each row of [row, replication]."""
    offsets = length * np.arange(len(ranks))[:, None]
    return np.bincount((ranks + offsets).ravel(), minlength=length * len(ranks)).reshape(-1, length)


def exact_p_values(
    source: Source, design: Design, observed: np.ndarray, size: int, rng: np.random.Generator
) -> np.ndarray:
    """[statistic, repetition], from a batch's observations taken `size` replications at a time."""
    if design.length is None:
        fitted, direct = observed.reshape(2, -1, size)
        found = p_values.two_sample(fitted, direct, source.resolution, rng)
    else:
        counts = rank_counts(observed.reshape(-1, size), design.length)
        found = p_values.multinomial(counts, np.full(design.length, 1 / design.length), rng)
    return found.reshape(len(source.layout.names), -1)


def gatherer(subject: Subject, design: Design, replications: int, tolerance: Any) -> Gather:
    """The function that runs one stage of the two-sample test or the rank test."""
    if (tolerance := validate.number("tolerance", tolerance)) < 0:
        raise InputError(f"tolerance must be at least 0, not {tolerance:g}.")
    if subject.numpy:
        source = looped_source(subject, design, tolerance)
    else:
        source = compiled_source(subject, design, replications, tolerance)
    names = source.layout.names

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        if (needed := 32 * size * len(names)) > _SMALL_BYTES:
            memory.require("Use fewer replications or fewer statistics.", on_the_host=needed)
        batch = source.draw(rng, size)

        def view(index: int) -> Any:
            if design.length is None:
                return views.Samples(*batch.observed[:, index].copy())
            return views.Ranks(np.bincount(batch.observed[index], minlength=design.length))

        found = exact_p_values(source, design, batch.observed, size, rng)[:, 0]
        return StageResult(names, found, view, _movement(batch, source))

    return gather


def both(two_sample: Gather, rank: Gather) -> Gather:
    """One stage of each test, as a single family of p-values."""

    def gather(rng: np.random.Generator, size: int) -> StageResult:
        first, second = two_sample(rng, size), rank(rng, size)
        count = len(first.names)
        return StageResult(
            [*first.names, *(f"rank of {name}" for name in second.names)],
            np.concatenate([first.p_values, second.p_values]),
            lambda index: first.view(index) if index < count else second.view(index - count),
            first.movement,
        )

    return gather


def _movement(batch: Replications, source: Source) -> Movement:
    ordered, watched = np.sort(batch.origin), batch.origin.shape[1]
    low, high = ordered[:, watched // 10], ordered[:, -1 - watched // 10]
    usual = np.maximum(abs(low), abs(high))[:, None]
    moved = batch.distance > Resolution(source.resolution.relative).margin(batch.origin, usual)
    counts = moved.sum(axis=1)
    moves = np.sort(np.where(moved, batch.distance, np.inf))
    with np.errstate(divide="ignore", invalid="ignore"):
        reach = moves[np.arange(len(moves)), counts // 2] / (high - low)
    return Movement(
        float(moved.any(axis=0).mean()),
        float(np.fmax.reduce(reach[counts > 0], initial=0)),
        tuple(name for name, n in zip(source.layout.coordinates, counts, strict=True) if not n),
    )
