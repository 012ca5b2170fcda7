"""Error against cost for Algorithms 5.1, 5.2 and 5.3 on the same factors."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import jax
import numpy as np
from pydantic import Field

from mcjax.engine import journal
from mcjax.experiments._config import Count, Section
from mcjax.experiments._findings import Picture, ResultTable
from mcjax.experiments._partitions import RepeatedEstimates, Runs
from mcjax.products import Constants, Plan, plan_product
from mcjax.products.factors import Group, watcher
from mcjax.products.median import repetitions
from mcjax.products.plans import ALGORITHMS, plan_from_pilot
from mcjax.products.running import run_plan
from mcjax.products.tempered import from_kernel, without_last
from mcjax.results.plot_products import cost_figure

#: The comparison's burn-in from the model's own start, in relaxation times.
_BURN_IN = 10
PRECISIONS = (0.4, 0.2, 0.1, 0.05)
_LABELS = {name: f"{number} ({name})" for name, number in ALGORITHMS.items()}


class Curve(Section):
    """The costs, in steps, at which each algorithm is tried, and how many times."""

    costs: Annotated[list[Annotated[Count, Field(le=10**9)]], Field(min_length=1, max_length=32)]
    trials: Runs = 20


def ladder_factors(model: Any, result: Any) -> Group:
    """The factors of the ladder that a pilot chose for a model."""
    tempered = from_kernel(model.energy, model.kernel, model.start, watcher(None))
    return without_last(tempered.group(result.betas))


def trial_errors(key: jax.Array, group: Group, plan: Plan, trials: int, truth: float) -> Any:
    """The relative errors of many independent runs of a plan, made in one batch."""

    def run() -> dict[str, Any]:
        every = dataclasses.replace(plan, repetitions=trials * plan.repetitions)
        logs = run_plan(key, [group], every, progress=None)[0].log_products
        return {"errors": np.expm1(np.median(logs.reshape(trials, -1), axis=1) - truth)}

    return journal.remember(f"{plan.algorithm} at {plan.cost}", run)["errors"]


def _costing(algorithm: str, cost: int, factors: int, burn_in: int, confidence: float) -> Plan:
    """The paper's algorithm, with one chain for each average, at about this cost."""
    medians = 1 if algorithm == "product" else repetitions(confidence)
    each = cost // (medians * factors)
    runs, steps = (each // (burn_in + 1), 1) if algorithm == "restarts" else (1, each - burn_in)
    sizes: Any = {"runs": (max(1, runs),) * factors, "burn_in": burn_in, "steps": max(1, steps)}
    return Plan(algorithm=algorithm, repetitions=medians, **sizes)


def compare_costs(
    key: jax.Array,
    study: RepeatedEstimates,
    group: Group,
    log_scale: float,
    curve: Curve | None,
    paper: tuple[Constants, int] | None,
    chains: int,
) -> tuple[Sequence[ResultTable], Sequence[Picture]]:
    """Each algorithm's planned cost, and its observed error. It needs a certified pilot."""
    first, exact = study.first, study.problems[0].exact
    if first.guarantee != "estimated" or first.relaxations is None:
        return [], []
    assert first.variances is not None
    piloted = partial(plan_from_pilot, [first.variances], [first.relaxations], [chains])
    planners: dict[str, Any] = {"Planned from the pilot": piloted}
    if paper:
        planners["Proved from the paper's bounds"] = partial(plan_product, *paper)
    costs = lambda algorithm, precision: [
        float(planner(precision=precision, confidence=first.confidence, algorithm=algorithm).cost)
        for planner in planners.values()
    ]
    rows = [[label, *costs(name, study.precision)] for name, label in _LABELS.items()]
    tables = [
        ResultTable(f"Steps for precision {study.precision:g}", ["algorithm", *planners], rows)
    ]
    if curve is None:
        return tables, []
    truth = (first.log_estimate if exact is None else exact) - log_scale
    burn_in, observed = math.ceil(_BURN_IN * first.relaxations.max()), {}
    for name, label in _LABELS.items():
        plans = [
            _costing(name, c, len(group.names), burn_in, first.confidence) for c in curve.costs
        ]
        key, *keys = jax.random.split(key, 1 + len(plans))
        pairs = zip(keys, plans, strict=True)
        errors = [trial_errors(k, group, plan, curve.trials, truth) for k, plan in pairs]
        observed[label] = [plan.cost for plan in plans], np.sqrt(np.mean(np.square(errors), axis=1))
    planned = {
        title: {
            label: ([costs(name, precision)[index] for precision in PRECISIONS], PRECISIONS)
            for name, label in _LABELS.items()
        }
        for index, title in enumerate(planners)
    }
    against = "the first estimate" if exact is None else "the exact value"
    caption = f"Root-mean-square relative error of {curve.trials} trials, against {against}"
    rows = [[cost, *(y[i] for _, y in observed.values())] for i, cost in enumerate(curve.costs)]
    tables.append(ResultTable(caption, ["steps", *observed], rows))
    return tables, [Picture("cost", cost_figure(observed, planned, "steps"), f"{caption}.")]
