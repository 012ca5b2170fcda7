"""Counting matchings (Niemiro and Pokarowski, Example 5.2)."""

from pathlib import Path

import jax

from mcjax.experiments import _costs
from mcjax.experiments._config import Positive
from mcjax.experiments._findings import Findings
from mcjax.experiments._partitions import (
    EstimationProblem,
    GraphSource,
    LadderConfig,
    RepeatedEstimates,
    Runs,
    if_feasible,
)
from mcjax.models.monomer_dimer import MonomerDimer
from mcjax.products.plans import MAX_FACTORS


class Config(LadderConfig):
    """A graph, the weight of a dimer, and how many times to estimate Z."""

    graph: GraphSource
    activity: Positive = 1.0
    runs: Runs = 1
    curve: _costs.Curve | None = None

    def input_files(self) -> list[Path]:
        """The edge list."""
        return [self.graph.file] if self.graph.file else []


def run(config: Config) -> Findings:
    """Estimate the partition function, and compare the three algorithms."""
    study_key, curve_key = jax.random.split(jax.random.key(config.seed))
    model = MonomerDimer(config.graph.graph(), activity=config.activity)
    name = f"Matchings of {config.graph.name()}, activity {config.activity:g}"
    exact = if_feasible(model.exact_log_partition)
    study = RepeatedEstimates.of(
        study_key, [EstimationProblem(name, model.partition_function, exact, config.runs)], config
    )
    constants, factors = model.paper_constants()
    applies = factors <= MAX_FACTORS and (model.graph.weights == 1).all()
    paper = (constants, factors) if applies else None
    group = _costs.ladder_factors(model, study.first)
    return study.findings(
        *_costs.compare_costs(
            curve_key, study, group, model.log_base, config.curve, paper, config.chains
        )
    )
