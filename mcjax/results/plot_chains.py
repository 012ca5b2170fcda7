"""Figures of what the chains did."""

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.plot_style import GREY, panels, wrapped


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
            panel.axvspan(*limits, alpha=0.35, color="#0072B2", label=label)
        name = "f" if means.ndim == 1 else f"f[{index}]"
        about = subject or f"the mean of {name}"
        panel.set(xlabel=wrapped(f"one chain's estimate of {about}"), ylabel="chains")
        panel.legend(frameon=False)
    return figure
