"""Further questions to a fit, each answered on fresh steps of its chains."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from mcjax.checks import LIVE, Basis, Caller, Stage, checked_gap
from mcjax.common.arrays import PyTree
from mcjax.common.randomness import fold_in
from mcjax.common.tracing import Partial
from mcjax.decisions.result import Decision
from mcjax.engine import clock
from mcjax.engine.journal import key_setting
from mcjax.errors import InputError
from mcjax.fitting.flat import Flat, at_each
from mcjax.fitting.posterior import Posterior, flattened
from mcjax.fitting.sampling import Sampled, counts_of
from mcjax.io import events
from mcjax.io.draws import Draws, Origin
from mcjax.io.export import as_draws
from mcjax.io.pytrees import named_arrays
from mcjax.preparation import stages
from mcjax.preparation.options import Accuracy, Sampler
from mcjax.preparation.prepared import Prepared
from mcjax.preparation.solver_check import start_compiling_check
from mcjax.results.base import CheckReport
from mcjax.temporal.judge import is_property
from mcjax.temporal.property import Property, on_grid, study_of
from mcjax.temporal.refinement import GridCheck, GridStudy, Margin, refuse_undefined
from mcjax.temporal.trajectories import TrajectorySource, chosen_condition


class Quantity(NamedTuple):
    """What a question is about."""

    name: str
    #: point -> its value.
    f: Callable[[jax.Array], Any]
    #: Its values at the fit's draws, [chain, draw].
    values: np.ndarray
    is_event: bool
    #: For a property: how its time grid compares with a finer one.
    grid: GridCheck | None = None


class Questions:
    """Keeps what a fit's questions share, and gives each its own random numbers."""

    def __init__(
        self,
        key: jax.Array,
        flat: Flat,
        sampled: Sampled,
        trajectories: TrajectorySource | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self._key, self._flat, self._sampled = key, flat, sampled
        self._numbers, self._texts = itertools.count(), dict[str, Quantity]()
        self._trajectories = trajectories
        #: Each property's grids, and what its last question was about.
        self._studies = dict[Hashable, GridStudy]()
        self._judged = dict[Hashable, tuple[Property, Quantity]]()
        #: What withdrew the fit's guarantee, and so withdraws that of every answer.
        self.faults, basis = sampled.basis.faults, sampled.piloted.basis.copy()
        basis.warn(*warnings, *(sampled.summary.warnings if self.faults else ()))
        basis.gap = sampled.run.basis.gap
        for fault in self.faults:
            basis.withdraw(fault)
        self._piloted = dataclasses.replace(sampled.piloted, basis=basis)

    def subject(self, asked: Any, condition: str | None) -> Quantity | Property:
        """Read a text or a function of the position. A property has yet to be given its grid."""
        if condition is not None and not isinstance(asked, str):
            raise InputError("condition is for a property that is given as text.")
        if isinstance(asked, Property):
            return asked
        if isinstance(asked, str):
            statement = _as_property(asked, self._sampled.named, self._trajectories, condition)
            if statement:
                return statement
            if asked not in self._texts:
                self._texts[asked] = _from_text(asked, self._flat, self._sampled.named)
            return self._texts[asked]
        if not callable(asked):
            raise InputError(
                f'Ask about a text, such as "tau > 5", or a function of the position, not a '
                f"{type(asked).__name__}."
            )
        f = Partial(_of_position, (asked, self._flat.constrain))
        values = at_each(f, self._sampled.points)
        if not isinstance(values, np.ndarray) or values[0, 0].size != 1:
            found = f"shape {values.shape[2:]}" if hasattr(values, "shape") else "several arrays"
            raise InputError(f"f must return one number, not {found}.")
        if not np.isfinite(values).all():
            raise InputError("f is NaN or infinite at some of the fit's draws.")
        return Quantity("f", f, values.reshape(values.shape[:2]), is_event=False)

    def quantity(self, subject: Quantity | Property, margin: Margin) -> Quantity:
        """The subject itself, or a property on a grid that is fine enough for the margin."""
        if not isinstance(subject, Property):
            return subject
        if (identity := _identity(subject)) not in self._studies:
            visited = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), self._sampled.positions)
            self._studies[identity] = study_of(subject, visited)
        with clock.phase(clock.CHECKS):
            grid = self._studies[identity].check(margin) if self._piloted.basis.trusted else None
        chosen, (last, quantity) = on_grid(subject, grid), self._judged.get(identity, (None, None))
        if last is None or quantity is None or not np.array_equal(last.times, chosen.times):
            quantity = _from_property(chosen, self._flat, self._sampled.points)
        self._judged[identity] = chosen, quantity
        return quantity._replace(grid=grid)

    def judged(self, text: str, condition: str | None) -> Property | None:
        """A property on the grid of its last question, or on its first grid if there was none."""
        found = _as_property(text, self._sampled.named, self._trajectories, condition)
        return found and self._judged.get(_identity(found), (found,))[0]

    def in_users_terms(self, answer: Any, quantity: Quantity) -> Any:
        """An answer with the quantity's name, and positions on their own scale."""
        named = {"name": quantity.name, "is_event": quantity.is_event or answer.is_event}
        return dataclasses.replace(
            answer, positions=self._flat.positions(answer.positions), **named
        )

    def next_question(self) -> tuple[jax.Array, dict[str, Any]]:
        """The question's key, and the settings by which a checkpoint knows it."""
        key = fold_in(self._key, next(self._numbers))
        return key, {"key": key_setting(key)}

    def piloted(
        self,
        key: jax.Array,
        quantity: Quantity,
        value_range: Any,
        accuracy: Accuracy,
        limits: Mapping[str, Any],
    ) -> Prepared:
        """Chains that average this quantity. The fit's own draws serve as their pilot."""
        sampled, before = self._sampled, self._piloted
        chains = sampled.run.chains.averaging(quantity.f, value_range)
        options = dataclasses.replace(before.options, **limits).checked()
        chains.progress, chains.compiles_apart = options.progress, True
        known: Any = {"pilot": counts_of(quantity.values, sampled.thin), "accuracy": accuracy}
        sampler = Sampler(chains.kernel, None, quantity.f, value_range)
        before = dataclasses.replace(before, sampler=sampler, options=options, **known)
        after = stages.for_another_question(key, before, chains)
        after = after.updated(solver_check=sampled.fields["solver_check"])
        named = LIVE.quantity if quantity.name == "f" else quantity.name
        after.basis.caller = after.basis.caller._replace(quantity=named)
        after.basis.check(Stage.QUESTION, grid=quantity.grid)
        if quantity.grid:
            after.basis.assume(quantity.grid.describe(), "estimated")
        if after.basis.trusted:
            start_compiling_check(chains, after.solver_check)
            _review(after, quantity, sampled.thin)
        return after


def checked_text(
    text: str, posterior: Posterior, *, condition: str | None = None
) -> Property | None:
    """Read a text as `Fit.decide` will, before there is a fit.

    Returns:
        The `Property` on its first grid, or None for a sound text in the table's names alone.

    Raises:
        InputError: Its spelling, a name, a window or the condition is wrong.
    """
    flat = flattened(posterior)
    point = np.zeros(flat.size, jax.dtypes.canonicalize_dtype(float))
    shapes = jax.eval_shape(flat.constrain, point)
    blank = jax.tree.map(lambda leaf: np.full((1, 2, *leaf.shape), 0.5).astype(leaf.dtype), shapes)
    named = as_draws(flat.in_order(blank), None, Origin(), ())
    if (found := _as_property(text, named, posterior.trajectories, condition)) is None:
        events.is_event(text, named)
    return found


def _as_property(
    text: str, named: Draws, trajectories: TrajectorySource | None, condition: str | None
) -> Property | None:
    """None if the table's names and the grammar of events are all that the text needs."""
    if is_property(text, named.names, trajectories.names if trajectories else ()):
        return Property(text, trajectories, condition=condition, parameters=named.names)
    if condition is not None:
        chosen_condition(trajectories, condition)
    return None


def unless_the_grid_decides(decision: Decision, quantity: Quantity, caller: Caller) -> Decision:
    """A test may end so near its threshold that the few verdicts that the grid changes matter."""
    grid = quantity.grid
    if grid is None or decision.outcome == "undecided":
        return decision
    margin = Margin(float(decision.indifference or 0), float(decision.threshold))
    basis = Basis(decision.reversible, caller._replace(stages=()), warnings=decision.warnings)
    basis.check(Stage.QUESTION, grid=grid.beside(margin.at(decision.estimate)))
    if basis.trusted:
        return decision
    notes: Any = basis.notes() | {"checks": CheckReport.joined([decision.checks, basis.report()])}
    return dataclasses.replace(decision, outcome="undecided", **notes)


def _review(own: Prepared, quantity: Quantity, thin: int) -> None:
    """The quantity may be slower than all that the pilot saw, or have no variance."""
    basis, values = own.basis, quantity.values
    assert own.pilot is not None and basis.gap is not None
    gap, verdicts = checked_gap(values[..., None], thin=thin, burnt_in=False)
    if gap.reliable and gap.value < basis.gap:
        basis.use_estimate(gap.value, verdicts, f"the fit's draws of {quantity.name}")
    if own.needs_variance(own.pilot):
        spaced = values[:, :: math.ceil(1 / (basis.speed * thin))]
        basis.check(Stage.QUESTION, quantity=basis.caller.quantity, values=spaced)


def _of_position(f: Callable[[PyTree], Any], constrain: Any, point: jax.Array) -> Any:
    return f(constrain(point))


def _from_text(text: str, flat: Flat, named: Draws) -> Quantity:
    values = events.quantity(text, named)
    is_event = values.dtype == bool

    def f(point: jax.Array) -> jax.Array:
        position = flat.in_order(flat.constrain(point))
        arrays = named_arrays(position, lists_are_arrays=False).values()
        vector = jnp.concatenate([jnp.ravel(array).astype(float) for array in arrays])
        return events.traced(text, named, lambda name: vector[named.position(name)])

    return Quantity(text.strip(), f, values, is_event)


def _identity(statement: Property) -> Hashable:
    # Whatever is stored under this keeps the trajectories alive, so their id stays their own.
    return statement.text, statement.condition, id(statement.trajectories)


def _from_property(statement: Property, flat: Flat, points: np.ndarray) -> Quantity:
    f = Partial(_of_position, (statement, flat.constrain))
    values, name = at_each(f, points), statement.text
    refuse_undefined(name, values)
    if statement.signals and statement.trajectories and statement.trajectories.conditions[1:]:
        name += f" (in {statement.condition})"
    return Quantity(name, f, values == 1, is_event=True)
