"""What the benchmarks share: a result row, and timing that resists a noisy machine."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax


class Row(NamedTuple):
    """One comparison. `ratio` is held against `at_least` or `at_most`, if either is set."""

    what: str
    ours: str
    peer: str
    ratio: float
    at_least: float | None = None
    at_most: float | None = None


def best_seconds(*contenders: Callable[[], Any], rounds: int = 3) -> list[float]:
    """Each contender's shortest time, taking turns, after one call each to compile."""
    times = [[seconds(contender) for contender in contenders] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def seconds(action: Callable[[], Any]) -> float:
    """The time of one call, waiting for its arrays."""
    began = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - began
