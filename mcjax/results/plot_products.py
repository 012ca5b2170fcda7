"""Figures of products, partition functions and rare events."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, PercentFormatter

from mcjax.results.plot_style import COLOURS, GREY, panels, plain

#: Each curve's name, and its x and y values.
NamedLines = Mapping[str, tuple[Any, Any]]


def product_figure(
    log_ratios: np.ndarray,
    precision: float | None,
    log_factors: np.ndarray,
    relaxations: np.ndarray | None,
    betas: np.ndarray | None,
) -> Figure:
    """The repetitions relative to their median, the running product, and the relaxation times."""
    shown = [
        len(log_ratios) > 0,
        len(log_factors) > 1 or not len(log_ratios),
        relaxations is not None,
    ]
    figure, axes = panels(sum(shown), width=4.4, height=3.4)
    places = np.arange(len(log_factors) + 1) if betas is None else betas
    if shown[0]:
        panel = axes.pop(0)
        panel.plot(np.arange(len(log_ratios)) + 1, np.expm1(np.minimum(log_ratios, 50)), "o")
        _precision_band(panel, precision)
        panel.set(xlabel="repetition", ylabel="difference from the median")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    if shown[1]:
        axes[0].plot(places, np.append(0, np.cumsum(log_factors)), "o-", markersize=4)
        axes[0].set(ylabel="log of the product so far" if betas is None else "ln Z(β) − ln Z(0)")
    if relaxations is not None:
        axes[-1].plot(places[:-1], relaxations, "o-", markersize=4)
        for place in places[:-1][np.isnan(relaxations)]:
            axes[-1].axvline(place, color=COLOURS[1], linewidth=1)
        stuck = "red: the chains did not mix" * bool(np.isnan(relaxations).any())
        axes[-1].set(ylabel="relaxation time (steps)", ylim=(0, None), title=stuck)
    for panel in axes:
        panel.set(xlabel="factor" if betas is None else "inverse temperature β")
        if betas is None:
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        elif betas[-1] > 50 * betas[1]:
            panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(betas[1])))
            panel.set_xlim(0, 1.3 * betas[-1])
    return figure


def _precision_band(panel: Any, precision: float | None) -> None:
    if precision is not None:
        panel.axhspan(-precision, precision, color=GREY, alpha=0.15, label="precision asked for")
        low, high = panel.get_ylim()
        panel.set_ylim(low, high + 0.12 * (high - low))
        panel.legend(frameon=False, loc="upper right", fontsize="small", ncols=3)
    panel.yaxis.set_major_formatter(PercentFormatter(1))


def density_figure(energies: np.ndarray, log_weights: np.ndarray) -> Figure:
    """The logarithm of the density of states."""
    figure, (panel,) = panels()
    panel.plot(energies, log_weights, "o", markersize=4)
    panel.set(xlabel="energy", ylabel="ln w, the log weight of that energy")
    return figure


def relative_errors_figure(errors: Mapping[str, np.ndarray], precision: float) -> Figure:
    """Each run's relative error, for a few named cases."""
    figure, axes = panels(len(errors), width=4.8, height=3.6)
    for panel, (name, values) in zip(axes, errors.items(), strict=True):
        panel.plot(np.arange(len(values)) + 1, values, "o", markersize=3)
        _precision_band(panel, precision)
        panel.set(xlabel="run", ylabel="relative error")
        panel.set_title(plain(name), fontsize="medium")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return figure


def cost_figure(observed: NamedLines, planned: Mapping[str, NamedLines], unit: str) -> Figure:
    """Observed errors against cost, and beside them the precision that each plan promises."""
    figure, axes = panels(1 + len(planned), width=4.8)
    titles = ["Observed", *planned]
    for panel, title, curves in zip(axes, titles, [observed, *planned.values()], strict=True):
        for (name, (costs, errors)), marker in zip(curves.items(), "os^", strict=False):
            panel.loglog(costs, errors, marker + "-", markersize=4, label=name)
        label = "root-mean-square relative error" if curves is observed else "promised precision"
        panel.set(xlabel=f"cost ({unit})", ylabel=label)
        panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        panel.yaxis.set_major_formatter(lambda value, _: f"{100 * value:g}%")
        panel.yaxis.set_minor_formatter(NullFormatter())
        low, high = np.log10(panel.get_xlim())
        panel.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set_title(title, fontsize="medium")
    axes[0].legend(frameon=False, fontsize="small")
    return figure


def rarity_figure(sums: Mapping[str, NamedLines], precision: float) -> Figure:
    """Relative errors against the probability. A curve's y values are [probability, run]."""
    figure, axes = panels(len(sums))
    for panel, (title, curves) in zip(axes, sums.items(), strict=True):
        for index, (name, (probabilities, errors)) in enumerate(curves.items()):
            places = np.repeat(probabilities, np.shape(errors)[1]) / 1.3**index
            panel.semilogx(places, np.ravel(errors), ".", markersize=4, label=name)
        _precision_band(panel, precision)
        panel.invert_xaxis()
        panel.set(xlabel="probability", ylabel="relative error")
        panel.set_title(title, fontsize="medium")
    return figure
