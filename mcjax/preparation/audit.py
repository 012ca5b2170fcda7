"""What every call checks once its chains have run, and what the run cost."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from mcjax.checks import CHECKS, MODEL, OWN_KERNEL, PETAB, Basis, Labels, Stage
from mcjax.checks.agreement import ChainMeans
from mcjax.common.flags import FAILED_SOLVE, NAN_DENSITY
from mcjax.common.phrases import counted
from mcjax.common.tracing import calls_in
from mcjax.engine import Chains, Cost, Tally, out_of_time
from mcjax.kernels.contract import DIVERGENCE
from mcjax.ode.accuracy import EXPLICIT_SOLVE
from mcjax.preparation.solver_check import UNLOCATED, SolverCheck, check_solver

#: For each cause of a failed step, what a warning calls it, and the remedy.
_FAILURES = {
    NAN_DENSITY: (
        "a NaN density",
        {
            OWN_KERNEL: "Return -inf outside the support, and look in the density and its gradient "
            "for the logarithm or root of a negative number, 0 / 0 or an overflow.",
            PETAB: "Look for a noise formula, or a log-scale observable, that is not positive.",
        },
    ),
    FAILED_SOLVE: (
        "a failed solve of the ODE",
        {
            MODEL: "Give the solver a smaller step or more max_steps, or bound the parameters to "
            "where a solution exists.",
            PETAB: "Narrow the bounds in the parameter table to where a solution exists.",
        },
    ),
    DIVERGENCE: ("a divergence", CHECKS["divergences"].remedy),
}


class Audit(NamedTuple):
    """Totals over every batch of a call."""

    total_steps: int
    steps_per_second: float
    failures: int
    solver_check: SolverCheck | None


def audit(
    basis: Basis,
    batches: Sequence[Chains],
    other_cost: Cost | None = None,
    solver_check: SolverCheck | None = None,
    redrawn: int = 0,
) -> Audit:
    """Tell `basis` of the kernels' flaws, failed proposals, unknowns and ODE solvers.

    `solver_check` is an earlier check of the same kernel, which is not made again. `redrawn`
    is how many random starts had to be drawn again.
    """
    cost = sum((batch.cost for batch in batches), other_cost or Cost())
    exact = {batch.compiler.exact for batch in batches}
    basis.check(Stage.KERNEL, exact=False if False in exact else None if None in exact else True)
    for cause, (name, remedy) in _FAILURES.items():
        if cost.causes[cause]:
            advice = basis.caller.advice(remedy)
            if cause == FAILED_SOLVE and any(map(_solves_explicitly, batches)):
                advice += " If the system is stiff, use ode.Stiff."
            basis.warn(
                f"{cost.causes[cause]:,} of {cost.steps:,} proposals failed with {name} and were "
                f"rejected. The result ignores any probability in those regions. {advice}"
            )
    if redrawn:
        basis.warn(
            f"{counted(redrawn, 'random start')} had a log density that is not finite, or a "
            "failed solve, and had to be drawn again."
        )
    for text in dict.fromkeys(text for batch in batches for text in unknowns(batch)):
        basis.assume(text)
    if any(batch.kernel.contract.reversible is None for batch in batches):
        basis.assume("Nothing about reversibility. Declaring it would give tighter bounds.")
    # With no guarantee left to withdraw, the check is not worth overrunning a time limit for.
    checked = batches if basis.trusted or not out_of_time() else []
    checks = filter(None, (check_solver(batch, solver_check) for batch in checked))
    worst = max(checks, key=lambda check: (not check.passed, check.max_error or 0), default=None)
    if worst and worst.passed:
        basis.assume(f"The ODE solver is accurate. {worst.describe()}")
    if worst:
        array = {None: "solver", UNLOCATED: "unlocated"}.get(worst.obstacle, "unchecked")
        basis.check(Stage.KERNEL, **{array: worst})
    return Audit(cost.steps, cost.steps / max(cost.seconds, 1e-9), cost.failures, worst)


def _solves_explicitly(chains: Chains) -> bool:
    return EXPLICIT_SOLVE in calls_in(chains.compiler.trace.jaxpr)


def unknowns(chains: Chains) -> Iterator[str]:
    """An assumption for each check that the kernel gives no means to make."""
    contract, traced = chains.kernel.contract, chains.compiler
    if traced.exact is None:
        yield (
            "The kernel is exact: its stationary distribution is the target. That is not "
            "declared, so it is unknown; an unadjusted sampler is not. mcjax.testing can test it."
        )
    if contract.logdensity(traced.state_type) is None:
        yield (
            "Every chain starts inside the support, and its position shows all that is slow. The "
            "kernel's log density is unknown, so no check used it."
        )
    if not traced.outcome_type.complete:
        yield (
            "No proposal was rejected because its density could not be computed. The kernel does "
            "not report all its failures, so this is unknown and was not checked."
        )


def counts_divergences(chains: Chains) -> bool:
    """Whether the kernel reports its divergences, or is known to have none."""
    outcome = chains.compiler.outcome_type
    return DIVERGENCE in outcome.failures or outcome.complete


def counted_arrays(tally: Tally, gap: float, quantity: str, copies: int = 1) -> dict[str, Any]:
    """What a stretch's counts give to the checks, at this effective gap."""
    spread = np.ravel(tally.variance), np.ravel(tally.high.max() - tally.low.min())
    means = ChainMeans(tally.means.reshape(-1, 1), *spread, tally.steps, Labels([quantity]), copies)
    return {"gap": gap, "means": means if len(tally.moves) > copies else None}
