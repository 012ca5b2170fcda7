"""What can be assumed about draws that were made elsewhere, by an unknown kernel."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.common import checks
from mcjax.errors import InputError
from mcjax.mixing.agreement import irregularity
from mcjax.mixing.pooled import Gap, spectral_gap
from mcjax.results.basis import Basis

#: An array with at most this many rows is never suspected of being transposed. A convention.
_FEW_CHAINS = 20
#: The correlation between the means of neighbouring chains has the standard error 1/√chains if they
#: are independent. A normal variable passes this many with probability 3e-7.
_NEIGHBOUR_ERRORS = 5
#: More chains than draws gets a warning if the "draws" are few enough to be a usual number of
#: chains. A convention.
_SUSPICIOUSLY_SHORT = 64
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


def stored_basis(selection: Any, declared: Declared, shared: Gap | None = None) -> Basis:
    """The gap of the selected draws, supplied or estimated, and any reason to distrust them.

    Only a reversible chain has a spectral gap, so supplying one declares reversibility unless
    `reversible` is False. `shared` is an estimate already made from the model's variables.
    """
    values, (gap, reversible, stationary) = selection.values, declared
    chains, length = values.shape
    basis = Basis(gap is not None if reversible is None else bool(reversible))
    basis.warnings += selection.warnings
    basis.use_divergences(selection.divergences, values.size)
    if chains > max(length, _FEW_CHAINS):
        _check_orientation(basis, values)
    if not basis.trusted:
        return basis
    if gap is not None:
        basis.gap = checks.gap(gap)
        basis.assume(f"The {basis.gap_name} is at least {basis.gap:.3g}, as supplied.")
        basis.distrust(irregularity(values[..., None], basis.speed) or _slower(values, basis))
    elif shared is not None:
        basis.use_estimate(shared, "all the model's variables")
        basis.distrust(irregularity(values[..., None], basis.speed) if basis.trusted else None)
    else:
        others = selection.variables
        features = values if others is None else np.concatenate([others, values[..., None]], axis=2)
        source = "these values alone" if others is None else "all the model's variables"
        basis.use_estimate(spectral_gap(features, reversible=basis.reversible), source)
    kind = "reversible, as declared" if basis.reversible else "perhaps not reversible"
    basis.assume(f"The chains are independent, and {kind}.")
    if checks.flag("stationary", stationary):
        basis.assume("They are stationary from their first draw, as declared.")
    else:
        basis.assume("They are stationary from their first draw. No drift was seen.", "estimated")
    return basis


def _check_orientation(basis: Basis, values: np.ndarray) -> None:
    """Many short chains are legitimate, but independent chains do not resemble their neighbours."""
    centred = values.mean(axis=1) - values.mean()
    text = (
        f"The array has {len(values):,} chains of {values.shape[1]} draws, which looks "
        "transposed: it must be [chain, draw]."
    )
    if centred[1:] @ centred[:-1] > _NEIGHBOUR_ERRORS * (centred @ centred) / np.sqrt(len(values)):
        basis.distrust(text)
    elif values.shape[1] <= _SUSPICIOUSLY_SHORT:
        basis.warnings.append(text)


def _slower(values: np.ndarray, basis: Basis) -> str | None:
    """Whether the draws plainly mix more slowly than the supplied gap allows."""
    part = values[: max(4, _MOST_EXAMINED // values.shape[1]), :_MOST_EXAMINED]
    # Averaging neighbours hides the negative eigenvalues, which the supplied gap ignores.
    seen = spectral_gap(part[:, 1:] + part[:, :-1] if part.shape[1] > 1 else part)
    # The mean squared step is 2 V (1 - ρ), so this asks for a positive correlation ρ at lag 1.
    fading = part.shape[1] > 8 and np.mean(np.diff(part) ** 2) < 2 * part.var()
    if seen.reliable and fading and _SLOWER_FACTOR * seen.value < basis.speed:
        return (
            f"The draws mix far more slowly than gap={basis.gap:g} allows; they suggest about "
            f"{seen.value:.2g}. Leave the gap out to have it estimated."
        )
    return None


def checked_range(values: np.ndarray, value_range: Any, name: str) -> tuple[float, float]:
    """The range, once every value is known to lie in it."""
    low, high = checks.value_range(value_range)
    # A limit such as 0.1 is rounded in float32 draws, perhaps outward.
    least, most = min(low, float(np.float32(low))), max(high, float(np.float32(high)))
    smallest, largest = float(values.min()), float(values.max())
    if smallest < least or largest > most:
        raise InputError(
            f"{name} takes the value {smallest if smallest < least else largest:.7g}, outside "
            f"value_range=({low:g}, {high:g}). Give a range that holds every value it can take."
        )
    return low, high
