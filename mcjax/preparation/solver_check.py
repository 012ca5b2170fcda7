"""Checking a run that used the fixed-step ODE path against a tight adaptive solve."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checkpoints import journal
from mcjax.engine.chains import Chains
from mcjax.engine.chunk import value_at
from mcjax.hardware.devices import in_full_precision
from mcjax.kernels.base import initial_state
from mcjax.ode.accuracy import FIXED_STEP_MARK, tight_solves
from mcjax.results.base import Result

_STATES = 256
#: A larger error in the log density can move a probability by a tenth of itself.
_DENSITY_TOLERANCE = 0.1
#: The mean error allowed in f, in standard deviations of f.
_VALUE_TOLERANCE = 0.05


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class SolverCheck(Result):
    """How far the fixed-step solver was from a tight one, at states that the run visited."""

    states: int
    #: The largest and the median absolute error of the log density.
    max_error: float
    median_error: float
    #: The mean absolute error of f.
    value_error: float
    passed: bool

    def describe(self) -> str:
        """The errors in a sentence."""
        text = (
            f"At {self.states} visited states, the fixed-step solver's log density was within "
            f"{self.max_error:.2g} of a tight solve, and f was off by {self.value_error:.2g} "
            "on average."
        )
        advice = " That is too much to trust: use a smaller step, or an adaptive solver."
        return text if self.passed else text + advice


def check_solver(chains: Chains) -> SolverCheck | None:
    """Compare both solvers at the chains' states, or return None if no fixed step is used.

    A small batch is advanced further to collect enough states, so take its results first.
    """
    if FIXED_STEP_MARK not in chains.compiler.trace.calls:
        return None
    batches = [chains.positions()]
    with journal.using(None):
        while len(batches) * chains.count < _STATES:
            chains.advance(20, "solver check")
            batches.append(chains.positions())
    positions = jax.tree.map(lambda *parts: np.concatenate(parts)[:_STATES], *batches)

    def evaluate() -> list[np.ndarray]:
        def at(position: Any) -> tuple[jax.Array, jax.Array]:
            state = initial_state(chains.kernel, position, jax.random.key(0))
            return getattr(state, "logdensity", jnp.zeros(())), value_at(chains.f, state)

        return [
            np.asarray(part, np.float64)
            for part in jax.jit(in_full_precision(jax.vmap(at)))(positions)
        ]

    density, values = evaluate()
    with tight_solves():
        true_density, true_values = evaluate()
    errors = np.nan_to_num(np.abs(density - true_density), nan=np.inf, posinf=np.inf)
    value_errors = np.abs(values - true_values).mean(axis=0)
    # One state in the sample may sit on the very edge of a rare event.
    flips = 1.5 * np.ptp(np.concatenate([values, true_values]), axis=0) / _STATES
    allowed = _VALUE_TOLERANCE * true_values.std(axis=0) + flips + 1e-5 * np.abs(values).mean(0)
    return SolverCheck(
        states=_STATES,
        max_error=float(errors.max()),
        median_error=float(np.median(errors)),
        value_error=float(np.max(value_errors, initial=0.0)),
        passed=bool(errors.max() <= _DENSITY_TOLERANCE and np.all(value_errors <= allowed)),
    )
