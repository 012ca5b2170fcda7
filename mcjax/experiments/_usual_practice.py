"""What most researchers do: four chains, run until R-hat and ESS pass, then ±1.96 MCSE."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from mcjax.checks import CHECKS
from mcjax.engine import Chains, Draw, Keep
from mcjax.mixing.diagnostics import diagnostics
from mcjax.models.calibration.problem import Problem
from mcjax.preparation.features import every_number

CHAINS, DRAWS = 4, 1000
MOST_R_HAT, LEAST_ESS = CHECKS["r-hat"].limits["most"], CHECKS["low-ess"].limits["least"]


class Stopped(NamedTuple):
    """The draws at which one researcher stopped."""

    #: [variable, chain, draw]: f, and then every coordinate.
    draws: np.ndarray
    passed: bool
    #: Over all four chains, with the warm-up.
    steps: int


def _f_and_position(draw: Draw) -> jax.Array:
    return every_number((draw.value, draw.position))


def passes(draws: np.ndarray) -> bool:
    """Whether every variable that varies meets the usual limits."""
    for part in (draws[:1], draws[1:]):  # f alone often settles it, at far less cost.
        found = diagnostics(part)
        least = np.fmin(found.ess_bulk, found.ess_tail)
        if (found.r_hat >= MOST_R_HAT).any() or (least <= LEAST_ESS).any():
            return False
    return bool(np.ptp(draws[0]) > 0)


def fits(key: jax.Array, problem: Problem, runs: int, most_thinning: int) -> Iterator[Stopped]:
    """Independent fits. Each doubles its chains' length until it passes, or gives up.

    The first half of every chain is warm-up, and the rest is thinned to `DRAWS` draws.
    """
    chains = Chains(key, problem.kernel, problem.start, problem.f, CHAINS * runs, progress=False)
    keep = [Keep(_f_and_position, DRAWS)]
    chains.advance(DRAWS, "burn-in", thin=1, reducers=keep)
    waiting, thin = set(range(runs)), 1
    while waiting:
        (kept,) = chains.advance(DRAWS, "sampling", thin=thin, reducers=keep).reduced
        for run in sorted(waiting):
            draws = np.moveaxis(kept[CHAINS * run : CHAINS * (run + 1)], 2, 0).astype(np.float64)
            if (passed := passes(draws)) or 2 * thin > most_thinning:
                waiting.remove(run)
                yield Stopped(draws, passed, CHAINS * chains.steps)
        thin *= 2
