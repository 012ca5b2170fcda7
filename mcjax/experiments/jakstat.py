"""Does the nuclear-STAT property hold with posterior probability above a threshold?"""

import dataclasses
from typing import Self

import jax
import numpy as np

from mcjax import ode
from mcjax.experiments._config import Number
from mcjax.experiments._deciding import answer, findings_of
from mcjax.experiments._findings import Findings, Picture, ResultTable
from mcjax.experiments._fitting import FittingConfig, ModelQuestion, fitted, fitted_findings
from mcjax.experiments._jakstat_model import JakstatSection
from mcjax.fitting.fit import FEWEST_CHAINS
from mcjax.models import jakstat
from mcjax.preparation.options import Sampler
from mcjax.results import digits
from mcjax.results.plot_pathway import FittedQuantity, fit_figure


class Config(FittingConfig):
    """The question, and the model."""

    threshold: Number = 0.8
    model: JakstatSection = JakstatSection()

    def means_the_walk(self) -> bool:
        """Whether any key is about the paper's sampler, or rules out a fitted one."""
        return bool(self.model.scale or self.kernel_keys() or self.chains < FEWEST_CHAINS)

    def as_first_released(self) -> Self:
        """The walk was then the only sampler."""
        return self.model_copy(update={"model": self.model.with_scale()})


def run(config: Config) -> Findings:
    """Decide the question, and draw the fit to the data."""
    key, model = jax.random.key(config.seed), config.model
    event = jakstat.PROPERTIES[model.property]
    if config.means_the_walk():
        answers = answer(key, config, Sampler(model.kernel(), jakstat.START))
        found = findings_of(answers.decision, answers.interval, event)
        positions = answers.first.positions
    else:
        method = model.method()
        holds = lambda rates: jakstat.fit(jakstat.rates_of(rates), method).holds(model.property)
        both = fitted(key, config, ModelQuestion(jakstat.posterior(method=method), holds, (0, 1)))
        found = fitted_findings(both, event)
        positions = np.column_stack([both.fit.draws[name][:, -1] for name in jakstat.PARAMETERS])
    row = ("probability of the property", _probability(found), model.published_mean())
    published = ResultTable("Beside Gyori and Paulin", ("quantity", "mcjax", "published"), [row])
    return dataclasses.replace(
        found,
        tables=[published, *found.tables],
        pictures=[_fit_picture(positions, config.model), *found.pictures],
        arrays={"positions": positions, **found.arrays},
    )


def _probability(found: Findings) -> str:
    """With its Monte Carlo error, if an interval was asked for and could be given."""
    summary = found.summary
    if "low" not in summary or found.guarantee == "none":
        return f"roughly {digits.rough(summary['estimate'], 0.01)}"
    return digits.with_error(summary["estimate"], summary["low"], summary["high"], (0, 1))


def _fit_picture(positions: np.ndarray, model: JakstatSection) -> Picture:
    times = np.arange(0, 60.5, 0.5)
    system = ode.System(jakstat.field, times, inputs=jakstat.EPO)
    solve = lambda rates: system.solve(jakstat.INITIAL_STATE, rates, model.method()).ys
    curves = jax.jit(jax.vmap(lambda rates: jakstat.observables(solve(rates))))(positions[:1000])
    *measured, nuclear = map(np.asarray, curves)
    quantities = {
        title: FittedQuantity(
            curve / curve[:, np.isin(times, jakstat.TIMES)].max(axis=1, keepdims=True),
            jakstat.TIMES,
            data,
            deviations,
        )
        for title, curve, data, deviations in zip(
            ("Phosphorylated STAT", "STAT in the cytoplasm"),
            measured,
            jakstat.DATA,
            jakstat.DEVIATIONS,
            strict=True,
        )
    }
    limits = ([24, 60], [1, 0.5]) if model.property == "transient" else ([24], [1])
    quantities["STAT in the nucleus"] = FittedQuantity(
        nuclear, np.array(limits[0]), np.array(limits[1]), None
    )
    return Picture(
        "fit",
        fit_figure(times, quantities, "minutes"),
        "The model at the chains' last states, against the measurements of Swameye et al. (2003). "
        "The two measured quantities are scaled to a maximum of 1.",
    )
