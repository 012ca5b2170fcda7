"""Methods side by side, on problems with known answers."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.plot_style import COLOURS, GREY, panels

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


def calibration_figure(
    rows: Mapping[str, Mapping[str, Mapping[str, float]]],
    methods: Mapping[str, tuple[str, float]],
    outcomes: Sequence[str],
    *,
    hard: Collection[str],
) -> Figure:
    """The shares of the outcomes, [problem][method][outcome], with one panel for each method.

    `methods` has each one's title and stated error.
    """
    figure, axes = panels(len(methods), width=3.1, height=1.4 + 0.22 * len(rows))
    heights, colours = np.arange(len(rows)), (COLOURS[1], "#CCCCCC", COLOURS[5], COLOURS[0])
    for panel, (method, (title, error)) in zip(axes, methods.items(), strict=True):
        left = np.zeros(len(rows))
        for outcome, colour in zip(outcomes, colours, strict=True):
            shares = np.array([row[method][outcome] for row in rows.values()])
            label = outcome if panel is axes[0] else None
            panel.barh(heights, shares, left=left, color=colour, label=label)
            left += shares
        panel.axvline(error, color="black", linestyle="--", linewidth=1)
        panel.set(xlim=(0, 1), ylim=(len(rows) - 0.5, -0.5), xlabel="share of runs", yticks=[])
        panel.set_title(title, fontsize=10)
        panel.grid(visible=False)
    axes[0].set_yticks(heights, [name + " (hard)" * (name in hard) for name in rows], fontsize=9)
    figure.legend(loc="outside upper center", ncols=len(outcomes), frameon=False)
    return figure
