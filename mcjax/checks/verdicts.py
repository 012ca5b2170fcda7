"""Running the checks of one stage on the arrays that it supplies.

A check asks for arrays by the names of its positional parameters. The usual ones are these:

    draws      [chain, draw, column], with `labels` for the columns
    thin       the steps between draws
    steps      the steps that each chain has made
    gap        the effective gap of one step, so that a relaxation time is 1 / gap steps
    tolerance  the probability that the chains may miss with no harm to the answer
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from mcjax.checks.callers import Stage
from mcjax.checks.faults import Fault
from mcjax.checks.table import CHECKS

#: The checks that ran, in the table's order, each with its fault or None.
Verdicts = dict[str, Fault | None]


def judge(stage: Stage, **arrays: Any) -> Verdicts:
    """Run each check of a stage whose arrays are all here. An array that is None is not here."""
    checks = [check for check in CHECKS.values() if stage in check.stages]
    if unused := set(arrays).difference(*(_parameters(check.find) for check in checks)):
        raise TypeError(f"No check of the stage {stage.value!r} takes {sorted(unused)}.")
    verdicts = Verdicts()
    for check in checks:
        offered, parameters = arrays | check.limits, _parameters(check.find)
        given = {name: offered[name] for name in parameters if offered.get(name) is not None}
        if any(required and name not in given for name, required in parameters.items()):
            continue
        if "draws" in given and len(given["draws"]) < check.fewest_chains:
            continue
        fault = check.find(**given)
        verdicts[check.name] = fault and fault._replace(check=check.name)
        if fault and check.ends_stage:
            break
    return verdicts


def first_fault(verdicts: Verdicts, tolerance: float = 0.0) -> Fault | None:
    """The first fault that matters at this tolerance."""
    return next((fault for fault in verdicts.values() if fault and fault.matters(tolerance)), None)


@functools.cache
def _parameters(function: Callable[..., Any]) -> dict[str, bool]:
    """Whether each parameter is required."""
    parameters = inspect.signature(function).parameters
    return {name: each.default is each.empty for name, each in parameters.items()}
