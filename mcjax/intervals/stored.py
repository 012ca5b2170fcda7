"""`interval`: a confidence interval from draws that already exist."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from mcjax.common import validate
from mcjax.errors import InputError
from mcjax.intervals.result import Interval
from mcjax.intervals.stored_basis import Declared, stored_basis
from mcjax.intervals.stored_means import MeanRequest, examined, intervals
from mcjax.intervals.stored_quantiles import Quantiles
from mcjax.io.draws import Draws
from mcjax.io.selection import blocks_of, finite_model, select_values, selected


def interval(
    draws: Any,
    *,
    var: str | None = None,
    event: str | None = None,
    confidence: float = 0.95,
    method: str = "auto",
    value_range: tuple[float, float] | None = None,
    gap: float | None = None,
    reversible: bool | None = None,
    variance: float | None = None,
    asymptotic_variance: float | None = None,
    stationary: bool = False,
    quantile: float | None = None,
) -> Interval:
    """A confidence interval for the mean or a quantile of some draws, valid at their actual length.

    It assumes independent chains that are stationary from their first draw. Chains that are stuck,
    too short or in disagreement get the guarantee "none", the whole range as their interval, and a
    warning.

    Args:
        draws: Values of f after the burn-in, [chain, draw]. Or a model's draws: anything that
            `read_draws` takes, such as files, a dict of arrays, ArviZ's object or a `Run`.
        var, event: Which variable of a model, or an event such as ``"tau > 2"``.
        confidence: The least probability that the interval holds the true mean.
        method: "sharp", "hoeffding", "chain-means" or "bernstein" for a bounded f; "catoni",
            "chebyshev", "rosenthal" or "clt" for any. "auto" chooses from the range and the number
            of chains.
        value_range: The least and greatest values that f can take. Events have (0, 1).
        gap: The spectral gap of a reversible kernel; giving it alone declares reversibility, with a
            warning. Otherwise it is the pseudo spectral gap. By default it is estimated.
        reversible: Declare whether the kernel is reversible. By default it is only if the source
            names a sampler that is.
        variance, asymptotic_variance: V and σ², if they are known.
        stationary: Declare that the chains are stationary from their first draw. Without it, that
            is only checked, and the guarantee is at best "estimated".
        quantile: Ask about this quantile, such as 0.975, in place of the mean. It needs no range
            and no variance.

    Returns:
        An `Interval`, whose `assumptions` list what was supplied and what was estimated.

    Raises:
        InputError: An argument is out of range, a value is not finite or not in `value_range`, or
            the method needs a `value_range` and has none.
    """
    given = {"variance": variance, "asymptotic_variance": asymptotic_variance}
    known = {
        name: validate.number(name, value) for name, value in given.items() if value is not None
    }
    if min(known.values(), default=0) < 0:
        raise InputError("A variance cannot be negative.")
    confidence = validate.probability("confidence", confidence)
    asked = MeanRequest(confidence, method, validate.range_if_bounded(value_range), known)
    level = checked_quantile(quantile, method)
    selection = select_values(draws, var=var, event=event)
    model, name, values = selection.model, selection.name, selection.values
    basis = stored_basis(model, Declared(gap, reversible, stationary), selection)
    if level is None:
        (result,) = intervals([examined(selection, basis, asked)], confidence)
        return dataclasses.replace(result, is_event=selection.is_event)
    if event is not None:
        raise InputError("An event has a probability, and no quantile. Give a variable.")
    limits = asked.value_range and validate.holding_range(values, asked.value_range, name)
    quantiles = Quantiles([level], model, basis, confidence)
    return quantiles.intervals([name], values[None], limits)[0][0]


def checked_quantile(quantile: Any, method: Any) -> float | None:
    """The level of the quantile that is asked about, if one is."""
    if quantile is None:
        return None
    if method not in ("auto", "sharp"):
        raise InputError(f'A quantile has only the method "sharp", not {method!r}.')
    return validate.probability("quantile", quantile)


def intervals_of_all(
    draws: Draws, names: Sequence[str], asked: MeanRequest, declared: Declared
) -> dict[str, Interval]:
    """An interval for the mean of each of several finite variables, on one basis."""
    basis = stored_basis(finite_model(draws), declared)
    means = [
        examined(selected(draws, name, values), basis, asked)
        for some, block in blocks_of(draws, names)
        for name, values in zip(some, block, strict=True)
    ]
    return dict(zip(names, intervals(means, asked.confidence), strict=True))
