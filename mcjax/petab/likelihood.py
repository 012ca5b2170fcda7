"""The simulated value of every measurement, and the likelihood of them all."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array
from mcjax.petab.batch import Batch
from mcjax.petab.formulas import TIME, names_in, needed, number, resolved, substituted
from mcjax.petab.model import Study
from mcjax.petab.priors import LOG_UNITS, scaled
from mcjax.petab.slots import Slots, table_values
from mcjax.petab.solvers import Solvers


class Likelihood:
    """Functions of a vector of the estimated parameters, on the linear scale."""

    def __init__(self, study: Study, solvers: Solvers) -> None:
        measured, together = study.measurements, dict[Any, list[int]]()
        at_rest = {each.condition for each in measured if each.time == math.inf}
        for row, each in enumerate(measured):
            experiment = study.experiments[each.condition]
            kind = (experiment.start, experiment.after_rest is None, each.condition in at_rest)
            together.setdefault(kind, []).append(row)
        self._solvers, self._groups = solvers, [_Group(study, rows) for rows in together.values()]
        self._order = np.argsort([row for group in self._groups for row in group.rows])

        observables = [study.observables[each.observable] for each in measured]
        values = np.array([each.value for each in measured])
        self._units = np.array([LOG_UNITS[each.scale] for each in observables])
        self._is_laplace = np.array([each.is_laplace for each in observables])
        self._values, logs = values, self._units > 0
        # The density is that of the measurement itself, and not of its logarithm.
        jacobian = np.log(values[logs] * self._units[logs]).sum()
        normalisers = np.where(self._is_laplace, math.log(2), math.log(2 * math.pi) / 2)
        self._constant = -float(jacobian + normalisers.sum())

    def simulated(self, vector: Array) -> tuple[Array, Array]:
        """For each measurement, in the table's order: its simulated value and its noise's scale."""
        parts = [part for group in self._groups for part in group.simulated(vector, self._solvers)]
        values, noise = (jnp.concatenate(each)[self._order] for each in zip(*parts, strict=True))
        return values, noise

    def residuals(self, values: Array, noise: Array) -> Array:
        """For what was `simulated`, each measurement's error in units of its noise's scale."""
        errors = values - self._values
        if (logs := self._units > 0).any():
            # A value that should be near zero may be just below it, by the solver's tolerance.
            positive = jnp.maximum(jnp.where(logs, values, 1), 0)
            measured = scaled(self._values, self._units)
            errors = jnp.where(
                logs, jnp.log(positive) / np.where(logs, self._units, 1) - measured, errors
            )
        return errors / noise

    def log_likelihood(self, vector: Array) -> Array:
        """With all of its constants. It is NaN after a failed solve."""
        return self.given(*self.simulated(vector))

    def given(self, values: Array, noise: Array) -> Array:
        """The log-likelihood, for what was `simulated`."""
        residuals = self.residuals(values, noise)
        misfits = jnp.where(self._is_laplace, abs(residuals), residuals**2 / 2)
        return self._constant - jnp.sum(misfits + jnp.log(noise))


class _Group:
    """The measurements of one `Batch`. Those of each observable are computed at once."""

    def __init__(self, study: Study, rows: list[int]) -> None:
        self._study, measured = study, study.measurements
        by_observable = dict[str, list[int]]()
        for row in rows:
            by_observable.setdefault(measured[row].observable, []).append(row)
        self.rows = [row for some in by_observable.values() for row in some]
        self._observables = []
        for name, some in by_observable.items():
            slots, observable = Slots(study), study.observables[name]
            overrides = slots.merged_changes([study.overrides[row] for row in some], {})
            formulas = [substituted(x, overrides) for x in (observable.formula, observable.noise)]
            self._observables.append((formulas, slots, len(some)))

        ids = list(dict.fromkeys(measured[row].condition for row in rows))
        wanted = [formula for formulas, *_ in self._observables for formula in formulas]
        self._batch = Batch(study, [study.experiments[name] for name in ids], wanted)
        self._lanes = np.array([ids.index(measured[row].condition) for row in self.rows])
        self._row_times = np.array([measured[row].time for row in self.rows])
        self._times, self._places = np.unique(self._row_times, return_inverse=True)
        ends = np.array([self._row_times[self._lanes == lane].max() for lane in range(len(ids))])
        self._ends = ends if ends.min() < ends.max() else None

    def simulated(self, vector: Array, solvers: Solvers) -> list[tuple[Array, Array]]:
        """Values and noise for each observable, which together are in the order of `rows`."""
        courses, solved = self._batch.solve(vector, self._times, solvers, self._ends)
        at_rows, solved = courses[self._lanes, self._places], solved[self._lanes]
        table, parts, first = table_values(self._study, vector), [], 0
        rules = self._study.model.rules
        for formulas, slots, count in self._observables:
            some, first = slice(first, first + count), first + count
            values = table | slots.values(vector) | {TIME: jnp.asarray(self._row_times[some])}
            used = needed(names_in(*formulas), rules)
            values |= {
                x: at_rows[some, i] for i, x in enumerate(self._batch.variables) if x in used
            }
            value, noise = map(number, resolved(formulas, rules, values))
            parts.append((jnp.where(solved[some], value, jnp.nan), jnp.broadcast_to(noise, count)))
        return parts
