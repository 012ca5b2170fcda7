"""A model's curves against its data."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.plot_style import COLOURS, panels


class FittedQuantity(NamedTuple):
    """One quantity: the model's curves [draw, time], and points to set them against."""

    curves: np.ndarray
    times: np.ndarray
    values: np.ndarray
    #: Standard deviations of measurements. Without them the points are a property's limits.
    deviations: np.ndarray | None


def fit_figure(
    times: np.ndarray, quantities: Mapping[str, FittedQuantity], time_label: str
) -> Figure:
    """The posterior median and 95% band of each quantity."""
    figure, axes = panels(len(quantities), width=4.2, height=3.7)
    entries: dict[str, Any] = {}
    for panel, (title, (curves, at, values, deviations)) in zip(
        axes, quantities.items(), strict=True
    ):
        low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], axis=0)
        panel.fill_between(times, low, high, color=COLOURS[0], alpha=0.25, linewidth=0)
        panel.plot(times, median, color=COLOURS[0], label="model, with 95% band")
        if deviations is None:
            panel.plot(
                at, values, "_", ms=16, mew=2, color=COLOURS[1], label="limits of the property"
            )
        else:
            panel.errorbar(at, values, deviations, fmt="o", ms=3, lw=1, color="black", label="data")
        panel.set(title=title, xlabel=time_label)
        entries |= dict(zip(*reversed(panel.get_legend_handles_labels()), strict=True))
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return figure
