"""A posterior table as a figure."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from mcjax.results.digits import confidence_percent, percent
from mcjax.results.plot_style import COLOURS, GREY, panels, plain

#: More variables than this would not be legible.
MOST_ROWS = 20
#: An estimate, its two limits, and whether they are guaranteed.
Mark = tuple[float, float, float, bool]


class Marks(NamedTuple):
    """What is drawn of one variable."""

    mean: Mark
    quantiles: Sequence[Mark]


def posterior_figure(
    rows: Mapping[str, Marks], levels: Sequence[float], confidence: float
) -> Figure:
    """Each variable on its own scale: a line through its quantiles, and a dot for its mean."""
    shown = dict(itertools.islice(rows.items(), MOST_ROWS))
    figure, axes = panels(1, len(shown), width=7.2, height=0.55 + 0.8 / len(shown))
    for panel, (name, (mean, quantiles)) in zip(axes, shown.items(), strict=True):
        panel.use_sticky_edges = False
        places = [mark[0] for mark in quantiles]
        panel.plot(places, np.zeros(len(places)), "|-", color="black", markersize=9, linewidth=1)
        panel.plot(mean[0], 1, "o", color="black", markersize=3.5)
        for height, (_, low, high, bounded) in [(1, mean), *((0, mark) for mark in quantiles)]:
            if bounded and np.isfinite([low, high]).all():
                panel.barh(height, high - low, 0.7, low, color=COLOURS[5])
        if not mean[3]:
            what = "the mean is" if any(mark[3] for mark in quantiles) else "all is"
            where = {"transform": panel.transAxes, "ha": "right", "va": "top"}
            panel.text(1, 1, f"{what} declined", color=COLOURS[1], fontsize=8, **where)
        panel.set_ylabel(plain(name[:40]), rotation=0, ha="right", va="center")
        panel.set(ylim=(-0.7, 1.7), yticks=[])
        panel.spines["left"].set_visible(False)
        panel.tick_params(labelsize=8, colors=GREY)
    percents = ", ".join(percent(level) for level in levels[:7])
    handles = [
        Line2D([], [], color="black", marker="o", markersize=3.5, linestyle="", label="mean"),
        Line2D([], [], color="black", marker="|", linewidth=1, label=f"quantiles ({percents})"),
        Patch(
            color=COLOURS[5], label=f"{confidence_percent(confidence)} Monte Carlo limits of each"
        ),
    ]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    if len(shown) < len(rows):
        figure.supxlabel(f"The first {len(shown)} of {len(rows):,} variables.", fontsize=9)
    return figure
