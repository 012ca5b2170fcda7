"""Checks on the pilot and the run of a product. `names` has a name for each factor."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from mcjax.checks.faults import Fault
from mcjax.common.phrases import listed


def named(names: Sequence[str], chosen: np.ndarray) -> str:
    """The chosen factors, for a message."""
    return listed(itertools.compress(names, chosen), most=4)


def unmixed_factor(mixed: np.ndarray, names: Sequence[str], steps: int) -> Fault | None:
    """Some factor's gap estimate fails its own checks within `pilot_steps`."""
    if mixed.all():
        return None
    return Fault(
        f"After {steps:,} steps the chains for {named(names, ~mixed)} are stuck, too slow or in "
        "disagreement. There may be separate modes or a first-order transition."
    )


def rung_mismatch(
    energies: Sequence[np.ndarray],
    betas: np.ndarray,
    log_means: np.ndarray,
    names: Sequence[str],
    *,
    each_errors: float,
    sum_errors: float,
) -> Fault | None:
    """Neighbouring rungs of a ladder break Bennett's identity.

    With w = f/μ, E w/(1 + w) on one is E 1/(1 + w) on the next. `energies` are those at each rung,
    [chain, draw]. The last rung may have none.
    """
    steps = np.diff(betas)
    differences, variances = np.zeros((2, len(steps)))
    for rung in range(len(steps) - (not energies[-1].size)):
        here, there = (-steps[rung] * part - log_means[rung] for part in energies[rung : rung + 2])
        ours, theirs = expit(here).mean(axis=1), expit(-there).mean(axis=1)
        # The second term carries the error of μ, which each of these chains had a share in.
        ours = ours - theirs.mean() * (np.exp(here).mean(axis=1) - 1)
        differences[rung] = ours.mean() - theirs.mean()
        variances[rung] = sum(side.var(ddof=1) / len(side) for side in (ours, theirs))
    apart = np.abs(differences) > each_errors * np.sqrt(variances) + 1e-4
    limit = sum_errors * np.sqrt(2 * variances.sum()) + 1e-4
    if not apart.any() and abs(differences.sum()) <= limit:
        return None
    where = f"after {named(names, apart)}" if apart.any() else "along the ladder"
    return Fault(
        f"Neighbouring rungs disagree {where}. There may be a first-order transition that the "
        "chains cannot cross."
    )


def deeper_mode(lowest: float, searched: float, betas: np.ndarray, *, depth: float) -> Fault | None:
    """A chain meets an energy far below any that the search for cold starts found."""
    if (searched - lowest) * betas[-1] <= depth:
        return None
    return Fault(
        f"A chain met the energy {lowest:.6g}, well below the {searched:.6g} that the pilot's "
        "search found, so a deep mode may be undersampled."
    )


def excess_variance(
    variance: float, allowed: float, proved: bool, *, slack: float, proved_slack: float
) -> Fault | None:
    """The chains' means vary much more than the plan allows."""
    if variance / allowed <= (proved_slack if proved else slack):
        return None
    cause = (
        "The stated bounds cannot be right"
        if proved
        else "The pilot missed a slow mode or a rare large value"
    )
    return Fault(
        f"The chains disagree: their variance is {variance / allowed:.3g} times what was planned. "
        f"{cause}."
    )


def pilot_contradicted(
    difference: float, noise: float, precision: float, *, errors: float
) -> Fault | None:
    """The pilot's and the run's logarithms differ by more than their noise and the precision."""
    if abs(difference) <= max(errors * noise, precision / 2):
        return None
    return Fault(
        f"The pilot and the run differ by {abs(difference):.3g} in the logarithm. The pilot missed "
        "a slow mode or a rare large value."
    )


def rounding(
    log_factors: np.ndarray, eps: float, precision: float, *, share: float
) -> Fault | None:
    """The logarithms are so large that their rounding is not small beside the precision."""
    size = np.sum(1 + np.abs(log_factors))
    if size * eps <= share * precision:
        return None
    return Fault(
        f"Logarithms that total {size:.3g} in size are rounded too coarsely for a precision of "
        f"{precision:g}."
    )
