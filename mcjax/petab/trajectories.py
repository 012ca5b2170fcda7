"""The course in time of anything in a problem's model, in any of its conditions."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array
from mcjax.errors import InputError, suggest
from mcjax.ode.table import increasing_times
from mcjax.petab.batch import Batch
from mcjax.petab.formulas import TIME, Formula, evaluated, is_known, number, resolved, substituted
from mcjax.petab.model import Experiment, Study
from mcjax.petab.slots import table_values
from mcjax.petab.solvers import Solvers
from mcjax.petab.triggers import moments_in


class Trajectories:
    """A problem's model, to be read at any times. Take it from `PetabProblem.trajectories`.

    Args:
        study, solvers, vector_of: The problem's parts.

    Attributes:
        conditions: The ids of the simulation conditions in version 1, or the experiments in version
            2, that have measurements. If a simulation condition follows several pre-equilibrations,
            each pair is "before:main". Measurements that name no experiment are in "default".
        names: The observables, species, parameters, compartments and reactions that can be read.
    """

    def __init__(self, study: Study, solvers: Solvers, vector_of: Callable[[Any], Array]) -> None:
        self._study, self._solvers, self._vector_of = study, solvers, vector_of
        self.conditions = tuple(study.experiments)
        variables = [*study.model.names, *study.estimated, *study.fixed]
        self.names = tuple(dict.fromkeys([*study.observables, *variables]))

    def span(self, condition: str) -> tuple[float, float]:
        """The times that a condition's measurements cover.

        Args:
            condition: One of `conditions`.

        Returns:
            Its start, and its last finite measurement time, or the start again if it has none.
        """
        start = self._experiment(condition).start
        return start, max([start, *self._measured(condition)])

    def stops(self, condition: str) -> np.ndarray:
        """The times that a grid should include.

        Args:
            condition: One of `conditions`.

        Returns:
            The increasing times, within its `span`, of its start, its measurements, its changes,
            and the jumps and events whose times depend on no estimated parameter and no state.
        """
        study, model, experiment = self._study, self._study.model, self._experiment(condition)
        (start, end), definitions = self.span(condition), model.at_start | experiment.initial
        names = [name for name in definitions if name not in model.rules | model.rates]
        definitions = {x: definitions[x] for x in names if x not in study.estimated}
        values = study.fixed | dict(
            zip(names, resolved(names, definitions, study.fixed), strict=True)
        )
        read = [*model.dynamics, *model.rules, *(x.formula for x in study.observables.values())]
        moments, found = moments_in(read, model.rules), list[float]()
        for changes in (experiment.after_rest or {}, *experiment.later.values()):
            values |= {name: evaluated(value, values) for name, value in changes.items()}
            found += filter(is_known, (evaluated(moment, values) for moment in moments))
        # A moment is found by a division, which may leave it a rounding from what was written.
        rounded = [float(f"{x:.12g}") for x in found]
        times = np.union1d(rounded, [start, *experiment.later, *self._measured(condition)])
        return times[(times >= start) & (times <= end)]

    def values(
        self, position: Mapping[str, Any], times: Any, names: Iterable[str], condition: str
    ) -> dict[str, Array]:
        """Solve one condition for one position. It works under `jit` and `vmap`.

        Args:
            position: The estimated parameters by id, on the linear scale.
            times: Increasing times that are not traced, none of them before the start.
            names: Some of `names`.
            condition: One of `conditions`.

        Returns:
            Each name's values at the times. After a failed solve they are NaN.

        Raises:
            InputError: A name or the condition is unknown, or this condition's measurements do not
                give one set of values to an observable's placeholders.
        """
        study, experiment = self._study, self._experiment(condition)
        if (times := increasing_times("times", times))[0] < experiment.start:
            raise InputError(f"{condition} starts at {experiment.start:g}, after {times[0]:g}.")
        formulas = {name: self._formula(name, condition) for name in names}
        batch, vector = Batch(study, [experiment], [*formulas.values()]), self._vector_of(position)
        courses, solved = batch.solve(vector, times, self._solvers)
        values = table_values(study, vector) | {TIME: jnp.asarray(times, vector.dtype)}
        values |= {name: courses[0, :, i] for i, name in enumerate(batch.variables)}
        found = map(number, resolved(formulas.values(), study.model.rules, values))
        solved = jnp.broadcast_to(solved, len(times))
        return {x: jnp.where(solved, y, jnp.nan) for x, y in zip(formulas, found, strict=True)}

    def _experiment(self, condition: str) -> Experiment:
        if condition not in self.conditions:
            hint = suggest(str(condition), self.conditions)
            raise InputError(f"The problem has no measured condition {condition!r}.{hint}")
        return self._study.experiments[condition]

    def _measured(self, condition: str) -> list[float]:
        rows = self._study.measurements
        return [each.time for each in rows if each.condition == condition and each.time < math.inf]

    def _formula(self, name: str, condition: str) -> Formula:
        study = self._study
        if name not in self.names:
            raise InputError(f"The problem has no {name!r}.{suggest(name, self.names)}")
        if (observable := study.observables.get(name)) is None:
            return name
        if not (placeholders := observable.placeholders):
            return observable.formula
        rows = zip(study.measurements, study.overrides, strict=True)
        given = (overrides for row, overrides in rows if row[:2] == (name, condition))
        choices = {tuple(overrides[each] for each in placeholders) for overrides in given}
        if len(choices) != 1:
            reason = "give them different values" if choices else "do not include it"
            raise InputError(
                f"{name} has no single course in {condition}. Its formula has the placeholders "
                f"{', '.join(placeholders)}, and that condition's measurements {reason}. Use the "
                "species and parameters in its formula instead."
            )
        return substituted(observable.formula, dict(zip(placeholders, *choices, strict=True)))
