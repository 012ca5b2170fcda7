"""Rodas4, an adaptive Rosenbrock method for stiff systems, with chains on the last axis.

The method is from Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.7. It
has order 4, with an embedded estimate of order 3, and is L-stable. Each step factorises
I / (γh) - J once, and solves with it six times. There is no Newton iteration that could fail.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcjax.common import checks
from mcjax.common.arrays import Array, PyTree
from mcjax.common.lanes import Traced
from mcjax.ode.elimination import factoriser
from mcjax.ode.marching import Attempt, Clock, Field, Method, marched
from mcjax.ode.problem import Finish, OdeProblem
from mcjax.ode.sparsity import Sparsity, sparsity_of

_GAMMA = 0.25
#: For each stage: its time as a share of the step, and its weight on the field's change with time.
_TIMES = (0, 0.386, 0.21, 0.63, 1, 1)
_DRIFTS = (0.25, -0.1043, 0.1035, -0.0362, 0, 0)
_FIFTH = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
#: The earlier stages' weights in each stage's state, and in its right-hand side.
_IN_STATE = (
    (),
    (1.544,),
    (0.9466785280815826, 0.2557011698983284),
    (3.314825187068521, 2.896124015972201, 0.9986419139977817),
    _FIFTH,
    (*_FIFTH, 1),
)
_IN_SIDE = (
    (),
    (-5.6688,),
    (-2.430093356833875, -0.2063599157091915),
    (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616),
    (
        8.083246795921522,
        -7.981132988064893,
        -31.52159432874371,
        16.31930543123136,
        -6.058818238834054,
    ),
)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Stiff:
    """An adaptive method for stiff systems, and for any whose time scales are not known.

    Each chain has its own step size. A run that uses it compares a sample of its states with a
    tighter solve, and reports the difference as `solver_check`.

    Attributes:
        rtol, atol: Each step's error is kept within ``atol + rtol * |y|``, as a root mean square
            over the state. Set `atol` below the smallest value that matters.
        max_steps: A solve fails if it needs more between two saved or tabulated times.
    """

    rtol: float = 1e-4
    atol: float = 1e-7
    max_steps: int = 4096

    def __post_init__(self) -> None:
        for name in ("rtol", "atol"):
            checks.positive(name, getattr(self, name))
        checks.count("max_steps", self.max_steps, most=2**30)

    def solve(self, problem: OdeProblem, finish: Finish) -> PyTree:
        """Solve one system. Users call `System.solve`, which calls this.

        Args:
            problem: The equations, their initial state and their times.
            finish: A function of the states at the problem's times, which are NaN after a failure.

        Returns:
            What `finish` returns.
        """
        return finish(
            marched(problem, Method(self, _prepared, self.max_steps, 4, self.rtol, self.atol))
        )


def _prepared(field: Traced) -> Attempt:
    sparsity = sparsity_of(field)
    return functools.partial(_attempt, sparsity, factoriser(sparsity))


def _linearised(sparsity: Sparsity, field: Field, clock: Clock, y: Array) -> tuple[Array, ...]:
    """The field, its derivative along each group of columns, and its derivative in time."""
    point, rates = (y, *clock.at(0)), clock.rates()
    seeds = np.vstack([sparsity.seeds, np.zeros(len(y))]).astype(y.dtype)
    in_time = (np.arange(len(seeds)) == len(seeds) - 1).astype(y.dtype)

    def along(seed: Array, pace: Array) -> tuple[Array, Array]:
        direction = (jnp.broadcast_to(seed[:, None], y.shape), *(pace * rate for rate in rates))
        return jax.jvp(field.on_lanes, point, direction)

    slope, changes = jax.vmap(along, out_axes=(None, 0))(seeds, in_time)
    # A root has no derivative at zero. Without it the step is less accurate, as its error shows.
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    return slope, changes[:-1], changes[-1]


def _attempt(
    sparsity: Sparsity, factorise: Any, field: Field, clock: Clock, y: Array, size: Array
) -> tuple[Array, Array]:
    slope, columns, drift = _linearised(sparsity, field, clock, y)
    inverse = 1 / size
    solve, usable = factorise(columns, inverse / _GAMMA)
    stages = list[Array]()
    combined = lambda weights: sum(w * each for w, each in zip(weights, stages, strict=True))
    for share, weight, in_state, in_side in zip(_TIMES, _DRIFTS, _IN_STATE, _IN_SIDE, strict=True):
        change, side = 0, slope
        if stages:
            change = combined(in_state)
            side = field.on_lanes(y + change, *clock.at(share * size)) + inverse * combined(in_side)
        stages.append(solve(side + weight * size * drift if weight else side))
    return change + stages[-1], jnp.where(usable, stages[-1], jnp.nan)
