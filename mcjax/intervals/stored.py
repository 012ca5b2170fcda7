"""`interval`: a confidence interval from draws that already exist."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from mcjax.common import checks
from mcjax.errors import InputError
from mcjax.intervals import methods
from mcjax.intervals.result import Interval
from mcjax.io.selection import Selection, all_variables, select_values
from mcjax.mixing import variances
from mcjax.mixing.pooled import Gap, spectral_gap
from mcjax.mixing.stored import Declared, checked_range, stored_basis
from mcjax.results.basis import Basis

#: The lag window spans this many relaxation times, so it misses about exp(-4) = 2% of σ².
_WINDOW_RELAXATIONS = 4
#: σ² from the means of m chains has a relative standard error of √(2 / (m - 1)). From 10 chains
#: (47%) it may raise the lag window's estimate, and from 200 (10%) it replaces it.
_CHAIN_MEANS_USABLE, _CHAIN_MEANS_SUFFICE = 10, 200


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
) -> Interval:
    """A confidence interval for the mean of some draws, valid at their actual length.

    It assumes independent chains that are stationary from their first draw. Chains that are stuck,
    too short or in disagreement get the guarantee "none", the whole range as their interval, and a
    warning.

    Args:
        draws: Values of f after the burn-in, [chain, draw]. Or a model's draws: files, a dict of
            arrays, or an object of ArviZ, xarray or NumPyro.
        var, event: Which variable of a model, or an event such as ``"tau > 2"``.
        confidence: The least probability that the interval holds the true mean.
        method: "sharp", "hoeffding", "chain-means" or "bernstein" for a bounded f; "chebyshev",
            "rosenthal" or "clt" for any. "auto" chooses from the range, what is declared about
            the kernel, and the number of chains.
        value_range: The least and greatest values that f can take. Events have (0, 1).
        gap: The spectral gap of a reversible kernel; giving it declares reversibility. With
            ``reversible=False`` it is the pseudo spectral gap. By default it is estimated.
        reversible: Declare whether the kernel is reversible. It is not assumed.
        variance, asymptotic_variance: V and σ², if they are known.
        stationary: Declare that the chains are stationary from their first draw. Without it, that
            is only checked, and the guarantee is at best "estimated".

    Returns:
        An `Interval`, whose `assumptions` list what was supplied and what was estimated.

    Raises:
        InputError: An argument is out of range, a value is not finite or not in `value_range`, or
            the method needs a `value_range` and has none.
    """
    given = {"variance": variance, "asymptotic_variance": asymptotic_variance}
    known = {name: checks.number(name, value) for name, value in given.items() if value is not None}
    if min(known.values(), default=0) < 0:
        raise InputError("A variance cannot be negative.")
    selection = select_values(draws, var=var, event=event)
    options = (confidence, method, value_range, Declared(gap, reversible, stationary))
    return _interval(selection, *options, known=known, is_event=event is not None)


def intervals_of_all(
    draws: Any,
    names: Iterable[str],
    *,
    confidence: float = 0.95,
    method: str = "auto",
    value_range: tuple[float, float] | None = None,
    gap: float | None = None,
    reversible: bool | None = None,
    stationary: bool = False,
) -> dict[str, Interval]:
    """An interval for each of several variables of one `Draws`, from a single gap estimate."""
    everything = all_variables(draws)
    shared = None if gap else spectral_gap(everything, reversible=bool(reversible))
    options = (confidence, method, value_range, Declared(gap, reversible, stationary))
    results = {}
    for name in names:
        values = np.asarray(draws[name], np.float64)
        if not np.isfinite(values).all():
            select_values(draws, var=name)  # It raises the error that says where.
        selection = Selection(values, None, name, name in draws.booleans, (), (), draws.divergences)
        results[name] = _interval(selection, *options, known={}, shared=shared)
    return results


def _interval(
    selection: Selection,
    confidence: float,
    method: str,
    value_range: Any,
    declared: Declared,
    *,
    known: dict[str, Any],
    shared: Gap | None = None,
    is_event: bool = False,
) -> Interval:
    values, name = selection.values, selection.name
    chains, length = values.shape
    confidence = checks.probability("confidence", confidence)
    guessed = value_range is None and not selection.is_event and _zeros_and_ones(values)
    if value_range is not None or selection.is_event or guessed:
        value_range = checked_range(values, (0, 1) if value_range is None else value_range, name)
    knows_kernel = declared.gap is not None or bool(declared.reversible)
    method = methods.choose(
        method, value_range, chains=chains, knows_kernel=knows_kernel, name=name
    )
    basis = stored_basis(selection, declared, shared)
    if guessed:
        basis.assume(
            f"{name} lies between 0 and 1, as every draw is one or the other.", "estimated"
        )
    methods.note_assumptions(basis, method, value_range, name)
    if method == "chain-means" and basis.trusted:
        basis.assume("Nothing about the gap, except to check that the chains have mixed.")
    chain_means = values.mean(axis=1, dtype=np.float64)
    if method in methods.NEED_VARIANCES and basis.trusted:
        known = _with_variances(known, values, chain_means, basis, name)
    low, high = value_range or (-math.inf, math.inf)
    if basis.trusted:
        evidence = methods.Evidence(
            mean=chain_means.mean(),
            chain_means=chain_means,
            chains=chains,
            steps=length,
            gap=basis.gap,
            reversible=basis.reversible,
            value_range=value_range,
            **known,
        )
        low, high = methods.limits(method, evidence, confidence)
    return Interval(
        name=name,
        is_event=is_event,
        estimate=float(chain_means.mean()),
        low=float(low),
        high=float(high),
        confidence=confidence,
        method=method,
        value_range=value_range,
        chains=chains,
        steps_per_chain=length,
        steps=values.size,
        chain_means=chain_means,
        **basis.fields(),
    )


def _zeros_and_ones(values: np.ndarray) -> bool:
    binary = lambda part: bool(np.all((part == 0) | (part == 1)))
    return binary(values[:, :8]) and binary(values)


def _with_variances(
    known: dict[str, Any], values: np.ndarray, means: np.ndarray, basis: Basis, name: str
) -> dict[str, Any]:
    """Estimate whichever of the two variances was not supplied."""
    if len(known) == 2:
        basis.assume("The variances are as supplied.")
        return known
    chains, length = values.shape
    squares = np.subtract(values, values.mean(dtype=np.float64), dtype=np.float64).ravel()
    scale = float(values.max()) - float(values.min())
    squares /= scale or math.inf
    squares *= squares
    weighty = squares.sum() ** 2 / (squares @ squares) if scale else 0.0
    basis.distrust(methods.too_sparse(weighty, basis, name))
    if not basis.trusted:
        return known
    lags = min(math.ceil(_WINDOW_RELAXATIONS / basis.speed), (length - 1) // 4)
    # A window misses whatever is slower than it is long. Whole chains do not, but few are noisy.
    estimates = (
        [variances.asymptotic_variance(values, size=lags)] if chains < _CHAIN_MEANS_SUFFICE else []
    )
    if chains >= _CHAIN_MEANS_USABLE:
        estimates.append(length * variances.asymptotic_variance(means[:, None], method="chains"))
    basis.assume("The variances estimated from these draws are the true ones.", "estimated")
    return {"variance": squares.mean() * scale**2, "asymptotic_variance": max(estimates), **known}
