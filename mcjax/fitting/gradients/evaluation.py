"""Evaluating a density with its sampler's own program, by trajectories of no length.

A program for the density alone would add about a fifth to the time of compilation.
"""

from collections.abc import Callable

import jax
import numpy as np

from mcjax.common.arrays import PyTree
from mcjax.engine import Chains
from mcjax.fitting.gradients.trajectories import GradientPoint


class GradientChains(Chains):
    """Chains of the kernel `hamiltonian`."""

    def evaluator(self) -> Callable[[np.ndarray], GradientPoint]:
        """points[chain, coordinate] -> the states there, with their gradients."""
        tuning = self.kernel.family()[1]
        still = self.with_tuning(tuning._replace(leapfrog_steps=0 * tuning.leapfrog_steps))
        unknown = jax.tree.map(
            lambda x: np.full((self.count, *x.shape), np.nan, x.dtype), self.compiler.state_type
        )

        def evaluate(points: np.ndarray) -> GradientPoint:
            with np.errstate(over="ignore"):
                given = unknown._replace(position=points.astype(unknown.position.dtype))
            return still.stepped(given)._replace(log_step=np.zeros_like(unknown.log_step))

        return evaluate

    def states_at(
        self, key: jax.Array | None, positions: PyTree
    ) -> tuple[GradientPoint, np.ndarray]:
        """They keep no gradient, so they may go on under another tuning."""
        states = self.evaluator()(positions)
        allowed = np.isfinite(states.logdensity) & np.isfinite(states.position).all(axis=1)
        return states._replace(gradient=np.full_like(states.gradient, np.nan)), allowed

    def start_compiling_states(self, positions: PyTree) -> None:
        """There is nothing more to compile."""
