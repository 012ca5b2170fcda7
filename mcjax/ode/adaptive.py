"""Solving with diffrax."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from mcjax import checks
from mcjax.arrays import PyTree
from mcjax.ode.problem import Finish, Problem, voided


@dataclasses.dataclass(frozen=True)
class Diffrax:
    """Any diffrax solver, adaptive unless `step` is given.

    Attributes:
        solver: Such as ``diffrax.Kvaerno5()`` for a stiff system. The default is `Tsit5`.
        rtol, atol: The adaptive tolerances.
        step: A constant step size, for solvers that have no error estimate.
        max_steps: A solve that needs more steps fails.
    """

    solver: Any = None
    _: dataclasses.KW_ONLY
    rtol: float = 1e-5
    atol: float = 1e-7
    step: float | None = None
    max_steps: int = 4096

    def __post_init__(self) -> None:
        for name in ("rtol", "atol") + (() if self.step is None else ("step",)):
            checks.positive(name, getattr(self, name))
        checks.count("max_steps", self.max_steps)

    @classmethod
    def tight(cls) -> "Diffrax":
        """Tolerances near the limit of the working precision."""
        rtol = 1e-10 if jnp.result_type(float) == jnp.float64 else 5e-7
        return cls(rtol=rtol, atol=rtol / 1000, max_steps=2**17)

    def solve(self, problem: Problem, y0: PyTree, parameters: PyTree, finish: Finish) -> PyTree:
        """`finish` of the states at the problem's times, which are NaN if the solve failed."""
        import diffrax  # Importing it takes a second, which the fixed-step path need not pay.

        dtype = jax.tree.leaves(y0)[0].dtype
        controller: Any = diffrax.ConstantStepSize()
        if self.step is None:
            controller = diffrax.PIDController(self.rtol, self.atol)
            if problem.corners.size:
                corners = jnp.asarray(problem.corners, dtype)
                controller = diffrax.ClipStepSizeController(controller, step_ts=corners)
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, args: problem.rate(t, y, args, problem.inputs(t))),
            self.solver or diffrax.Tsit5(),
            jnp.asarray(problem.t0, dtype),
            jnp.asarray(problem.times[-1], dtype),
            self.step,
            y0,
            parameters,
            saveat=diffrax.SaveAt(ts=jnp.asarray(problem.times, dtype)),
            stepsize_controller=controller,
            max_steps=self.max_steps,
            throw=False,
        )
        return finish(voided(solution.ys, solution.result == diffrax.RESULTS.successful))
