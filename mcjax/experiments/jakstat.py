"""Does the nuclear-STAT property hold with posterior probability above a threshold?"""

import dataclasses

import jax
import numpy as np

from mcjax import ode
from mcjax.experiments._deciding import DecisionConfig, answer, findings
from mcjax.experiments._jakstat_model import JakstatSection
from mcjax.models import jakstat
from mcjax.plots.fit import FittedQuantity, fit_figure
from mcjax.preparation.options import Sampler
from mcjax.runner.config import Number
from mcjax.runner.findings import Findings, Picture, ResultTable


class Config(DecisionConfig):
    """The question, and the model."""

    threshold: Number = 0.8
    model: JakstatSection = JakstatSection()


def run(config: Config) -> Findings:
    """Decide the question, and draw the fit to the data."""
    sampler = Sampler(config.model.kernel(), jakstat.START)
    answers = answer(jax.random.key(config.seed), config, sampler)
    found = findings(answers, f"Let f be 1 when {jakstat.PROPERTIES[config.model.property]}.")
    positions = answers.first.positions
    row = ("E f", found.summary["estimate"], config.model.published_mean())
    published = ResultTable("Beside Gyori and Paulin", ("quantity", "mcjax", "published"), [row])
    return dataclasses.replace(
        found,
        tables=[published, *found.tables],
        pictures=[_fit_picture(positions, config.model), *found.pictures],
        arrays={"positions": positions, **found.arrays},
    )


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
