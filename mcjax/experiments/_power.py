"""What the reproductions of Gandy and Scott's tables share: rejection rates, and comparing them."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from pydantic import AfterValidator, Field
from scipy import stats

from mcjax.engine import journal, progress_bar
from mcjax.experiments._config import Count
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.models import gibbs
from mcjax.results.plot_sampler_tests import agreement_figure
from mcjax.testing.compiled import compiled_source
from mcjax.testing.gathering import exact_p_values
from mcjax.testing.sequential import Schedule, rejections
from mcjax.testing.subject import Design, subject_of

Repetitions = Annotated[Count, Field(le=10**6)]

#: The paper's settings for its section 4.
LEVEL = 0.01
SEQUENTIAL = Schedule(error=LEVEL, stages=3, growth=2)
SINGLE = Schedule(error=LEVEL, stages=1)
#: The replications in one compiled call, and the most that are held at once.
_BATCH, _HELD = 2000, 200_000

STATISTICS = {
    "θ1": jax.jit(lambda theta, y: theta[0]),
    "θ1²": jax.jit(lambda theta, y: theta[0] ** 2),
    "θ1θ2": jax.jit(lambda theta, y: theta[0] * theta[1]),
    "π(θ)": jax.jit(lambda theta, y: jnp.exp(gibbs.log_prior(theta))),
    "p(y|θ)": jax.jit(lambda theta, y: jnp.exp(gibbs.log_likelihood(theta, y))),
}


def some_of(known: Collection[Any]) -> AfterValidator:
    """The rule for a config's list of a table's parts. They come out in the table's order."""

    def checked(chosen: tuple[Any, ...]) -> tuple[Any, ...]:
        if not chosen or set(chosen) - set(known):
            raise ValueError(f"should list one or more of {', '.join(map(repr, known))}")
        return tuple(part for part in known if part in chosen)

    return AfterValidator(checked)


def each_and_all(p_values: np.ndarray) -> np.ndarray:
    """Each statistic's p-values, and a last row for all of them with Bonferroni's correction."""
    return np.vstack([p_values, len(p_values) * p_values.min(axis=0)])


def exact_rates(
    rng: np.random.Generator,
    step: Any,
    design: Design,
    size: int,
    schedule: Schedule,
    repetitions: int,
) -> np.ndarray:
    """How often an exact test rejects a Gibbs sampler, on each statistic and then on all."""
    subject = subject_of(gibbs.prior, gibbs.simulate, step, tuple(STATISTICS.items()), False)
    source = compiled_source(subject, design, _BATCH, 0.0)

    def adjusted(stage: int, count: int) -> np.ndarray:
        each = schedule.size(stage, size)
        most, parts = max(1, _HELD // each), []
        for done in range(0, count, most):
            observed = source.draw(rng, min(most, count - done) * each).observed
            parts.append(exact_p_values(source, design, observed, each, rng))
        return each_and_all(np.hstack(parts))

    return rejections(schedule, repetitions, adjusted) / repetitions


def baseline_rates(
    rng: np.random.Generator, test: Callable[..., Any], step: Any, **options: int
) -> np.ndarray:
    """How often a baseline rejects a Gibbs sampler, on each statistic and then on all."""
    model = gibbs.prior, gibbs.simulate, step
    seed = int(rng.integers(2**32))
    found = test(seed, *model, statistics=STATISTICS, default_statistics=False, **options)
    return (each_and_all(np.array(list(found.values()))) <= LEVEL).mean(axis=1)


def computed(
    seed: int, jobs: Mapping[str, Callable[[np.random.Generator], Any]]
) -> dict[str, np.ndarray]:
    """Run each job with a generator of its own, saving its rates as it finishes."""

    def rates(label: str) -> dict[str, Any]:
        return {"rates": jobs[label](np.random.default_rng([seed, *label.encode()]))}

    results = {}
    with progress_bar("rejection rates", len(jobs), None, unit="part") as bar:
        for label in jobs:
            results[label] = journal.remember(label, functools.partial(rates, label))["rates"]
            bar.update()
    return results


class Block(NamedTuple):
    """Some rows of a published table, and ours."""

    name: str
    rows: Sequence[str]
    ours: Any
    published: Any
    repetitions: int
    published_repetitions: int = 10_000
    #: Whether the paper says enough about the test for the rates to be expected to agree.
    exact: bool = True

    def scores(self) -> np.ndarray:
        """Each difference in standard errors of both studies, less the published rounding."""
        ours, published = np.asarray(self.ours, float), np.asarray(self.published, float)
        mine, theirs = self.repetitions, self.published_repetitions
        pooled = (ours * mine + published * theirs) / (mine + theirs)
        error = np.sqrt(np.maximum(pooled * (1 - pooled), 1e-12) * (1 / mine + 1 / theirs))
        # Half a count allows for the discreteness of rates near 0 and 1.
        excess = np.maximum(abs(ours - published) - 0.0005 - 0.5 / mine, 0)
        return np.sign(ours - published) * excess / error


def findings(
    subject: str, tables: Mapping[str, tuple[Sequence[str], Sequence[Block]]], remark: str = ""
) -> Findings:
    """Set rates beside the published ones. `tables` gives each title's columns and blocks."""
    blocks = [block for _, group in tables.values() for block in group]
    scores = np.concatenate([block.scores().ravel() for block in blocks if block.exact])
    limit = stats.norm.isf(0.01 / 2 / len(scores))
    apart = int(np.sum(abs(scores) > limit))
    note = (
        "Each cell is our rejection rate, with the published one in brackets. A * marks an exact "
        f"test's cell that is over {limit:.1f} standard errors away, which chance would do "
        "anywhere here once in 100 runs."
    )

    def rows(block: Block) -> list[list[str]]:
        marks = np.where(block.exact & (abs(block.scores()) > limit), " *", "")
        cell = lambda a, b, mark: f"{a:.3f} ({b:.3f}){mark}"
        return [
            [block.name, row, *map(cell, *parts)]
            for row, *parts in zip(block.rows, block.ours, block.published, marks, strict=True)
        ]

    points = {block.name: (np.ravel(block.published), np.ravel(block.ours)) for block in blocks}
    least = min(block.repetitions for block in blocks if block.exact)
    return Findings(
        headline=(
            f"{subject}: {len(scores) - apart} of {len(scores)} rejection rates of exact tests "
            f"agree with the published ones within Monte Carlo error, from {least:,} repetitions "
            f"each. {remark}"
        ).strip(),
        guarantee="asymptotic",
        assumptions=["Agreement is judged by a normal approximation to both studies' counts."],
        summary={
            "repetitions": {block.name: block.repetitions for block in blocks},
            "exact_cells": len(scores),
            "cells_apart": apart,
            "largest_score": float(abs(scores).max()),
        },
        tables=[
            ResultTable(title, ["", "", *columns], [row for b in group for row in rows(b)], note)
            for title, (columns, group) in tables.items()
        ],
        pictures=[
            Picture(
                "agreement",
                agreement_figure(points),
                "Each cell's rejection rate against the published one, on square-root scales.",
            )
        ],
        arrays={f"rates_{index}": np.asarray(block.ours) for index, block in enumerate(blocks)},
    )
