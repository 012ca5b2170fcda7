"""The two ways to a product: from proved constants, or from a pilot. Both check their run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.checks import Basis, Stage
from mcjax.checks.products import named
from mcjax.engine import Batch
from mcjax.errors import InputError
from mcjax.preparation.audit import audit, counts_divergences
from mcjax.products.constants import Constants
from mcjax.products.factors import Group
from mcjax.products.goal import Goal
from mcjax.products.pilot import Spread, Survey
from mcjax.products.plans import Plan, allowed_mse, plan_from_pilot, plan_product
from mcjax.products.reducers import require_positive
from mcjax.products.running import Averages, run_plan


class ProductRun(NamedTuple):
    """All that is known of a product, before it becomes a result."""

    batches: Sequence[Batch]
    basis: Basis
    #: None if the pilot stopped the run.
    plan: Plan | None = None
    averages: Averages | None = None
    #: What the pilot found; None if the constants were supplied.
    spread: Spread | None = None
    relaxations: np.ndarray | None = None

    def fields(self, goal: Goal, log_scale: float) -> dict[str, Any]:
        """The arguments of `Product`."""
        if self.averages is not None:
            log_factors, logs = self.averages.log_means, log_scale + self.averages.log_products
            log_estimate, bounds = np.median(logs), np.exp(self.averages.peaks - log_factors)
        else:
            assert self.spread is not None
            log_factors, bounds = map(np.atleast_1d, (self.spread.log_mean, self.spread.largest))
            log_estimate, logs = log_scale + log_factors.sum(), np.zeros(0)
        basis, eps = self.basis.copy(), np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
        gaps = [batch.kernel.gap for batch in self.batches if batch.kernel.gap is not None]
        basis.check(Stage.KERNEL, known_gap=min(gaps, default=None))
        basis.check(Stage.PRODUCT, log_factors=log_factors, eps=eps, precision=goal.precision)
        if self.plan and self.averages and any(map(counts_divergences, self.batches)):
            # One factor that is wrong spoils the product, so the worst of them counts.
            steps = self.plan.repetitions * self.plan.steps * np.array(self.plan.runs)
            counts = self.averages.divergences
            worst = np.argmax(counts / steps)
            basis.check(Stage.PRODUCT, divergences=counts[worst], transitions=steps[worst])
        totals = audit(basis, self.batches)
        return {
            "log_estimate": float(log_estimate),
            "precision": goal.precision if basis.trusted else None,
            "confidence": goal.confidence,
            "plan": self.plan,
            "steps": self.plan.chains * self.plan.steps if self.plan else 0,
            "total_steps": totals.total_steps,
            "steps_per_second": totals.steps_per_second,
            "log_repetitions": logs,
            "log_factors": log_factors,
            "bounds": bounds,
            "variances": None if self.spread is None else np.atleast_1d(self.spread.variance),
            "relaxations": self.relaxations,
            **basis.notes(),
        }


def proved(
    key: jax.Array, groups: Sequence[Group], constants: Constants, goal: Goal, algorithm: str
) -> ProductRun:
    """Run the paper's plan, and look for signs that the constants are false."""
    names = [name for group in groups for name in group.names]
    options: dict[str, Any] = {"confidence": goal.confidence, "algorithm": algorithm}
    plan = goal.approve(key, lambda p: plan_product(constants, len(names), precision=p, **options))
    averages, batches = run_plan(key, groups, plan, chains=goal.chains, progress=goal.progress)
    require_positive(averages.logs, names)
    require_bounded(averages, constants.bound, goal, names)
    basis = goal.basis("proved")
    basis.check(Stage.PRODUCT, **variance_arrays(averages, plan, goal), proved=True)
    basis.check(Stage.KERNEL, moved=averages.moved, factors=named(names, ~averages.moved))
    basis.assume(
        f"For every factor, f is at most {constants.bound:.4g} times its mean, the relaxation time "
        f"is at most {constants.relaxation:.4g} steps, and the start has a log stationary "
        f"probability of at least {constants.log_start_probability:.4g}."
    )
    return ProductRun(batches, basis, plan, averages)


def require_bounded(averages: Averages, bound: float, goal: Goal, names: Sequence[str]) -> None:
    """Refuse an f above the bound, even if its mean was underestimated by the whole precision."""
    ratios = np.exp(averages.peaks - averages.log_means)
    if ratios.max() * (1 - goal.precision) > bound:
        raise InputError(
            f"A value of {names[ratios.argmax()]} was {ratios.max():.4g} times its estimated mean, "
            f"above the stated bound B = {bound:g}. The bound must hold for every value divided "
            "by the mean."
        )


def variance_arrays(averages: Averages, plan: Plan, goal: Goal) -> dict[str, float]:
    """One product's relative variance as the chains show it, and as the plan allows."""
    allowed = allowed_mse(plan.repetitions, goal.precision, goal.confidence)
    return {"variance": averages.observed_mse(plan), "allowed": allowed}


def check_against_pilot(
    basis: Basis, averages: Averages, plan: Plan, spread: Spread, goal: Goal
) -> None:
    """Give the checks a run, and the pilot that planned it."""
    variance = np.sum(np.square(spread.error)) + averages.observed_mse(plan) / plan.repetitions
    basis.check(
        Stage.PRODUCT,
        **variance_arrays(averages, plan, goal),
        proved=False,
        difference=np.sum(averages.log_means - spread.log_mean),
        noise=np.sqrt(variance),
        precision=goal.precision,
    )


def estimated(
    key: jax.Array,
    groups: Sequence[Group],
    surveys: Sequence[Survey],
    batches: Sequence[Batch],
    goal: Goal,
    algorithm: str,
) -> ProductRun:
    """Plan from the pilot and run afresh from its last states. No pilot draw is averaged."""
    names = [name for group in groups for name in group.names]
    spread = jax.tree.map(lambda *parts: np.concatenate(parts), *(s.spread for s in surveys))
    relaxations = np.concatenate([s.relaxations for s in surveys])
    basis = goal.basis("estimated")
    for survey in surveys:
        basis.record(survey.verdicts)
    if basis.trusted:
        basis.record(spread.verdicts(names))
    outcome = ProductRun(batches, basis, spread=spread, relaxations=relaxations)
    if not basis.trusted or any(batch.compiler.exact is False for batch in batches):
        return outcome
    plan = goal.approve(
        key,
        lambda precision: plan_from_pilot(
            [s.spread.variance for s in surveys],
            [s.relaxations for s in surveys],
            [batch.count for batch in batches],
            precision=precision,
            confidence=goal.confidence,
            algorithm=algorithm,
        ),
    )
    resumed = [group._replace(starts=s.starts) for group, s in zip(groups, surveys, strict=True)]
    averages, used = run_plan(
        key, resumed, plan, chains=goal.chains, progress=goal.progress, batches=batches
    )
    require_positive(averages.logs, names)
    check_against_pilot(basis, averages, plan, spread, goal)
    basis.assume(
        f"The pilot's variances and relaxation times (at most {relaxations.max():.3g} steps) are "
        f"not too low, and {plan.burn_in:,} more steps make its chains stationary."
    )
    basis.assume("No mode that matters lies where the pilot never went.")
    every = [*batches, *(batch for batch in used if batch not in batches)]
    return outcome._replace(batches=every, plan=plan, averages=averages)
