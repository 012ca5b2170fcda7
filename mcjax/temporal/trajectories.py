"""Where a property's signals come from: the protocol, and its form for any `ode.System`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array, PyTree
from mcjax.common.phrases import listed
from mcjax.common.tracing import scalar
from mcjax.errors import InputError, suggest
from mcjax.ode.references import Solver
from mcjax.ode.system import System

Setup = Callable[[PyTree], tuple[PyTree, PyTree]]


class TrajectorySource(Protocol):
    """What a property needs of a model. `Trajectories` describes each member."""

    @property
    def conditions(self) -> tuple[str, ...]: ...

    @property
    def names(self) -> tuple[str, ...]: ...

    def span(self, condition: str) -> tuple[float, float]: ...

    def stops(self, condition: str) -> Any: ...

    def values(
        self, position: PyTree, times: np.ndarray, names: Sequence[str], condition: str
    ) -> Mapping[str, Array]: ...


class Trajectories:
    """The signals of an `ode.System` as functions of time, for each position of a posterior.

    Args:
        system: The equations. A property can look from their `t0` to the last of their `times`.
        method: The solver.
        setup: position -> ``(y0, parameters)``, as `System.solve` takes them. For several
            experimental conditions, give a dictionary with such a function for each.
        signals: For each name that a property may use, ``signal(t, y, parameters)``, which gives
            one number from the state at one time.

    Attributes:
        conditions: The keys of `setup`, or "default" alone.
        names: The keys of `signals`.

    Raises:
        InputError: An argument is not of its kind.
    """

    def __init__(
        self,
        system: System,
        method: Solver,
        *,
        setup: Setup | Mapping[str, Setup],
        signals: Mapping[str, Callable[[Array, PyTree, PyTree], Any]],
    ) -> None:
        if not isinstance(system, System):
            raise InputError(f"system must be an mcjax.ode.System, not a {type(system).__name__}.")
        if not isinstance(method, Solver):
            raise InputError(f"method must be a solver such as mcjax.ode.Stiff(), not {method!r}.")
        self._system, self._method = system, method
        self._setups = _functions(
            {"default": setup} if callable(setup) else setup,
            "setup must be a function from a position to (y0, parameters), or a dictionary of "
            "such functions by the condition's name.",
        )
        self._signals = _functions(
            signals,
            'signals must give functions by name, as in {"level": lambda t, y, parameters: y[0]}.',
        )
        self.conditions, self.names = tuple(self._setups), tuple(self._signals)

    def span(self, condition: str) -> tuple[float, float]:
        """The first and the last time that a property can read in a `condition`."""
        return self._system._timeline.t0, float(self._system.times[-1])

    def stops(self, condition: str) -> np.ndarray:
        """Times for a grid to include in a `condition`: the saved ones, doses and known jumps."""
        return self._system._timeline.stops()

    def values(
        self, position: PyTree, times: np.ndarray, names: Sequence[str], condition: str
    ) -> dict[str, Array]:
        """Solve the system for one position. It works under `jit` and `vmap`.

        Args:
            position: What `setup` takes.
            times: Fixed, increasing times. The last is after the start.
            names: The signals that are wanted.
            condition: One of `conditions`.

        Returns:
            Each signal at each time. All are NaN if the solve failed.
        """
        begun = self._setups[condition](position)
        if not isinstance(begun, tuple | list) or len(begun) != 2:
            raise InputError("setup must return the pair (y0, parameters).")
        y0, parameters = begun

        def at_one_time(t: Array, y: PyTree) -> dict[str, Array]:
            return {
                name: scalar(f"The signal {name!r}", self._signals[name](t, y, parameters))
                for name in names
            }

        states, ok = self._system.saved_at(times).solve(y0, parameters, self._method)
        # A signal such as where(y > 1, 1, 0) would otherwise hide the failure.
        signals = jax.vmap(at_one_time)(jnp.asarray(times), states)
        return {name: jnp.where(ok, signals[name], jnp.nan) for name in names}


def _functions(given: Any, otherwise: str) -> dict[str, Any]:
    pairs = list(given.items()) if isinstance(given, Mapping) else []
    if not pairs or not all(isinstance(name, str) and callable(each) for name, each in pairs):
        raise InputError(otherwise)
    return dict(pairs)


def checked_source(given: Any) -> TrajectorySource:
    """Check that an object has the members of the protocol."""
    if not all(hasattr(given, name) for name in ("conditions", "names", "span", "stops", "values")):
        raise InputError(
            f"trajectories must be an mcjax.Trajectories, not a {type(given).__name__}."
        )
    return given


def chosen_condition(trajectories: TrajectorySource | None, condition: Any) -> str:
    """The condition that was named, or the only one."""
    if trajectories is None:
        raise InputError(
            "This posterior has no trajectories, so it has no time and no conditions. Give it "
            "Posterior(..., trajectories=mcjax.Trajectories(...))."
        )
    known = trajectories.conditions
    if condition is None:
        if len(known) == 1:
            return known[0]
        raise InputError(f"Say in which condition the property is judged: {listed(known, 40)}.")
    if not isinstance(condition, str) or condition not in known:
        raise InputError(
            f"There is no condition {condition!r}.{suggest(str(condition), known)} The conditions "
            f"are {listed(known, 40)}."
        )
    return condition
