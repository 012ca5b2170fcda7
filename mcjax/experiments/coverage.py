"""How often each interval holds the true mean, and how wide it is, on chains with exact answers."""

import functools
import importlib.util
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from mcjax.bounds.betting import chain_means_interval
from mcjax.common.randomness import generator
from mcjax.engine import Chains, Keep, journal, progress_bar, value_of
from mcjax.experiments._config import BaseConfig, Count, Probability, Whole
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.intervals import methods
from mcjax.intervals.stored import interval
from mcjax.kernels.base import BareState
from mcjax.kernels.finite import FiniteChain
from mcjax.models.known_chains import redrawing, rotation, two_state
from mcjax.results.digits import confidence_percent, percent
from mcjax.results.plot_comparisons import coverage_figure

#: (chains, draws in each). Both come from batches of `_BATCH` chains, in blocks of `_BLOCK` draws.
SHAPES = ((4, 1000), (1000, 100))
_BATCH, _BLOCK = 8000, 100
FINITE_SAMPLE = ("sharp", "hoeffding", "chain-means", "bernstein", "chebyshev")


class Config(BaseConfig):
    """How many times each cell is repeated."""

    #: For the methods given the true gap and variances, which need only each chain's mean.
    replications: Count = 2000
    #: How many of those also go through `interval` with its defaults, and through ArviZ.
    default_replications: Whole = 100
    confidence: Probability = 0.95


class CoverageCase(NamedTuple):
    """A chain, and the value of f in each of its states."""

    name: str
    chain: FiniteChain
    values: np.ndarray


def cases() -> list[CoverageCase]:
    """The chains of the study."""
    event, heights = np.array([0.0, 1.0]), np.arange(8)
    skewed = 0.5**heights / np.sum(0.5**heights)
    return [
        CoverageCase("event 0.3", two_state(0.3, 0.1), event),
        CoverageCase("event 0.01", two_state(0.01, 0.1), event),
        CoverageCase("event 0.002", two_state(0.002, 0.1), event),
        CoverageCase("sticky", two_state(0.3, 0.01), event),
        CoverageCase("antithetic", two_state(0.45, 1.7), event),
        CoverageCase("non-reversible", rotation(5, 0.5), np.array([1.0, 1.0, 0.0, 0.0, 0.0])),
        CoverageCase("skewed", redrawing(skewed, 0.3), (heights / 7) ** 2),
    ]


def _replicates(
    key: jax.Array, case: CoverageCase, base: Chains, shape: tuple[int, int]
) -> Iterator[Any]:
    """Endless independent batches of stationary values, [replication, chain, draw]."""
    rng = generator(key)
    while True:
        key, own = jax.random.split(key)
        starts = rng.choice(len(case.values), _BATCH, p=case.chain.stationary)
        chains = base.branch(own, BareState(starts.astype(np.int32)))
        blocks = [
            chains.advance(_BLOCK, "sampling", reducers=[Keep(value_of, _BLOCK)]).reduced[0]
            for _ in range(shape[1] // _BLOCK)
        ]
        yield np.concatenate(blocks, axis=1).reshape(-1, *shape)


def _arviz_interval(confidence: float) -> Callable[[np.ndarray], tuple[float, float]] | None:
    """The mean plus or minus a normal quantile times ArviZ's MCSE, if ArviZ is installed."""
    if importlib.util.find_spec("arviz") is None:
        return None
    with warnings.catch_warnings(action="ignore"):
        arviz = importlib.import_module("arviz")

    def limits(draws: np.ndarray) -> tuple[float, float]:
        with warnings.catch_warnings(action="ignore"):
            error = np.nan_to_num(np.asarray(arviz.mcse(draws.astype(np.float64))).item())
        reach = scipy.special.ndtri((1 + confidence) / 2) * error
        return draws.mean() - reach, draws.mean() + reach

    return limits


def _cell_limits(
    key: jax.Array,
    case: CoverageCase,
    base: Callable[[], Chains],
    shape: tuple[int, int],
    config: Config,
) -> dict[str, np.ndarray]:
    """Every method's limits, [replication, 2], and which default intervals were marked "none"."""
    wanted = min(config.default_replications, config.replications)
    peer = _arviz_interval(config.confidence)
    means: list[np.ndarray] = []
    defaults, theirs = [], []
    with journal.using(None), progress_bar(case.name, config.replications, None, unit="run") as bar:
        for batch in _replicates(key, case, base(), shape):
            batch = batch[: config.replications - len(means)]
            for draws in batch[: max(0, wanted - len(means))]:
                result = interval(draws, value_range=(0, 1), confidence=config.confidence)
                defaults.append((result.low, result.high, result.guarantee == "none"))
                theirs += [peer(draws)] if peer else []
            means += list(batch.mean(axis=2, dtype=np.float64))
            bar.update(len(batch))
            if len(means) == config.replications:
                break
    own = np.array(defaults).reshape(-1, 3)
    limits = _given_the_truth(case, np.array(means), shape[1], config.confidence)
    limits |= {"default": own[:, :2], "ArviZ": np.array(theirs).reshape(-1, 2)}
    return {**limits, "marked": own[:, 2] > 0}


def _given_the_truth(
    case: CoverageCase, means: np.ndarray, steps: int, confidence: float
) -> dict[str, Any]:
    evidence = methods.Evidence(
        mean=means.mean(axis=1),
        chains=means.shape[1],
        steps=steps,
        gap=case.chain.gap,
        reversible=case.chain.reversible,
        value_range=(0.0, 1.0),
        variance=case.chain.variance(case.values),
        asymptotic_variance=case.chain.asymptotic_variance(case.values),
    )
    return {
        method: np.transpose(
            _betting(means, confidence)
            if method == "chain-means"
            else methods.limits(method, evidence, confidence)
        )
        for method in methods.METHODS
        if method != "catoni"  # It needs more than 4 chains.
    }


@jax.jit
def _betting(means: jax.Array, confidence: float) -> tuple[jax.Array, jax.Array]:
    return jax.lax.map(lambda row: chain_means_interval(row, confidence=confidence), means)


def run(config: Config) -> Findings:
    """Repeat every cell, and count."""
    coverage: dict[str, dict[str, Any]] = {}
    width: dict[str, dict[str, Any]] = {}
    marked = {}
    for number, case in enumerate(cases()):
        key = jax.random.fold_in(jax.random.key(config.seed), number)
        base = functools.cache(functools.partial(_base_chains, key, case))
        truth = case.chain.mean(case.values)
        for shape in SHAPES:
            name = f"{case.name}, {shape[0]} × {shape[1]}"
            own = jax.random.fold_in(key, shape[0])
            cell = journal.remember(
                name, functools.partial(_cell_limits, own, case, base, shape, config)
            )
            flags = cell.pop("marked")
            marked[name] = flags.mean() if flags.size else np.nan
            ran = {method: ends for method, ends in cell.items() if len(ends)}
            coverage[name] = {
                m: np.mean((e[:, 0] <= truth) & (truth <= e[:, 1])) for m, e in ran.items()
            }
            width[name] = {m: np.median(e[:, 1] - e[:, 0]) for m, e in ran.items()}
    return _findings(config, coverage, width, marked)


def _base_chains(key: jax.Array, case: CoverageCase) -> Chains:
    f = lambda state: jnp.asarray(case.values, float)[state]
    return Chains(key, case.chain, 0, f, _BATCH, progress=False)


def _findings(config: Config, coverage: Any, width: Any, marked: dict[str, float]) -> Findings:
    columns = list(next(iter(coverage.values())))
    least = min(cell[method] for cell in coverage.values() for method in FINITE_SAMPLE)
    headline = (
        f"Given the true gap and variances, every finite-sample {percent(config.confidence)} "
        f"interval covered in at least {confidence_percent(least)} of {config.replications:,} "
        "replications."
    )
    for method, subject in (("default", "With its defaults, mcjax"), ("ArviZ", "ArviZ's MCSE")):
        if method in columns:
            worst = min(cell[method] for cell in coverage.values())
            headline += f" {subject} covered in at least {confidence_percent(worst)}."
    repeats = min(config.default_replications, config.replications)
    note = (
        f'"default" and "ArviZ" see only the draws, {repeats:,} times a cell. A default interval '
        'that is marked "none" is the whole range, and so covers.'
    )
    return Findings(
        headline=headline,
        guarantee="proved",
        assumptions=["Nothing: the chains start stationary, and their means are known exactly."],
        summary={"coverage": coverage, "median_width": width, "marked_none": marked},
        tables=[
            ResultTable(
                "Coverage",
                ("chains × draws", *columns, 'marked "none"'),
                [(name, *cell.values(), marked[name]) for name, cell in coverage.items()],
                note,
            ),
            ResultTable(
                "Median width",
                ("chains × draws", *columns),
                [(name, *cell.values()) for name, cell in width.items()],
            ),
        ],
        pictures=[
            Picture(
                "coverage",
                coverage_figure(coverage, width, config.confidence),
                f"Coverage, and width relative to the exact-variance CLT interval. {note}",
            )
        ],
    )
