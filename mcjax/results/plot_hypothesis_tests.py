"""Error rates and stopping times of hypothesis tests, and the gap estimates behind them."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mcjax.results.plot_style import COLOURS, GREY, panels


class MeanTimes(NamedTuple):
    """One curve of mean stopping times against the threshold."""

    label: str
    thresholds: np.ndarray
    means: np.ndarray
    censored: np.ndarray
    #: The fixed-length test's sample size, if it has one.
    fixed: float | None


def error_rates_figure(lengths: np.ndarray, curves: Mapping[float, Any], chains: int) -> Figure:
    """Each δ's ((rate, low, high), bound) against the sample size."""
    figure, (panel,) = panels(width=6.4, height=4.2)
    for colour, (delta, ((rate, low, high), bound)) in zip(COLOURS, curves.items(), strict=False):
        seen = rate > 0
        bars = [(rate - low)[seen], (high - rate)[seen]]
        panel.errorbar(
            lengths[seen], rate[seen], bars, fmt="o-", ms=4, color=colour, label=f"δ = {delta:g}"
        )
        panel.plot(lengths, np.maximum(bound, 1e-30), "--", color=colour)
    panel.set(xscale="log", yscale="log", ylim=(0.1 / chains, 1.3))
    panel.set(xlabel="sample size n", ylabel="error rate")
    panel.legend(frameon=False, loc="lower left")
    return figure


def mean_times_figure(tests: Mapping[str, Sequence[MeanTimes]], truth: float) -> Figure:
    """One panel for each test."""
    figure, axes = panels(len(tests))
    for panel, (title, curves) in zip(axes, tests.items(), strict=True):
        for colour, curve in zip(COLOURS, curves, strict=False):
            whole = curve.censored == 0
            means = np.where(whole, curve.means, np.nan)
            panel.plot(curve.thresholds, means, ".-", color=colour, label=curve.label)
            panel.plot(curve.thresholds, curve.means, linewidth=0.5, color=colour)
            panel.plot(curve.thresholds[~whole], curve.means[~whole], "^", mfc="none", color=colour)
            if curve.fixed is not None:
                panel.axhline(curve.fixed, linestyle="--", linewidth=1, color=colour)
        panel.axvline(truth, color=GREY, linewidth=1, linestyle=":", label="mean of all chains")
        panel.set(title=title, yscale="log", xlabel="threshold r", ylabel="mean stopping time")
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    axes[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def distributions_figure(
    steps: np.ndarray, tests: Mapping[str, Mapping[str, np.ndarray]], fixed: np.ndarray | None
) -> Figure:
    """One panel for each test. `fixed` holds the chains' sorted fixed-test sample sizes."""
    figure, axes = panels(len(tests))
    for panel, (title, curves) in zip(axes, tests.items(), strict=True):
        for label, share in curves.items():
            panel.plot(steps, share, label=label)
        if fixed is not None:
            shares = np.arange(len(fixed) + 1) / len(fixed)
            panel.step([fixed[0], *fixed], shares, "--", where="post", color=GREY, label="fixed")
        panel.set(title=title, xscale="log", xlabel="steps", ylabel="share of chains stopped")
        panel.set_ylim(-0.02, 1.02)
    axes[-1].legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def gap_by_lag_figure(
    lags: np.ndarray, gaps: np.ndarray, names: Sequence[str], chosen: tuple[float, float]
) -> Figure:
    """Each coordinate's gap estimate, gaps[lag, coordinate], and the chosen (lag, gap)."""
    figure, (panel,) = panels(width=6.4, height=4.2)
    panel.plot(lags, gaps, label=list(names))
    panel.plot(*chosen, "o", color="black", label=f"chosen: η = {chosen[0]:,.0f}")
    panel.set(yscale="log", xlabel="lag η", ylabel="estimated gap")
    panel.legend(frameon=False)
    return figure


def gap_histogram_figure(gaps: np.ndarray, published: Sequence[float]) -> Figure:
    """The chains' gap estimates, with published quantiles."""
    figure, (panel,) = panels(width=6.4, height=4.2)
    panel.hist(gaps, bins=min(40, 5 + len(gaps) // 8), color=COLOURS[0])
    for index, value in enumerate(published):
        label = None if index else "authors' 5%, 50% and 95%"
        panel.axvline(value, color="black", linestyle="--", linewidth=1, label=label)
    panel.set(xlabel="one chain's estimated gap", ylabel="chains")
    panel.locator_params(axis="x", nbins=6)
    if published:
        panel.legend(frameon=False, loc="lower left", bbox_to_anchor=(0, 1))
    return figure
