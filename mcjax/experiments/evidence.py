"""The evidence of a conjugate linear regression, against its closed form."""

from typing import Annotated

import jax
from pydantic import Field

from mcjax.experiments._config import Count, Positive
from mcjax.experiments._findings import Findings
from mcjax.experiments._partitions import EstimationProblem, LadderConfig, RepeatedEstimates, Runs
from mcjax.models.regression import Regression


class Config(LadderConfig):
    """The size of a simulated data set, and how many times to estimate its evidence."""

    observations: Annotated[Count, Field(le=100_000)] = 20
    coefficients: Annotated[Count, Field(le=100)] = 2
    noise: Positive = 1.0
    prior_scale: Positive = 1.0
    runs: Runs = 1


def run(config: Config) -> Findings:
    """Simulate data from the model, and estimate their evidence from prior and likelihood."""
    size = config.observations, config.coefficients
    model = Regression.simulated(
        config.seed, *size, noise=config.noise, prior_scale=config.prior_scale
    )
    name = f"Regression of {size[0]} observations on {size[1]} coefficients"
    problem = EstimationProblem(name, model.evidence, model.exact_log_evidence(), config.runs)
    return RepeatedEstimates.of(jax.random.key(config.seed), [problem], config).findings()
