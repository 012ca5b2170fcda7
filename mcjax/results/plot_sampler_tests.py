"""Panels for tests of a sampler: rank histograms, ECDF differences and rejection rates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from mcjax.results.plot_style import COLOURS, GREY, panels

#: The chance that a correct sampler's curve or histogram leaves the grey band anywhere.
_OUTSIDE = 0.01
_BAND = {"color": GREY, "alpha": 0.25, "linewidth": 0, "label": "99% band if correct"}


def _ecdfs(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, ...]:
    points = np.unique(np.concatenate([first, second]))
    return points, *(np.searchsorted(np.sort(x), points, "right") / len(x) for x in (first, second))


def largest_difference(first: np.ndarray, second: np.ndarray) -> tuple[float, float, float]:
    """The value at which two samples' ECDFs are furthest apart, and both ECDFs there."""
    points, a, b = _ecdfs(first, second)
    worst = np.argmax(abs(a - b))
    return float(points[worst]), float(a[worst]), float(b[worst])


def _draw_difference(panel: Any, x: np.ndarray, difference: np.ndarray, size: float) -> None:
    reach = np.sqrt(np.log(2 / _OUTSIDE) / (2 * size))
    panel.axhspan(-reach, reach, **_BAND)
    panel.axhline(0, color="black", linewidth=0.8)
    panel.step(np.append(0, x), np.append(0, difference), where="post", color=COLOURS[0])


def draw_two_samples(panel: Any, fitted: np.ndarray, direct: np.ndarray) -> None:
    """The difference of two ECDFs, on the scale of their pooled quantiles."""
    points, a, b = _ecdfs(fitted, direct)
    pooled = (a + b) / 2
    _draw_difference(panel, pooled, a - b, len(fitted) / 2)
    ticks = np.unique(np.searchsorted(pooled, [0.05, 0.275, 0.5, 0.725, 0.95]))
    panel.set_xticks(pooled[ticks], [f"{value:.3g}" for value in points[ticks]])
    panel.set(xlabel="value, spaced by quantile", ylabel="ECDF: sampler − direct")


def draw_one_sample(panel: Any, cdf: np.ndarray) -> None:
    """An ECDF less the claimed CDF, given that CDF at the sorted draws."""
    _draw_difference(panel, cdf, np.arange(1, len(cdf) + 1) / len(cdf) - cdf, len(cdf))
    panel.set(xlabel="claimed CDF", ylabel="ECDF − claimed CDF")


def draw_counts(
    panel: Any, counts: np.ndarray, chances: np.ndarray, labels: Sequence[str], xlabel: str
) -> None:
    """A histogram, with the range in which each bar should end."""
    places = np.arange(len(counts))
    low, high = stats.binom.interval(1 - _OUTSIDE / len(counts), counts.sum(), chances)
    panel.bar(places, counts, width=0.7, color=COLOURS[0])
    panel.bar(places, high - low, bottom=low, width=1, **{**_BAND, "alpha": 0.45})
    every = -(-len(counts) // 10)
    panel.set_xticks(places[::every], labels[::every])
    panel.set(xlabel=xlabel, ylabel="count", ylim=(0, 1.2 * max(counts.max(), high.max())))


def agreement_figure(groups: Mapping[str, tuple[Any, Any]]) -> Figure:
    """Rejection rates against the published ones, for each group of a table's cells."""
    figure, (panel,) = panels(width=5.2, height=4.6)
    panel.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for (name, (published, ours)), marker in zip(groups.items(), "os^vD<>", strict=False):
        panel.plot(published, ours, marker, markersize=5, alpha=0.7, label=name)
    root: Any = (lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: np.sign(x) * x**2)
    ticks = [0, 0.01, 0.1, 0.25, 0.5, 0.75, 1]
    panel.set_xscale("function", functions=root)
    panel.set_yscale("function", functions=root)
    panel.set(xlabel="published rejection rate", ylabel="mcjax's rejection rate")
    panel.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    panel.set(xlim=(-0.001, 1.06), ylim=(-0.001, 1.06))
    panel.legend(frameon=False, loc="upper left")
    return figure
