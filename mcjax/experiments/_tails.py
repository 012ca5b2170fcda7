"""What the three case studies of "Non-asymptotic confidence intervals for MCMC in practice" share.

A pilot run estimates the inputs of the bounds. Many further chains then show how far one chain's
mean really strays, which is the paper's (5.5) and Figure 1.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from types import ModuleType
from typing import Annotated, Any, NamedTuple

import jax
import numpy as np
from pydantic import Field

from mcjax import bounds, mixing
from mcjax.common.tracing import Partial
from mcjax.engine import Keep, journal
from mcjax.experiments._config import BaseConfig, Count, Whole
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.intervals.stored_gap import spectral_gap
from mcjax.preparation.features import features_of
from mcjax.preparation.sample import Run, sample
from mcjax.results.plot_tails import tails_figure

#: A tail is compared with the bounds only where at least this many chains are in it.
_FEWEST_IN_TAIL = 10
Several = Annotated[Count, Field(ge=2)]


class TailConfig(BaseConfig):
    """The keys of all three experiments."""

    chains: Several
    #: Each chain's steps after the burn-in.
    steps: Count
    burn_in: Whole
    #: The run that estimates the gap and the variances. It has the same burn-in.
    pilot_chains: Several = 16
    pilot_steps: Annotated[Count, Field(ge=16)] = 20_000


def pilot(
    config: TailConfig,
    model: ModuleType,
    more: Callable[[Run], Mapping[str, Any]] = lambda run: {},
    reducers: Mapping[str, Any] | None = None,
) -> journal.Record:
    """The pooled gap, each component of f's variances, and whatever `more` takes from the run."""

    def compute() -> dict[str, Any]:
        kernel = model.kernel()
        features: Any = Keep(Partial(features_of, (kernel.contract,)), config.pilot_steps)
        run = sample(
            jax.random.fold_in(jax.random.key(config.seed), 0),
            kernel,
            model.start,
            model.f,
            chains=config.pilot_chains,
            steps=config.pilot_steps,
            burn_in=config.burn_in,
            keep_draws=True,
            reducers={"state": features, **(reducers or {})},
        )
        gap = spectral_gap(run.reduced["state"], reversible=kernel.reversible)
        components = np.moveaxis(np.atleast_3d(run.values), 2, 0)
        return {
            "gap": gap.value,
            "warnings": np.array(gap.warnings, str),
            "variance": [mixing.variance(values) for values in components],
            "asymptotic_variance": [mixing.asymptotic_variance(values) for values in components],
            **more(run),
        }

    return journal.remember("pilot", compute)


def main_run(config: TailConfig, model: ModuleType, f: Any, **options: Any) -> Run:
    """The chains whose means make the tails."""
    key = jax.random.fold_in(jax.random.key(config.seed), 1)
    options |= {"chains": config.chains, "steps": config.steps, "burn_in": config.burn_in}
    return sample(key, model.kernel(), model.start, f, **options)


class Tails(NamedTuple):
    """The chains' means of one f in [0, 1], and the inputs of the bounds on them."""

    name: str
    title: str
    means: np.ndarray
    steps: int
    gap: float
    reversible: bool
    variance: float
    asymptotic_variance: float
    log_burn_in_error: float

    @property
    def deviations(self) -> np.ndarray:
        """Each chain's mean minus the mean of all."""
        return self.means - self.means.mean()

    def log_bounds(self, distance: np.ndarray) -> dict[str, np.ndarray]:
        """The two-sided bounds. If the pilot saw no mixing at all, they are 1."""
        chain: dict[str, Any] = {"steps": self.steps, "reversible": self.reversible}
        chain |= {"gap": max(self.gap, 1e-12), "burn_in_error": math.exp(self.log_burn_in_error)}
        full: dict[str, Any] = {"variance": self.variance, **chain}
        full["asymptotic_variance"] = self.asymptotic_variance
        return {
            "Chebyshev": bounds.chebyshev_log_tail(distance, **full),
            "Bernstein": bounds.bernstein_log_tail(distance, **full, bound=1.0),
            "Hoeffding": bounds.hoeffding_log_tail(distance, **chain),
        }

    def log_normal(self, distance: np.ndarray) -> np.ndarray:
        """The normal approximation to one side's tail."""
        sigma2 = self.asymptotic_variance
        both = bounds.normal_log_tail(distance, steps=self.steps, asymptotic_variance=sigma2)
        return both - math.log(2)

    def bounds_hold(self) -> bool | None:
        """Whether every bound is above the share of chains that far out, on both sides together."""
        distances = np.sort(np.abs(self.deviations))[::-1][_FEWEST_IN_TAIL - 1 :]
        log_shares = np.log((_FEWEST_IN_TAIL + np.arange(len(distances))) / len(self.means))
        holding = all(np.all(log_shares <= b + 1e-12) for b in self.log_bounds(distances).values())
        return holding if len(distances) else None

    def rows(self) -> list[list[Any]]:
        """The heavier side's tail, where it holds about 10%, 1%, ... of the chains."""
        side = 1 if np.mean(self.deviations**3) >= 0 else -1
        outward = np.sort(side * self.deviations)[::-1]
        ranks = [len(outward) // 10**power for power in range(1, 10)]
        rows = []
        for distance in outward[[rank - 1 for rank in ranks if rank >= _FEWEST_IN_TAIL]]:
            curves = [self.log_normal(distance), *self.log_bounds(distance).values()]
            rows.append([self.name, side * distance, np.mean(outward >= distance), *np.exp(curves)])
        return rows

    def picture(self) -> Picture:
        """One panel of Figure 1."""
        grid = np.linspace(0, 1.3 * np.abs(self.deviations).max() or 1, 200)
        curves = {"normal": self.log_normal(grid), **self.log_bounds(grid)}
        return Picture(
            f"tails-{self.name}",
            tails_figure(self.deviations, grid, curves, self.title),
            f"{self.title}: the share of {len(self.means):,} chains of {self.steps:,} steps whose "
            "mean is at least this far out. The normal curve is for one side; each bound is for "
            "both sides together, and says nothing where it is 1.",
        )


def log_burn_in_error(
    config: TailConfig, gap: float, contrast: float, *, reversible: bool
) -> float:
    """log E(t0) by (2.5), or 0 if the pilot saw no mixing."""
    if gap <= 0:
        return 0.0
    start = {"gap": gap, "log_contrast": contrast}
    return float(mixing.burn_in_log_error(config.burn_in, **start, reversible=reversible))


def against(name: str, samples: np.ndarray, exact: float) -> list[Any]:
    """A row that compares the mean of one number from each chain with its exact value."""
    samples = np.asarray(samples, float)
    error = samples.std(ddof=1) / math.sqrt(len(samples))
    score = (samples.mean() - exact) / error if error else None
    return [name, f"{samples.mean():.8g}", error, f"{exact:.8g}", score]


def findings(
    run: Run,
    tails: Sequence[Tails],
    *,
    means: Sequence[Sequence[Any]],
    inputs: Sequence[Sequence[Any]],
    summary: Mapping[str, Any],
    assumptions: Sequence[str],
    warnings: Sequence[str],
    pictures: Sequence[Picture] = (),
) -> Findings:
    """Assemble the result. `inputs` are rows of a quantity, ours, the paper's and the exact one."""
    rows = [row for each in tails for row in each.rows()]
    hold = None if not rows else all(each.bounds_hold() for each in tails)
    warnings = [*map(str, warnings), *run.warnings]
    if any(each.variance == 0 for each in tails):
        warnings.append("f never changed in the pilot, so its variance is unknown. Lengthen it.")
    if rows:
        _, _, seen, normal, *_ = max(rows, key=lambda row: row[2] / max(row[3], 1e-300))
        headline = (
            f"Over {run.chains:,} chains, {'every bound holds' if hold else 'a bound FAILS'}. "
            f"A tail with {seen:.2g} of the chains has probability {normal:.2g} by the normal "
            "approximation."
        )
    else:
        headline = f"{run.chains:,} chains are too few to show a tail: use at least 100."
    if hold is False:
        warnings.append("A bound is below the tail it should bound. Its inputs are wrong.")
    if (burn_in_error := math.exp(tails[0].log_burn_in_error)) > 1 / run.chains:
        assumptions = [
            *assumptions,
            f"No bound falls below {burn_in_error:.2g}, the bound on the burn-in error. A longer "
            "burn_in lowers that.",
        ]
    return Findings(
        headline=headline,
        guarantee="none" if warnings else "estimated",
        assumptions=assumptions,
        warnings=warnings,
        summary={
            "chains": run.chains,
            "steps_per_chain": run.steps_per_chain,
            "burn_in": run.burn_in,
            "gap": tails[0].gap,
            "steps_per_second": run.steps_per_second,
            "mean": {each.name: each.means.mean() for each in tails},
            "log_burn_in_error": tails[0].log_burn_in_error,
            "bounds_hold": hold,
            **summary,
        },
        tables=[
            ResultTable(
                "Means", ("quantity", "ours", "standard error", "exact", "errors apart"), means
            ),
            ResultTable("Inputs of the bounds", ("quantity", "ours", "paper", "exact"), inputs),
            ResultTable(
                "Tail probabilities",
                ("f", "deviation", "chains", "normal", "Chebyshev", "Bernstein", "Hoeffding"),
                rows,
                "The chains and the normal approximation are for one side, the bounds for both.",
            ),
        ],
        pictures=[*(each.picture() for each in tails), *pictures],
        arrays={f"chain_means_{each.name}": each.means for each in tails},
    )
