"""The waterfall of a search for optima."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mcjax.results.plot_style import COLOURS, GREY, panels

#: Starts that ended further below the best are drawn at this distance.
_FARTHEST = 1e6


def waterfall_figure(log_densities: np.ndarray, reached: np.ndarray) -> Figure:
    """The starts in order. `reached` is the number of each one's optimum, or -1."""
    figure, (panel,) = panels(width=6.4)
    below, ranks = np.minimum(log_densities[0] - log_densities, _FARTHEST), np.arange(len(reached))
    kinds: list[tuple[str, np.ndarray, Any]] = [
        ("the best optimum", reached == 0, {"color": COLOURS[1]}),
        ("another optimum", reached > 0, {"color": COLOURS[0]}),
        ("stopped on its way", reached < 0, {"color": GREY, "fillstyle": "none", "mew": 0.6}),
    ]
    for label, chosen, style in kinds:
        if chosen.any():
            name = f"{label} ({chosen.sum():,})"
            panel.plot(ranks[chosen] + 1, below[chosen], "o", ms=3.5, label=name, **style)
    panel.set_yscale("symlog", linthresh=1)
    panel.set_ylim(-0.1, 2 * max(below.max(), 1))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlabel="start, in order of its result", ylabel="log density below the best")
    panel.legend(frameon=False)
    return figure
