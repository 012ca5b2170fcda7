"""`decide_from_draws`: a hypothesis test on draws that already exist."""

import dataclasses
import math
from typing import Any

import numpy as np

from mcjax.decisions.question import ask
from mcjax.decisions.result import OUTCOMES, Decision, Path, shortfall, steps_to_decide
from mcjax.io.selection import select_values
from mcjax.mixing.stored import Declared, checked_range, stored_basis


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

    It is the sharp test with a single look, at all the draws. It assumes independent chains that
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
    question = ask(threshold, error, indifference, "sharp", value_range)
    selection = select_values(draws, var=var, event=event)
    values = selection.values
    checked_range(values, question.value_range, selection.name)
    basis = stored_basis(selection, Declared(gap, reversible, stationary))
    if value_range is None and not selection.is_event:
        basis.assume(f"{selection.name} always lies between 0 and 1.", "estimated")
    basis.assume("The number of draws was chosen without looking at this test's outcome.")
    estimate = float(values.mean(dtype=np.float64))
    verdict, more, path = 0, None, None
    if basis.trusted:
        # The sequential rule gives its first look half the error; this look is the only one.
        rule = question.rule(basis.gap, basis.reversible, len(values))
        rule = dataclasses.replace(rule, error=2 * question.error)
        mean, length = question.unit(estimate), values.shape[1]
        if not (verdict := int(rule.verdict(mean, length, 1))):
            needed = steps_to_decide(rule, mean, -math.log(question.error))
            more, advice = shortfall(needed, values.size, "draws")
            basis.warnings.append(f"There are too few draws to decide. {advice}")
        steps = np.unique(np.linspace(1, length, 200).astype(np.int64))
        running = np.cumsum(values.mean(axis=0, dtype=np.float64))[steps - 1] / steps
        path = Path(steps * len(values), running, *map(question.original, rule.limits(steps, 1)))
    return Decision(
        name=selection.name,
        is_event=event is not None,
        outcome=OUTCOMES[verdict],
        estimate=estimate,
        chains=len(values),
        steps_per_chain=values.shape[1],
        steps=values.size,
        more_draws=more,
        path=path,
        **vars(question),
        **basis.fields(),
    )
