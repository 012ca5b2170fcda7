"""`decide_from_draws`: a hypothesis test on draws that already exist."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from mcjax.checks import Basis
from mcjax.common import validate
from mcjax.decisions import unbounded
from mcjax.decisions.question import Question, ask, ask_of_any_f
from mcjax.decisions.result import OUTCOMES, Decision, Path, shortfall, steps_to_decide
from mcjax.intervals.stored_basis import Declared, stored_basis
from mcjax.intervals.stored_means import MeanRequest, examined, rounding_warning
from mcjax.io.selection import Selection, select_values


def decide_from_draws(
    draws: Any,
    *,
    threshold: float,
    var: str | None = None,
    event: str | None = None,
    error: float = 0.01,
    indifference: float | None = None,
    value_range: tuple[float, float] | None = None,
    gap: float | None = None,
    reversible: bool | None = None,
    stationary: bool = False,
) -> Decision:
    """Decide whether the mean of a variable, or an event's probability, is above a threshold.

    It is `decide`'s test with a single look, at all the draws. It assumes independent chains that
    are stationary from their first draw, and a number of draws that was chosen without looking at
    the outcome.

    Args:
        draws, var, event, gap, reversible, stationary: As for `interval`.
        threshold, error, indifference, value_range: As for `decide`.

    Returns:
        A `Decision`. It is "undecided", with a warning, if the chains cannot be trusted or the
        draws are too few. In the second case `more_draws` says about how many more would decide.

    Raises:
        InputError: An argument is out of range, or a value is not finite or not in `value_range`.
    """
    question = ask_of_any_f(threshold, error, indifference, "sharp", value_range)
    selection = select_values(draws, var=var, event=event)
    values, name = selection.values, selection.name
    if selection.is_event and question.value_range is None:
        question = ask(threshold, error, indifference, "sharp", None)
    if value_range is None and not (values.min() >= 0 and values.max() <= 1):
        question = dataclasses.replace(question, value_range=None)
    if question.value_range:
        validate.holding_range(values, question.value_range, name)
    basis = stored_basis(selection.model, Declared(gap, reversible, stationary), selection)
    if value_range is None and question.value_range and not selection.is_event:
        basis.assume(f"{name} always lies between 0 and 1.", "estimated")
    basis.assume("The number of draws was chosen without looking at this test's outcome.")

    walkers = selection.model.origin.walkers
    test = (_bounded if question.value_range else _unbounded)(question, selection, basis)
    more = None
    if test.basis.trusted and not test.verdict:
        if selection.rounding >= abs(test.mean - question.threshold):
            test.basis.warn(rounding_warning(name))
        else:
            more, advice = shortfall(test.needed * walkers, values.size, "draws")
            test.basis.warn(f"There are too few draws to decide. {advice}")
    return Decision(
        name=name,
        is_event=selection.is_event,
        outcome=OUTCOMES[test.verdict],
        estimate=test.mean,
        chains=len(values),
        steps_per_chain=values.shape[1] // walkers,
        steps=values.size // walkers,
        more_draws=more,
        path=test.path,
        **vars(dataclasses.replace(question, method=test.method)),
        **test.basis.fields(),
    )


class _Test(NamedTuple):
    basis: Basis
    mean: float
    method: str
    verdict: int = 0
    #: The steps in all that a verdict would take.
    needed: float = math.inf
    path: Path | None = None


def _bounded(question: Question, selection: Selection, basis: Basis) -> _Test:
    chains, walkers = len(selection.values), selection.model.origin.walkers
    each_step = selection.values.mean(axis=0, dtype=np.float64).reshape(-1, walkers).mean(axis=1)
    estimate, length = float(selection.values.mean(dtype=np.float64)), len(each_step)
    if not basis.trusted:
        return _Test(basis, estimate, "sharp")
    # The sequential rule gives its first look half the error; this look is the only one.
    rule = question.rule(basis.gap, basis.reversible, chains)
    rule = dataclasses.replace(rule, error=2 * question.error)
    extremes = np.clip(question.unit(estimate + selection.rounding * np.array([-1, 1])), 0, 1)
    first, second = rule.verdict(extremes, length, 1)
    needed = steps_to_decide(rule, question.unit(estimate), -math.log(question.error))
    steps = np.unique(np.linspace(1, length, 200).astype(np.int64))
    running = np.cumsum(each_step)[steps - 1] / steps
    path = Path(steps * chains, running, *map(question.original, rule.limits(steps, 1)))
    return _Test(basis, estimate, "sharp", int(first) if first == second else 0, needed, path)


def _unbounded(question: Question, selection: Selection, basis: Basis) -> _Test:
    mean = examined(selection, basis, MeanRequest(1 - 2 * question.error), presume_range=False)
    seen, unit = mean.evidence, mean.unit
    if not mean.basis.trusted:
        return _Test(mean.basis, float(seen.mean) * unit, mean.method)
    region = question.indifference and question.indifference / unit
    scaled = dataclasses.replace(question, threshold=question.threshold / unit, indifference=region)
    look = unbounded.look_at(scaled, seen, question.error, selection.rounding / unit)
    needed = unbounded.steps_to_decide(scaled, seen, question.error)
    ends = unit * np.array([[seen.mean], [look.lower], [look.upper]])
    path = Path(np.array([seen.chains * seen.steps]), *ends)
    return _Test(mean.basis, float(seen.mean) * unit, look.method, look.verdict, needed, path)
