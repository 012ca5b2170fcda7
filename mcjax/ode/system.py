"""One system of ODEs, and the interface that both solver paths share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common import checks
from mcjax.common.arrays import Array, PyTree
from mcjax.common.flags import FAILED_SOLVE, flagged
from mcjax.errors import InputError
from mcjax.ode.accuracy import FINER, wanted_reference
from mcjax.ode.adaptive import Diffrax
from mcjax.ode.fixed import FixedStep
from mcjax.ode.grid import MAX_STEPS
from mcjax.ode.problem import OdeProblem
from mcjax.ode.table import Table, increasing_times


class Solution(NamedTuple):
    """The result of `System.solve`.

    After a failure every state is NaN, so a likelihood built on them is NaN, which a Metropolis
    kernel rejects and counts.

    Attributes:
        ys: The states, with the system's times on the first axis, or what `observe` made of them.
        ok: Whether the solve succeeded.
    """

    ys: PyTree
    ok: jax.Array


class System:
    """The equations dy/dt = field(t, y, parameters), for one system.

    Args:
        field: ``field(t, y, parameters)``, or ``field(t, y, parameters, u)`` if there are
            `inputs`. The state and the parameters are arrays or pytrees.
        times: The increasing times at which the solution is wanted.
        t0: The time of the initial state.
        inputs: A `Table`, whose value at t is passed as `u`.

    Raises:
        InputError: `times` do not increase, start before `t0` or end at it, or `inputs` is not a
            `Table`.
    """

    def __init__(
        self, field: Callable[..., PyTree], times: Any, *, t0: float = 0.0, inputs: Any = None
    ) -> None:
        self.times = increasing_times("times", times)
        t0 = checks.number("t0", t0)
        if self.times[0] < t0 or self.times[-1] == t0:
            raise InputError(f"times must not start before t0 = {t0:g}, and must end after it.")
        if inputs is not None and not isinstance(inputs, Table):
            raise InputError(f"inputs must be an mcjax.ode.Table, not a {type(inputs).__name__}.")

        def rate(t: Array, y: PyTree, parameters: PyTree, u: Array) -> PyTree:
            dy = field(t, y, parameters) if inputs is None else field(t, y, parameters, u)
            dy = jnp.asarray(dy) if isinstance(y, jax.Array) else dy
            given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (dy, y))
            if given != wanted:
                raise InputError(f"field returned shape {given} for a state of shape {wanted}.")
            return jax.tree.map(lambda d, x: jnp.asarray(d, x.dtype), dy, y)

        knots = np.empty(0) if inputs is None else inputs.times
        self._problem = OdeProblem(
            rate,
            t0,
            self.times,
            inputs or Table([t0], [0.0]),
            knots[(knots > t0) & (knots < self.times[-1])],
        )

    def _reference(self, method: FixedStep, *, finer: bool) -> FixedStep | Diffrax:
        """What the solver check solves with. Steps end on every knot, however long they may be."""
        problem = self._problem
        spans = np.diff(np.unique([problem.t0, *problem.times, *problem.corners]))
        step = min(method.step, np.median(spans)) / FINER
        return FixedStep(step) if finer and spans.sum() / step < MAX_STEPS / 10 else Diffrax.tight()

    def solve(
        self,
        y0: PyTree,
        parameters: PyTree,
        method: FixedStep | Diffrax,
        *,
        observe: Callable[[PyTree], PyTree] | None = None,
    ) -> Solution:
        """Solve the equations from one initial state. It works under `jit`, `vmap` and `grad`.

        Args:
            y0: The state at `t0`, an array or a pytree.
            parameters: Passed on to the field.
            method: A `FixedStep` or a `Diffrax`.
            observe: A function of the states, whose result replaces them. That is quicker than
                applying it afterwards, because the states never leave the cache: a likelihood
                belongs here.

        Returns:
            A `Solution`. A solve that fails raises nothing, and has `ok` false.

        Raises:
            InputError: `method` is neither kind, or the field's result is not shaped like the
                state.
        """
        if not isinstance(method, FixedStep | Diffrax):
            raise InputError(
                "method must be mcjax.ode.FixedStep(step) or mcjax.ode.Diffrax(solver), "
                f"not {method!r}."
            )
        if isinstance(method, FixedStep) and (kind := wanted_reference()):
            method = self._reference(method, finer=kind == "finer")
        y0 = jnp.asarray(y0) if isinstance(y0, list) else y0
        dtype = jnp.result_type(float, *jax.tree.leaves(y0))
        y0 = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), y0)

        def finish(ys: PyTree) -> Solution:
            ok = ~jnp.isnan(jax.tree.leaves(ys)[0].ravel()[0])
            return Solution(observe(ys) if observe else ys, ok)

        solution = method.solve(self._problem, y0, jax.tree.map(jnp.asarray, parameters), finish)
        return solution._replace(ys=flagged(solution.ys, FAILED_SOLVE, ~solution.ok))
