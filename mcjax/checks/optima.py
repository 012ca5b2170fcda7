"""The check that a fit's chains have not passed over an optimum that its search found."""

from typing import Any, NamedTuple

import numpy as np

from mcjax.checks.faults import Fault, Labels, Strength


class Visits(NamedTuple):
    """Chains that were started at the optima, beside those of the pilot."""

    #: Each optimum's coordinates and log density.
    optima: np.ndarray
    log_densities: np.ndarray
    #: For each of those chains: its optimum, and its log importance weights in time.
    origins: np.ndarray
    log_weights: np.ndarray
    #: The last states of the pilot's chains.
    pilot: Any


def unheld_optimum(visits: Visits, labels: Labels, *, share: float) -> Fault | None:
    """Chains that start at a known optimum stay where the sampler seldom goes.

    A chain enters a place as seldom as it leaves it. So if chains soon leave an optimum, or their
    importance weights there are like any others, the run holds it at its weight. Otherwise it may
    hold any probability at all.
    """
    late = np.median(visits.log_weights[:, -visits.log_weights.shape[1] // 4 :], axis=1)
    is_away = late > visits.pilot.log_weight.max()
    shares = np.bincount(visits.origins, is_away) / np.bincount(visits.origins)
    if shares.max() <= share:
        return None
    lost, points = int(shares.argmax()), visits.pilot.position
    distances = np.abs(visits.optima[lost] - np.median(points, axis=0)) / (points.std(0) + 1e-30)
    column = int(distances.argmax())
    place = labels.place(column, visits.optima[lost, column], points[:, None])
    return Fault(
        f"The chains do not hold an optimum that may have much of the probability. It is where "
        f"{place}, with a log density of {visits.log_densities[lost]:.1f} against "
        f"{np.median(visits.pilot.logdensity):.1f} in the chains.",
        strength=Strength.FINAL,
    )
