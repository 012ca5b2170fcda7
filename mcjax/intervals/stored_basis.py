"""The gap of stored draws, supplied or estimated, and any reason to distrust them."""

from typing import NamedTuple

import numpy as np

from mcjax.common import validate
from mcjax.intervals import convergence, orientation
from mcjax.intervals.suspects import suspects_of
from mcjax.io.draws import Draws
from mcjax.io.selection import Selection
from mcjax.mixing import pooled
from mcjax.mixing.agreement import irregularity
from mcjax.mixing.correlations import standardized
from mcjax.mixing.diagnostics import Diagnostics
from mcjax.results.basis import Basis

#: A supplied gap is checked on about this many draws, from at least 4 chains. A limit on cost.
_MOST_EXAMINED = 500_000
#: A supplied gap is refused if it is this many times the estimate. Averaging neighbours halves a
#: slow chain's decay at lag 1, so the margin in effect is about 2. On 8 AR(1) chains of 2,000 draws
#: with gap 0.05, a claim of 1.5, 2 and 3 times that was refused in 0, 93 and 100 of 100 runs.
_SLOWER_FACTOR = 4


class Declared(NamedTuple):
    """What the caller says of the chains, as `mcjax.interval` describes it."""

    gap: float | None
    reversible: bool | None
    stationary: bool


def stored_basis(
    model: Draws,
    declared: Declared,
    asked: Selection | None = None,
    known: Diagnostics | None = None,
) -> Basis:
    """What every answer from these draws rests on.

    Args:
        model: The variables that are finite throughout.
        declared: The caller's word, which comes before the source's.
        asked: The quantity of a single question, which is checked with the variables.
        known: The diagnostics of all the variables, if they have been computed.
    """
    stationary = validate.flag("stationary", declared.stationary)
    basis, kind = _reversibility(model, declared)
    basis.warnings += model.all_warnings()
    basis.use_divergences(model.divergences, model.values[..., 0].size)
    for flaw in model.origin.flaws:
        basis.distrust(flaw)
    features, names = suspects_of(model, asked)
    if not model.axes_known:
        orientation.check(basis, features)
    if declared.gap is not None:
        basis.gap = validate.gap(declared.gap)
        basis.assume(f"The {basis.gap_name} is at least {basis.gap:.3g}, as supplied.")
    if not basis.trusted:
        return basis

    if declared.gap is None:
        alone = features.shape[2] == 1
        gap = _estimate(features, model.origin.walkers, basis.reversible)
        basis.use_estimate(gap, "these values alone" if alone else "all the model's variables")
    else:
        scaled = standardized(features)
        basis.distrust(irregularity(scaled, basis.speed) or _slower(scaled, basis))
    # R-hat and ESS name a variable, so they are worth having beside any other warning.
    supplied = declared.gap is not None
    basis.distrust(convergence.objection(features, names, model, basis, known, supplied=supplied))

    basis.assume(f"The chains are independent, and {kind}.")
    if stationary:
        basis.assume("They are stationary from their first draw, as declared.")
    else:
        basis.assume("They are stationary from their first draw. No drift was seen.", "estimated")
    for text in model.origin.unknowns:
        basis.assume(text)
    if supplied and declared.reversible is None and model.origin.reversible is None:
        basis.warnings.append(
            "Giving a gap alone declares the kernel reversible. Confirm that with --reversible (in "
            "Python, reversible=True). If it may not be, or the gap is a pseudo spectral gap, give "
            "--not-reversible (in Python, reversible=False)."
        )
    return basis


def _reversibility(model: Draws, declared: Declared) -> tuple[Basis, str]:
    """A basis that knows whether the kernel is reversible, and the words that say how it knows."""
    sampler, named = model.origin.sampler, model.origin.reversible
    if declared.reversible is not None:
        basis, source = Basis(bool(declared.reversible)), "as declared"
    elif named is not None:
        basis, source = Basis(named), f"as {sampler} is"
    else:
        # Only a reversible chain has a spectral gap.
        basis, source = Basis(declared.gap is not None), "as declared"
    return basis, f"reversible, {source}" if basis.reversible else "perhaps not reversible"


def _estimate(features: np.ndarray, walkers: int, reversible: bool) -> pooled.Gap:
    """An ensemble is one chain, so its mean must mix too, and be long enough to show it."""
    gap = pooled.spectral_gap(features, reversible=reversible)
    if walkers == 1 or not gap.reliable:
        return gap
    means = features.reshape(-1, walkers, *features.shape[1:]).mean(axis=1)
    whole = pooled.spectral_gap(means, reversible=reversible)
    return min(gap, whole, key=lambda each: (each.reliable, each.value))


def _slower(features: np.ndarray, basis: Basis) -> str | None:
    """Whether standardized draws plainly mix more slowly than the supplied gap allows."""
    part = features[: max(4, _MOST_EXAMINED // features.shape[1]), :_MOST_EXAMINED]
    if part.shape[1] <= 8:
        return None
    # The mean squared step is 2 V (1 - ρ), so this asks for a positive correlation ρ at lag 1.
    fading = (np.diff(part, axis=1) ** 2).mean(axis=(0, 1)) < 2 * part.var(axis=(0, 1))
    if not fading.any():
        return None
    # Averaging neighbours hides the negative eigenvalues, which the supplied gap ignores.
    seen = pooled.spectral_gap((part[:, 1:] + part[:, :-1])[..., fading])
    if seen.reliable and _SLOWER_FACTOR * seen.value < basis.speed:
        return (
            f"The draws mix far more slowly than gap={basis.gap:g} allows; they suggest about "
            f"{seen.value:.2g}. Leave the gap out to have it estimated."
        )
    return None
