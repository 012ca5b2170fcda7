"""The running sum of a test, between its boundaries."""

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.digits import exact
from mcjax.results.plot_style import COLOURS, panels, wrapped


def running_sum_figure(
    steps: np.ndarray,
    mean: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    threshold: float,
    outcome: str,
    subject: str,
) -> Figure:
    """The pooled sum of f, less what the threshold would give, at each look."""
    figure, (panel,) = panels(width=6.4, height=4.2)
    marker = "." if len(steps) < 60 else None
    for limit, name, colour in ((upper, "above", COLOURS[2]), (lower, "below", COLOURS[1])):
        reachable = np.where(np.isfinite(limit), (limit - threshold) * steps, np.nan)
        panel.plot(steps, reachable, "--", marker=marker, color=colour, label=f'say "{name}"')
    excess = (mean - threshold) * steps
    panel.plot([0, *steps], [0, *excess], marker=marker, color=COLOURS[0], label="running sum")
    panel.plot(steps[-1], excess[-1], "o", color="black", label=outcome)
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set(xlabel="steps N, over all chains", ylabel=f"running sum − {exact(threshold)} N")
    panel.set_title(wrapped(f"Is {subject} above {exact(threshold)}?"), fontsize=10)
    panel.legend(frameon=False)
    return figure
