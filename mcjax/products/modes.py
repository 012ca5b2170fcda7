"""The two ways to a product: from proved constants, or from a pilot. Both check their run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mcjax.engine.batches import Batch
from mcjax.errors import InputError
from mcjax.preparation.audit import audit
from mcjax.products.constants import Constants
from mcjax.products.factors import Group
from mcjax.products.goal import Goal
from mcjax.products.pilot import Spread, Survey, named, unsettled_faults
from mcjax.products.plans import Plan, allowed_mse, plan_from_pilot, plan_product
from mcjax.products.reducers import require_positive
from mcjax.products.running import Averages, run_plan
from mcjax.results.basis import Basis

#: How many times its allowance a run's variance may show before the plan is disbelieved. A
#: proved plan has few chains, so its variance is seen less exactly.
_ESTIMATED_SLACK, PROVED_SLACK = 2, 4
#: A difference of this many standard errors is not put down to chance: a normal one exceeds it
#: once in 1.7 million.
MOST_ERRORS = 5


class ProductRun(NamedTuple):
    """All that is known of a product, before it becomes a result."""

    batches: Sequence[Batch]
    assumptions: Sequence[str]
    #: Reasons that void the guarantee.
    faults: Sequence[str]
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
        basis = self._basis([*self.faults, *_rounding_faults(log_factors, goal)])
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

    def _basis(self, faults: Sequence[str]) -> Basis:
        basis = Basis(reversible=False)
        for text in self.assumptions:
            basis.assume(text, "proved" if self.spread is None else "estimated")
        if any(batch.kernel.gap == 0 for batch in self.batches):
            basis.distrust("The kernel's gap is 0: some of its states never reach the others.")
        for fault in faults:
            basis.distrust(fault)
        if self.plan and self.averages:
            # One factor that is wrong spoils the product, so the worst of them counts.
            transitions = self.plan.repetitions * self.plan.steps * np.array(self.plan.runs, float)
            worst = np.argmax(self.averages.divergences / transitions)
            basis.use_divergences(self.averages.divergences[worst], transitions[worst])
        return basis


def _rounding_faults(log_factors: np.ndarray, goal: Goal) -> list[str]:
    size = np.sum(1 + np.abs(log_factors))
    if size * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps <= goal.precision / 10:
        return []
    return [
        f"Logarithms that total {size:.3g} in size are rounded too coarsely for a precision of "
        f"{goal.precision:g}. Take a constant out of them, or turn on float64 with "
        'jax.config.update("jax_enable_x64", True).'
    ]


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
    faults = spread_faults(averages, plan, goal, PROVED_SLACK, "The constants cannot be right.")
    if not averages.moved.all():
        faults.append(
            f"No chain for {named(names, ~averages.moved)} ever moved. Check the kernel and the "
            "constants."
        )
    assumption = (
        f"For every factor, f is at most {constants.bound:.4g} times its mean, the relaxation time "
        f"is at most {constants.relaxation:.4g} steps, and the start has a log stationary "
        f"probability of at least {constants.log_start_probability:.4g}."
    )
    return ProductRun(batches, [assumption], faults, plan, averages)


def require_bounded(averages: Averages, bound: float, goal: Goal, names: Sequence[str]) -> None:
    """Refuse an f above the bound, even if its mean was underestimated by the whole precision."""
    ratios = np.exp(averages.peaks - averages.log_means)
    if ratios.max() * (1 - goal.precision) > bound:
        raise InputError(
            f"A value of {names[ratios.argmax()]} was {ratios.max():.4g} times its estimated mean, "
            f"above the stated bound B = {bound:g}. The bound must hold for every value divided "
            "by the mean."
        )


def spread_faults(
    averages: Averages, plan: Plan, goal: Goal, slack: float, advice: str
) -> list[str]:
    """A fault if the chains' means vary much more than the plan allows."""
    allowed = allowed_mse(plan.repetitions, goal.precision, goal.confidence)
    if (excess := averages.observed_mse(plan) / allowed) <= slack:
        return []
    return [f"The chains disagree: their variance is {excess:.3g} times what was planned. {advice}"]


def drift_faults(averages: Averages, plan: Plan, spread: Spread, goal: Goal) -> list[str]:
    """A fault if the run contradicts the pilot that planned it."""
    advice = (
        "The pilot missed a slow mode or a rare large value. Use more chains, or a better kernel."
    )
    faults = spread_faults(averages, plan, goal, _ESTIMATED_SLACK, advice)
    drift = abs(np.sum(averages.log_means - spread.log_mean))
    noise = np.sum(np.square(spread.error)) + averages.observed_mse(plan) / plan.repetitions
    if not faults and drift > max(MOST_ERRORS * np.sqrt(noise), goal.precision / 2):
        faults.append(f"The pilot and the run differ by {drift:.3g} in the logarithm. {advice}")
    return faults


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
    faults = [fault for s in surveys for fault in s.faults] or unsettled_faults(spread, names)
    outcome = ProductRun(batches, (), faults, spread=spread, relaxations=relaxations)
    if faults or any(batch.compiler.exact is False for batch in batches):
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
    return outcome._replace(
        batches=[*batches, *(batch for batch in used if batch not in batches)],
        assumptions=[
            f"The pilot's variances and relaxation times (at most {relaxations.max():.3g} steps) "
            f"are not too low, and {plan.burn_in:,} more steps make its chains stationary.",
            "No mode that matters lies where the pilot never went.",
        ],
        faults=drift_faults(averages, plan, spread, goal),
        plan=plan,
        averages=averages,
    )
