"""The figures and tables of a study: Figure 1 of Gyori and Paulin, with the sharp test beside."""

import dataclasses
from typing import Any

import numpy as np

from mcjax.bounds.rules import StoppingRule
from mcjax.bounds.stopping import expected_stopping_time
from mcjax.decisions.statistics import (
    Rate,
    error_rate,
    mean_stopping_time,
    proportion,
    stopping_distribution,
)
from mcjax.experiments._findings import Picture, ResultTable
from mcjax.experiments._study import METHODS, Grid, StoppingStudy
from mcjax.results import plot_hypothesis_tests as plots


@dataclasses.dataclass(frozen=True)
class StudyFindings:
    """Statistics of a study, taking the mean of all its chains as the truth."""

    study: StoppingStudy
    grid: Grid
    gaps: np.ndarray
    reversible: bool
    value_range: tuple[float, float]

    @property
    def truth(self) -> float:
        """The mean of f over every chain."""
        return self.study.tally.mean.item()

    def _rule(self, method: str, threshold: Any, error: float, region: float) -> StoppingRule:
        low, high = self.value_range
        return StoppingRule(
            method=method,
            reversible=self.reversible,
            threshold=(threshold - low) / (high - low),
            error=error,
            indifference=region / (high - low) if region else None,
            gap=self.gaps,
        )

    def fixed_test(self) -> dict[float, tuple[Rate, np.ndarray]]:
        """For each δ: the fixed test's error rate at r = truth - δ, and the mean of its bound."""
        means, lengths = self.study.early_means, self.study.lengths[:, None]
        curves = {}
        for delta in self.grid.fixed_indifferences:
            threshold = self.truth - delta
            rate = proportion((means < threshold).sum(axis=1), means.shape[1])
            log_bounds = self._rule("fixed", threshold, 0.5, delta).log_error(lengths)
            curves[delta] = rate, np.exp(log_bounds).mean(axis=1)
        return curves

    def _mean_times(self, kind: str, series: dict[str, tuple[float, float]]) -> Any:
        panels = {}
        for method in METHODS:
            curves = []
            for label, (error, delta) in series.items():
                part = self.study.by_method[method, kind].pick(error, delta, self.grid.thresholds)
                fixed = self._rule("fixed", 0.0, error, delta).look(1).mean() if delta else None
                curves.append(
                    plots.MeanTimes(label, part.tests[:, 0], *mean_stopping_time(part.stops), fixed)
                )
            panels[_title(method, kind)] = curves
        return plots.mean_times_figure(panels, self.truth)

    def _distributions(self, kind: str, delta: float) -> Any:
        error, steps = self.grid.errors[0], self.study.tally.steps
        by_method = {m: self.study.by_method[m, kind] for m in METHODS}
        parts = {m: f.pick(error, delta, self.grid.highlighted) for m, f in by_method.items()}
        earliest = min(part.stops.steps.min(initial=steps) for part in parts.values())
        times = np.geomspace(earliest / 2, steps, 400)
        panels = {}
        for method, (tests, stops) in parts.items():
            shares = stopping_distribution(stops, times)
            labels = (f"r = {r:g}" for r in tests[:, 0])
            panels[_title(method, kind)] = dict(zip(labels, shares, strict=True))
        fixed = np.sort(self._rule("fixed", 0.0, error, delta).look(1)) if delta else None
        return plots.distributions_figure(times, panels, fixed)

    def pictures(self) -> list[Picture]:
        """Six figures, in the paper's order."""
        errors, deltas = self.grid.errors, self.grid.indifferences
        error, delta = errors[0], deltas[0]
        censored = " A triangle is a lower bound: some chains had not stopped."
        fixed = " Dashed: the fixed-length test."
        return [
            Picture(
                "figure-1a",
                plots.error_rates_figure(self.study.lengths, self.fixed_test(), len(self.gaps)),
                "Error rates of the fixed-length test at r = mean − δ, with exact 95% intervals, "
                "under their bounds (dashed). Lengths with no error are not drawn.",
            ),
            Picture(
                "figure-1b",
                self._mean_times("region", {f"δ = {d:g}": (error, d) for d in deltas}),
                f"Mean stopping times with an indifference region, ε = {error:g}.{fixed}{censored}",
            ),
            Picture(
                "figure-1c",
                self._mean_times("region", {f"ε = {e:g}": (e, delta) for e in errors}),
                f"Mean stopping times with an indifference region, δ = {delta:g}.{fixed}{censored}",
            ),
            Picture(
                "figure-1d",
                self._distributions("region", delta),
                f"The share of chains that have stopped, δ = {delta:g} and ε = {error:g}.{fixed}",
            ),
            Picture(
                "figure-1e",
                self._mean_times("open", {f"ε = {e:g}": (e, 0.0) for e in errors}),
                f"Mean stopping times with no indifference region.{censored}",
            ),
            Picture(
                "figure-1f",
                self._distributions("open", 0.0),
                f"The share of chains that have stopped, with no region and ε = {error:g}.",
            ),
        ]

    def speed_ups(self) -> list[dict[str, Any]]:
        """Algorithm 3 against the sharp test, on the same groups of chains with the same gap."""
        paper, sharp = (self.study.by_method[method, "pooled"] for method in METHODS)
        slow, fast = (mean_stopping_time(each.stops) for each in (paper, sharp))
        low, high = self.value_range
        rows = []
        for index, (threshold, error, _) in enumerate(paper.tests):
            rule = self._rule("sequential", threshold, error, 0.0)
            rule = dataclasses.replace(rule, gap=np.median(self.gaps), chains=self.grid.pool)
            bound = expected_stopping_time(rule, (self.truth - low) / (high - low))
            rows.append(
                {
                    "threshold": threshold,
                    "sequential": slow.mean[index] * self.grid.pool,
                    "sequential_bound": bound * self.grid.pool,
                    "sharp": fast.mean[index] * self.grid.pool,
                    "ratio": np.nan
                    if fast.censored[index]
                    else slow.mean[index] / fast.mean[index],
                    "censored": int(slow.censored[index] + fast.censored[index]),
                }
            )
        return rows

    def tables(self) -> list[ResultTable]:
        """The comparison of the two tests, and every wrong answer."""
        speed = ResultTable(
            f"Mean steps to decide at error {self.grid.errors[0]:g}, with no region"
            + f", pooling {self.grid.pool} chains" * (self.grid.pool > 1),
            ("threshold", "Algorithm 3", "its bound", "sharp", "ratio", "not stopped"),
            [tuple(row.values()) for row in self.speed_ups()],
            "A test that had not stopped counts at the run's length, so its mean is a lower bound.",
        )
        rows = []
        for (method, kind), (tests, stops) in self.study.by_method.items():
            if kind != "pooled":
                rate = error_rate(
                    stops, mean=self.truth, threshold=tests[:, 0], indifference=tests[:, 2]
                ).rate
                wrong = round(rate.sum() * len(self.gaps))
                rows.append(
                    (_title(method, kind), stops.steps.size, int(stops.censored.sum()), wrong)
                )
        return [
            speed,
            ResultTable("Sequential tests", ("test", "runs", "not stopped", "wrong"), rows),
        ]

    def arrays(self) -> dict[str, np.ndarray]:
        """Everything behind the figures."""
        arrays = {
            "gaps": self.gaps,
            "chain_means": self.study.tally.means,
            "lengths": self.study.lengths,
            "early_means": self.study.early_means,
        }
        for (method, kind), (tests, stops) in self.study.by_method.items():
            parts = {"tests": tests, **stops._asdict()}
            arrays |= {f"{method}_{kind}_{name}": part for name, part in parts.items()}
        return arrays


def _title(method: str, kind: str) -> str:
    if method == "sharp":
        return "Sharp test" + ", with a region" * (kind == "region")
    return "Algorithm 2" if kind == "region" else "Algorithm 3"
