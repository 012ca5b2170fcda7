"""Solving with diffrax."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp

from mcjax.common import checks
from mcjax.common.arrays import Array, PyTree
from mcjax.ode.grid import at_saves, make_grid
from mcjax.ode.problem import Finish, OdeProblem, voided


@dataclasses.dataclass(frozen=True)
class Diffrax:
    """Any diffrax solver, adaptive unless `step` is given.

    Attributes:
        solver: Such as ``diffrax.Kvaerno5()`` for a stiff system. The default is `Tsit5`.
        rtol, atol: The adaptive tolerances.
        step: The longest step on a fixed grid, for solvers that have no error estimate.
        max_steps: A solve fails if it needs more between two saved or tabulated times.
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
        """The adaptive solver with tolerances near the limit of the working precision."""
        # In float32 this is 4 times the precision of 1.2e-7. The float64 figure is a convention.
        rtol = 1e-10 if jnp.result_type(float) == jnp.float64 else 5e-7
        return cls(rtol=rtol, atol=rtol / 1000, max_steps=2**17)

    def solve(self, problem: OdeProblem, y0: PyTree, parameters: PyTree, finish: Finish) -> PyTree:
        """Solve one system. Users call `System.solve`, which calls this.

        Args:
            problem: The equations and their times.
            y0, parameters: As for `System.solve`.
            finish: A function of the states at the problem's times, which are NaN after a failure.

        Returns:
            What `finish` returns.
        """
        import diffrax  # Importing it takes a second, which the fixed-step path need not pay.

        dtype = jax.tree.leaves(y0)[0].dtype
        term = diffrax.ODETerm(lambda t, y, args: problem.rate(t, y, args, problem.inputs(t)))
        solver = self.solver or diffrax.Tsit5()
        successful = diffrax.RESULTS.successful

        # diffrax checks `SaveAt(ts=...)` and `dt0` through a host callback, which accelerators and
        # the compilation cache cannot take. So each solve runs from one knot to the next.
        def adapt(y: PyTree, span: Array) -> tuple[PyTree, Array]:
            solution = diffrax.diffeqsolve(
                term,
                solver,
                span[0],
                span[-1],
                None,
                y,
                parameters,
                stepsize_controller=diffrax.PIDController(self.rtol, self.atol),
                max_steps=self.max_steps,
                throw=False,
            )
            return jax.tree.map(lambda x: x[0], solution.ys), solution.result == successful

        def stride(y: PyTree, span: Array) -> tuple[PyTree, Array]:
            state = solver.init(term, span[0], span[-1], y, parameters)
            y, *_, result = solver.step(term, span[0], span[-1], y, parameters, state, False)
            return y, result == successful

        def advance(carry: tuple[PyTree, Array], span: Array) -> tuple[Any, PyTree]:
            y, ok = carry
            # After a failure the spans shrink to nothing, so that the batch is not held up.
            after, fine = (stride if self.step else adapt)(y, jnp.where(ok, span, span[0]))
            ok &= fine
            return (jax.tree.map(lambda a, b: jnp.where(ok, a, b), after, y), ok), y

        steps, saves = make_grid(problem, self.step or math.inf, dtype)
        (last, ok), earlier = jax.lax.scan(advance, (y0, jnp.array(True)), steps.times)
        return finish(voided(at_saves(earlier, last, saves), ok))
