"""A PEtab problem's posterior, and the probability of a temporal property. `mcjax fit` runs it."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any, Self

import jax
from pydantic import ValidationInfo, field_validator, model_validator

from mcjax.common.tracing import in_float64
from mcjax.engine import out_of_time, timed
from mcjax.experiments import _pathway_findings as pathway
from mcjax.experiments._config import BaseConfig, Count, Positive, Probability
from mcjax.experiments._findings import Findings
from mcjax.experiments._fitting import Fitted, fitted_findings
from mcjax.fitting.fit import fit
from mcjax.fitting.questions import checked_text
from mcjax.fitting.result import judged_property
from mcjax.petab import load


class Config(BaseConfig):
    """The problem's YAML file, the property, and the questions about it."""

    problem: Path
    property: str | None = None
    condition: str | None = None
    threshold: Probability | None = None
    error: Probability = 0.01
    #: Of the property's probability, which is estimated whether or not there is a threshold.
    half_width: Positive = 0.01
    confidence: Probability = 0.95
    precision: Positive = 0.05
    chains: Count | None = None
    max_seconds: Positive | None = None
    float64: bool = False

    @field_validator("problem")
    @classmethod
    def _beside_the_config(cls, path: Path, info: ValidationInfo) -> Path:
        return ((info.context or {}).get("folder", Path()) / path.expanduser()).absolute()

    @model_validator(mode="after")
    def _asks_about_something(self) -> Self:
        if self.property is None and (self.threshold is not None or self.condition is not None):
            raise ValueError("A threshold or a condition needs a property to judge")
        return self

    def precision_context(self) -> contextlib.AbstractContextManager[Any]:
        """Where the problem is loaded and solved."""
        return in_float64() if self.float64 else contextlib.nullcontext()

    @functools.cached_property
    def loaded(self) -> Any:
        """The problem, read once."""
        with self.precision_context():
            return load(self.problem)

    def input_files(self) -> list[Path]:
        """The YAML file, and all that it names."""
        return list(self.loaded.files)


def run(config: Config) -> Findings:
    """Fit the problem, judge the property, and draw both against the data."""
    with config.precision_context():
        problem, text, condition = config.loaded, config.property, config.condition
        if text is not None:  # A mistake in it must show before the fit.
            checked_text(text, problem, condition=condition)
        answers = _answered(config)
        found, positions = fitted_findings(answers), pathway.shown_draws(answers.fit.draws)
        pictures = pathway.data_pictures(problem, positions)
        statement = judged_property(answers.fit, text, condition=condition) if text else None
        if statement is not None and statement.signals:
            pictures.insert(0, pathway.property_picture(statement, positions))
        table, *others = found.tables
        return dataclasses.replace(
            found,
            assumptions=[*found.assumptions, *problem.notes],
            tables=[table, pathway.what_the_data_fix(problem, answers.fit.draws), *others],
            pictures=[*pictures, *found.pictures],
        )


def _answered(config: Config) -> Fitted:
    decision = interval = None
    with timed(config.max_seconds):
        table = config.model_dump(include={"precision", "confidence", "chains"})
        found = fit(jax.random.key(config.seed), config.loaded, **table)
        if config.property is None:
            return Fitted(found, None, None)
        if config.threshold is not None:
            test = config.model_dump(include={"threshold", "error", "condition"})
            decision = found.decide(config.property, **test)
        if not (decision and (out_of_time() or decision.guarantee == "none")):
            width = config.model_dump(include={"half_width", "confidence", "condition"})
            interval = found.estimate(config.property, **width)
    return Fitted(found, decision, interval)
