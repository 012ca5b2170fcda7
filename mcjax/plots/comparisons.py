"""Methods side by side, on problems with known answers."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from mcjax.plots.style import COLOURS, GREY, panels

ByCellAndMethod = Mapping[str, Mapping[str, float]]


def gap_ratios_figure(
    families: Sequence[str], gaps: Sequence[float], pooled: np.ndarray, paper: np.ndarray
) -> Figure:
    """Estimates over the true gap, [family, gap, run], one panel for each family."""
    figure, axes = panels(len(families), width=3.2, height=3.4)
    for panel, family, *both in zip(axes, families, pooled, paper, strict=True):
        panel.axhspan(0.75, 1.1, color=GREY, alpha=0.15, linewidth=0)
        for ratios, label, shift in zip(both, ("pooled", "paper's"), (0.93, 1.07), strict=True):
            low, middle, high = np.quantile(ratios, [0.05, 0.5, 0.95], axis=1)
            bars = [middle - low, high - middle]
            panel.errorbar(np.multiply(gaps, shift), middle, bars, fmt="o", ms=4, label=label)
        panel.set(title=family, xscale="log", yscale="log", xlabel="true gap")
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    axes[0].set_ylabel("estimate / true gap")
    axes[0].legend(frameon=False)
    return figure


def coverage_figure(coverage: ByCellAndMethod, width: ByCellAndMethod, confidence: float) -> Figure:
    """Each method's coverage and relative width, one row for each cell."""
    figure, (left, right) = panels(2, width=5.8, height=7.5)
    names = list(coverage)
    methods = list(coverage[names[0]])
    rows = np.arange(len(names))
    for index, method in enumerate(methods):
        style = {
            "marker": "osD^vP*Xd"[index],
            "color": (*COLOURS[:6], GREY, "black", "#B00020")[index],
            "linestyle": "",
            "markersize": 4.5,
        }
        heights = rows + 0.08 * (index - len(methods) / 2)
        relative = np.array([width[name][method] / width[name]["clt"] for name in names])
        left.plot([coverage[name][method] for name in names], heights, label=method, **style)
        right.plot(np.where(relative > 0, relative, np.nan), heights, **style)
    left.axvline(confidence, color="black", linestyle="--", linewidth=1)
    left.set(xlabel="coverage", yticks=rows, yticklabels=names)
    right.set(xlabel="median width / CLT width", xscale="log", yticks=rows, yticklabels=[])
    for panel in (left, right):
        panel.set_ylim(len(names) - 0.5, -0.5)
        panel.grid(axis="y", visible=False)
        for row in rows[::2]:
            panel.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, linewidth=0)
    figure.legend(loc="outside upper center", ncols=len(methods), frameon=False)
    return figure
