"""Figures of how far chains' means stray, against the bounds on it."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.plot_style import COLOURS, GREY, panels

_LINES = ("--", "-", "-.", ":")


def tails_figure(
    deviations: np.ndarray, grid: np.ndarray, log_tails: Mapping[str, np.ndarray], title: str
) -> Figure:
    """The share of chains at least as far out as each deviation, on its side, against curves.

    Each curve is given at the distances in `grid`, and is drawn on both sides.
    """
    figure, (panel,) = panels(width=7.4, height=4.2)
    for sign, label in ((-1, "chains"), (1, None)):
        distances, counts = np.unique(sign * deviations[sign * deviations >= 0], return_counts=True)
        shares = np.cumsum(counts[::-1])[::-1] / len(deviations)
        panel.step(sign * distances, shares, where="pre", color="black", label=label, zorder=3)
    both = np.concatenate([-grid[::-1], grid])
    for (name, curve), colour, line in zip(log_tails.items(), COLOURS, _LINES, strict=False):
        panel.plot(both, np.exp([*curve[::-1], *curve]), line, color=colour, label=name)
    panel.set(yscale="log", ylim=(0.5 / len(deviations), 1.5), xlim=(both[0], both[-1]))
    panel.set(title=title, xlabel="one chain's mean − the mean of all", ylabel="tail probability")
    panel.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)
    panel.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def marginals_figure(
    densities: Mapping[str, np.ndarray], edges: np.ndarray, exact: tuple[np.ndarray, np.ndarray]
) -> Figure:
    """Histograms, given as densities on the bins between `edges`, each under one exact curve."""
    figure, axes = panels(len(densities), width=4.6, height=3.4)
    for panel, (name, density) in zip(axes, densities.items(), strict=True):
        panel.stairs(density, edges, fill=True, color=GREY, alpha=0.6, label="draws")
        panel.plot(*exact, color=COLOURS[0], label="quadrature")
        panel.set(xlabel=name, ylabel="posterior density", xlim=(edges[0], edges[-1]))
        panel.legend(frameon=False)
    return figure
