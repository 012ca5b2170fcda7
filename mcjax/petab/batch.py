"""Experiments that are solved together, as further chains, on the union of their times."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from mcjax import ode
from mcjax.common.arrays import Array
from mcjax.petab.equations import TRIGGER_LIMIT, Equations, stacked
from mcjax.petab.formulas import TIME, Formula, names_in, needed, resolved
from mcjax.petab.model import Changes, Experiment, Study
from mcjax.petab.slots import Slots, table_values
from mcjax.petab.solvers import Solvers

#: A model is at rest when it does not change over this many times the length of the measurements.
#: Longer would find slower changes, and in float32 would lose the digits of conserved sums.
_REST = 100
#: A model that reads the time is followed for this many such lengths before it may be at rest.
_FAR = 1e4


class Batch:
    """Experiments with one start, of which all or none first come to rest.

    Attributes:
        variables: The states and constants that the wanted formulas are made of.
        parameters: The estimated parameters on which those depend.
    """

    def __init__(
        self, study: Study, experiments: Sequence[Experiment], wanted: Sequence[Formula]
    ) -> None:
        self._study, self._model, self._size = study, study.model, len(experiments)
        self._start, self._rests = experiments[0].start, experiments[0].after_rest is not None
        model, self._slots = study.model, Slots(study)
        initials = [each.initial for each in experiments]
        self._initial = self._slots.merged_changes(initials, model.at_start)
        self._after_rest = self._slots.merged_changes([x.after_rest or {} for x in experiments], {})
        self._later = {
            time: self._slots.merged_changes([x.later.get(time, {}) for x in experiments], {})
            for time in sorted({time for each in experiments for time in each.later})
        }
        # Each distinct way to come to rest is solved once.
        distinct = [each for i, each in enumerate(initials) if each not in initials[:i]]
        self._rest_of = np.array([distinct.index(each) for each in initials])
        if self._later and model.events and model.reads_time:
            self._limit_triggers()
        changed = (name for changes in self._later.values() for name in changes)
        self._states = list(dict.fromkeys([*model.rates, *changed]))

        periods = [self._after_rest, *self._later.values()]
        formulas = [*model.dynamics, *wanted, *(x for each in periods for x in each.values())]
        leaves = lambda formulas: [
            name
            for name in needed(names_in(*formulas), model.rules)
            if name in self._states or (name in model.initial and name not in model.rules)
        ]
        self._constants = [name for name in leaves(formulas) if name not in self._states]
        table = {*study.estimated, *study.fixed}
        self.variables = [x for x in leaves(wanted) if x in self._states or x not in table]
        own = [x for each in experiments for changes in each.changes() for x in changes.values()]
        roots = [*self._states, *self.variables, *names_in(*model.dynamics, *own)]
        reached = needed(needed(roots, model.rules), model.at_start)
        self.parameters = set(reached) & set(study.estimated)
        self._length = max(
            [1.0, *(x.time - self._start for x in study.measurements if x.time < math.inf)]
        )

    def _limit_triggers(self) -> None:
        hair = 4 * float(np.finfo(np.float32).eps)
        limits = [time - hair * max(abs(time), time - self._start) for time in self._later]
        never = float(np.finfo(np.float32).max) ** 0.5
        self._initial[TRIGGER_LIMIT] = never
        (self._after_rest if self._rests else self._initial)[TRIGGER_LIMIT] = limits[0]
        for changes, limit in zip(self._later.values(), [*limits[1:], never], strict=True):
            changes[TRIGGER_LIMIT] = limit

    def solve(
        self, vector: Array, times: np.ndarray, solvers: Solvers, ends: np.ndarray | None = None
    ) -> tuple[Array, Array]:
        """The `variables`, [experiment, time, variable], and whether each experiment was solved.

        Args:
            vector: The estimated parameters.
            times: They increase. The last may be infinite, for the steady state.
            solvers: What to solve with.
            ends: The last time that is wanted of each experiment, if they differ. What a model
                would do afterwards, such as blow up, then does not matter.
        """
        table, slots = table_values(self._study, vector), self._slots.values(vector)
        rests: Any = None
        if self._rests:
            firsts = np.unique(self._rest_of, return_index=True)[1]
            rest = lambda slots: self._at_rest(table | slots, vector.dtype, solvers)
            rests = jax.vmap(rest, axis_size=len(firsts))({x: y[firsts] for x, y in slots.items()})
            rests = rests[self._rest_of]

        def one(slots: dict[str, Array], rest: Array | None, end: Any) -> tuple[Array, Array]:
            constants, y0 = self._started(table | slots, vector.dtype, rest)
            ys = self._course(constants, y0, times, solvers, end)
            columns = [
                ys[:, self._states.index(name)]
                if name in self._states
                else jnp.full(len(times), constants[name], vector.dtype)
                for name in self.variables
            ]
            ok = ~jnp.isnan(ys[-1]).any() & (rest is None or ~jnp.isnan(rest).any())
            return jnp.stack(columns, axis=1) if columns else ys[:, :0], ok

        last = None if ends is None else jnp.asarray(ends, vector.dtype)
        return jax.vmap(one, axis_size=self._size)(slots, rests, last)

    def _started(
        self, given: dict[str, Any], dtype: Any, rest: Array | None = None
    ) -> tuple[dict[str, Any], Array]:
        """The constants and the state at the start, or once the state has come to `rest`."""
        model, names, start = self._model, [*self._states, *self._constants], self._start
        first = 0.0 if self._rests else start
        starting = resolved(names, model.at_start | self._initial, given | {TIME: first})
        values = given | dict(zip(names, starting, strict=True))
        constants, y = self._parted(values, dtype)
        were_true: Any = [event.initially_true for event in model.events]
        if rest is not None:
            before = self._equations(constants)
            were_true = before.triggers(self._far_from(first), rest)
            values |= {name: rest[i] for i, name in enumerate(self._states)}
            changes: Changes = self._after_rest
            values |= zip(changes, before.function([*changes.values()])(start, rest), strict=True)
            constants, y = self._parted(values, dtype)
        now = first if rest is None else start
        return constants, self._equations(constants).after_events(now, y, were_true)

    def _parted(self, values: dict[str, Any], dtype: Any) -> tuple[dict[str, Any], Array]:
        constants = {name: value for name, value in values.items() if name not in self._states}
        return constants, stacked([values[name] for name in self._states], dtype)

    def _equations(self, constants: dict[str, Any]) -> Equations:
        return Equations(self._model, self._states, constants)

    def _at_rest(self, given: dict[str, Any], dtype: Any, solvers: Solvers) -> Array:
        constants, y0 = self._started(given, dtype)
        # PEtab starts a pre-equilibration at the time 0, whenever the experiment itself starts.
        return self._steady(self._equations(constants), y0, 0.0, solvers)

    def _far_from(self, time: float) -> float:
        return time + _FAR * self._length

    def _steady(self, equations: Equations, y0: Array, time: float, solvers: Solvers) -> Array:
        if not self._states:
            return y0
        if self._model.reads_time:
            system, time = equations.system([far := self._far_from(time)], time), far
            y0 = system.solve(y0, (), solvers.to_rest()).ys[0]
        system = equations.system([time + _REST * self._length], time)
        return system.steady_state(y0, (), solvers.to_rest()).ys

    def _course(
        self, constants: dict[str, Any], y0: Array, times: np.ndarray, solvers: Solvers, end: Any
    ) -> Array:
        """The states, [time, state]."""
        equations, finite = self._equations(constants), times[times < math.inf]
        ends_at_rest = len(finite) < len(times)
        last = max([self._start, *finite[-1:], *(self._later if ends_at_rest else ())])
        solved = np.union1d(finite, [last])
        if last > self._start and self._states:
            doses = [ode.Dose(t, equations.effect(x)) for t, x in self._later.items() if t <= last]
            system = equations.system(solved, self._start, doses, end)
            ys = system.solve(y0, (), solvers.in_time()).ys
        else:
            ys = jnp.broadcast_to(y0, (len(solved), len(y0)))
        if not ends_at_rest:
            return ys
        rest = self._steady(equations, ys[-1], last, solvers)
        return jnp.concatenate([ys[: len(finite)], rest[None]])
