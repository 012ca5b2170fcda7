"""Figures of what the chains did: their means, and the running sum of a test."""

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.digits import exact
from mcjax.results.plot_style import COLOURS, GREY, panels, wrapped


def chain_means_figure(
    means: np.ndarray,
    limits: tuple[float, float] | None = None,
    label: str = "",
    subject: str | None = None,
) -> Figure:
    """A histogram of the chains' means or quantiles, for f's first components, with an interval."""
    columns = means.reshape(len(means), -1).T[:4]
    figure, axes = panels(len(columns))
    for index, (panel, column) in enumerate(zip(axes, columns, strict=True)):
        spread = np.ptp(column) > 1e-12 * np.abs(column).max()
        panel.hist(column, bins=min(40, 5 + len(column) // 10) if spread else 1, color=GREY)
        panel.axvline(column.mean(), color="black", label="mean of all chains")
        if limits is not None and np.isfinite(limits).all():
            panel.axvspan(*limits, alpha=0.35, color=COLOURS[0], label=label)
        name = "f" if means.ndim == 1 else f"f[{index}]"
        about = subject or f"the mean of {name}"
        panel.set(xlabel=wrapped(f"one chain's estimate of {about}"), ylabel="chains")
        panel.legend(frameon=False)
    return figure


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
