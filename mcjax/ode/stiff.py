"""Rodas4, an adaptive Rosenbrock method for stiff systems, with chains on the last axis.

The method is from Hairer and Wanner, "Solving Ordinary Differential Equations II", section IV.7. It
has order 4, with an embedded estimate of order 3, and is L-stable. Each step factorises
I / (γh) - J once, and solves with it six times. There is no Newton iteration that could fail.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from mcjax.common import validate
from mcjax.common.arrays import Array, PyTree
from mcjax.common.lanes import Traced
from mcjax.errors import InputError
from mcjax.ode.accuracy import wanted_reference
from mcjax.ode.elimination import factoriser
from mcjax.ode.marching import marched
from mcjax.ode.problem import Effort, Finish, OdeProblem
from mcjax.ode.sparsity import Sparsity, sparsity_of
from mcjax.ode.stepping import Attempt, Attempted, Clock, Field, Method, uneven

#: Beyond this, a dense Jacobian for each chain outgrows the memory.
MOST_STATES = 1000
#: With more states, the stages are a loop. That compiles in a third of the time, and runs slower.
_MOST_UNROLLED = 12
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
#: The first five stages' weights in a and b. At a share s of the step, the state is beside the
#: straight line between its ends by s (1 - s) (a + s b).
_IN_CURVE = np.array(
    [
        (10.12623508344586, -0.6762803392801253),
        (-7.487995877610167, 6.087714651680015),
        (-34.80091861555747, 16.43084320892478),
        (-7.992771707568823, 24.76722511418386),
        (1.025137723295662, -6.594389125716872),
    ]
)
#: At rest, what is still dying away is within this share of the tolerance, so that it hides no
#: slower change. And a rate is known to this many roundings of its terms.
_DYING_SHARE, _ROUNDINGS = 1e-3, 4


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
            validate.positive(name, getattr(self, name))
        validate.count("max_steps", self.max_steps, most=2**30)

    def solve(self, problem: OdeProblem, finish: Finish) -> PyTree:
        """Solve one system. Users call `System.solve`, which calls this.

        Args:
            problem: The equations, their initial state and their times.
            finish: A function of the states at the problem's times, which are NaN after a failure.

        Returns:
            What `finish` returns.
        """
        if not jnp.issubdtype(problem.dtype, jnp.floating):
            raise InputError("ode.Stiff needs a real state. Split a complex one into its parts.")
        if (size := sum(leaf.size for leaf in jax.tree.leaves(problem.y0))) > MOST_STATES:
            raise InputError(f"ode.Stiff solves at most {MOST_STATES:,} equations, not {size:,}.")
        control = (self.max_steps, 4, self.rtol, self.atol)
        return finish(marched(problem, Method(self, _prepared, *control, size > _MOST_UNROLLED)))


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Rationed(Stiff):
    """A `Stiff` with a limited `effort`.

    Chains wait for the slowest of their tile, and a solve far from any fit can be a hundred times
    longer than one near it. The solver check's more accurate solves are not rationed.
    """

    effort: Effort = dataclasses.field(repr=False)

    def solve(self, problem: OdeProblem, finish: Finish) -> PyTree:
        """As for `Stiff`."""
        effort = Effort._make(jnp.asarray(each, problem.dtype) for each in self.effort)
        plain = Stiff(rtol=self.rtol, atol=self.atol, max_steps=self.max_steps)
        return plain.solve(problem._replace(effort=None if wanted_reference() else effort), finish)


def _prepared(field: Traced) -> Attempt:
    sparsity = sparsity_of(field)
    return functools.partial(_attempt, sparsity, factoriser(sparsity))


def _linearised(sparsity: Sparsity, field: Field, clock: Clock, y: Array) -> tuple[Array, ...]:
    """The field's derivative along each group of columns, and in time."""
    point, rates = (y, *clock.at(0)), clock.rates()
    seeds = np.vstack([sparsity.seeds, np.zeros(len(y))]).astype(y.dtype)
    in_time = (np.arange(len(seeds)) == len(seeds) - 1).astype(y.dtype)

    def along(seed: Array, pace: Array) -> Array:
        direction = (jnp.broadcast_to(seed[:, None], y.shape), *(pace * rate for rate in rates))
        return jax.jvp(field.on_lanes, point, direction)[1]

    changes = jax.vmap(along)(seeds, in_time)
    # A root has no derivative at zero. Without it the step is less accurate, as its error shows.
    changes = jnp.where(jnp.isfinite(changes), changes, 0)
    return changes[:-1], changes[-1]


def _attempt(
    sparsity: Sparsity, factorise: Any, field: Field, clock: Clock, y: Array, size: Array
) -> Attempted:
    columns, drift = _linearised(sparsity, field, clock, y)
    inverse = 1 / size
    solve, usable = factorise(columns, inverse / _GAMMA)

    def stage(earlier: Sequence[Array], row: Any) -> tuple[Array, Array]:
        share, weight, in_state, in_side = row
        combined = lambda weights: sum(w * x for w, x in zip(weights, earlier, strict=True))
        change = combined(in_state)
        side = field.on_lanes(y + change, *clock.at(share * size))
        return change, solve(side + inverse * combined(in_side) + weight * size * drift)

    before, (*later, error) = (_in_turn if len(y) <= _MOST_UNROLLED else _in_a_loop)(stage, y)
    change = before + error

    def bulge(share: float) -> Array:
        """The first stage is not kept, but `before` is a sum of it and the `later` ones."""
        weights = share * (1 - share) * _IN_CURVE @ (1, share)
        first = weights[0] / _IN_STATE[-1][0]
        rest = (weights - first * np.array(_IN_STATE[-1]))[1:].tolist()
        return float(first) * before + sum(w * x for w, x in zip(rest, later, strict=True))

    def has_arrived(allowed: Array) -> Array:
        """Dividing by I - γhJ keeps only what is slower than the step, and so has further to go."""
        terms = jax.jvp(lambda y: field.on_lanes(y, *clock.at(0)), (y,), (y * uneven(y),))[1]
        terms = jnp.where(jnp.isfinite(terms), abs(terms), 0)
        slow, slower, moved_by_terms = _solves_at_rest(solve, inverse / _GAMMA, change, terms)
        is_dying = abs(slow - slower) >= abs(slow) / 2
        rounding = _ROUNDINGS * np.finfo(y.dtype).eps * abs(moved_by_terms) / _GAMMA
        most = rounding + allowed * jnp.where(is_dying, _DYING_SHARE, np.finfo(y.dtype).eps ** 2)
        return (abs(slow) <= most).all(axis=0)

    return Attempted(change, jnp.where(usable, error, jnp.nan), bulge, has_arrived)


def _solves_at_rest(
    solve: Callable[[Array], Array], shift: Array, change: Array, terms: Array
) -> Sequence[Array]:
    """`change` divided once and twice by I - γhJ, and the solution for `terms`.

    A large system's three solves are a loop, since each copy of `solve` takes seconds to compile.
    """
    if len(change) <= _MOST_UNROLLED:
        slow = solve(change * shift)
        return slow, solve(slow * shift), solve(terms)

    def turn(latest: list[Array], is_last: Array) -> tuple[list[Array], None]:
        return [*latest[1:], solve(jnp.where(is_last, terms, latest[-1] * shift))], None

    return lax.scan(turn, [change] * 3, np.array([False, False, True]))[0]


def _in_turn(stage: Any, y: Array) -> tuple[Array, list[Array]]:
    """The last stage's change of state, and the last five results, with every stage written out."""
    earlier = list[Array]()
    for row in zip(_TIMES, _DRIFTS, _IN_STATE, _IN_SIDE, strict=True):
        change, found = stage(earlier, row)
        earlier.append(found)
    return change, earlier[1:]


def _in_a_loop(stage: Any, y: Array) -> tuple[Array, list[Array]]:
    """The same, with one stage to compile. The latest results are kept, after zeros for none."""
    kept = len(_TIMES) - 1
    padded = lambda table: [(*[0] * (kept - len(row)), *row) for row in table]
    rows = [np.array(x, y.dtype) for x in (_TIMES, _DRIFTS, padded(_IN_STATE), padded(_IN_SIDE))]

    def turn(carry: Any, row: Any) -> tuple[Any, None]:
        change, found = stage(carry[1], row)
        return (change, [*carry[1][1:], found]), None

    (change, latest), _ = lax.scan(turn, (y, [jnp.zeros_like(y)] * kept), rows)
    return change, latest
