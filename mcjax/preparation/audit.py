"""What every call checks once its chains have run, and what the run cost."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mcjax.common.flags import FAILED_SOLVE, NAN_DENSITY
from mcjax.engine.chains import Chains
from mcjax.engine.tally import Cost, Tally
from mcjax.kernels.contract import DIVERGENCE
from mcjax.mixing.agreement import disagreement, family_disagreement, standstill
from mcjax.preparation.solver_check import SolverCheck, check_solver
from mcjax.results.basis import Basis

NEVER_MOVED = "No chain ever moved. Check the kernel; its proposals may be far too wide."
#: For each cause of a failed step, what a warning calls it, and the remedy.
_FAILURES = {
    NAN_DENSITY: (
        "a NaN density",
        "Return -inf outside the support, and look in the density and its gradient for the "
        "logarithm or root of a negative number, 0 / 0 or an overflow.",
    ),
    FAILED_SOLVE: (
        "a failed solve of the ODE",
        "Give the solver a smaller step or more max_steps, use ode.Stiff, or bound the "
        "parameters to where a solution exists.",
    ),
    DIVERGENCE: (
        "a divergence",
        "Use a smaller step size (a higher target_acceptance), or reparameterise the model, as in "
        "a non-centred form.",
    ),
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
) -> Audit:
    """Tell `basis` of the kernels' flaws, failed proposals, unknowns and ODE solvers.

    `solver_check` is an earlier check of the same kernel, which is not made again.
    """
    cost = sum((batch.cost for batch in batches), other_cost or Cost())
    if any(batch.compiler.exact is False for batch in batches):
        basis.distrust(
            "The sampler is unadjusted: its stationary law is not the target, by an unknown "
            "amount. Use a sampler with a Metropolis correction. If your own kernel adds one to "
            "such a move, declare it with Kernel(..., exact=True)."
        )
    for cause, (name, remedy) in _FAILURES.items():
        if count := cost.causes[cause]:
            basis.warnings.append(
                f"{count:,} of {cost.steps:,} proposals failed with {name} and were rejected. The "
                f"result ignores any probability in those regions. {remedy}"
            )
    for text in dict.fromkeys(text for batch in batches for text in unknowns(batch)):
        basis.assume(text)
    if any(batch.kernel.contract.reversible is None for batch in batches):
        basis.assume("Nothing about reversibility. Declaring it would give tighter bounds.")
    checks = filter(None, (check_solver(batch, solver_check) for batch in batches))
    worst = max(checks, key=lambda check: (not check.passed, check.max_error or 0), default=None)
    if worst and worst.passed:
        basis.assume(f"The ODE solver is accurate. {worst.describe()}")
    elif worst:
        basis.distrust(worst.describe())
    return Audit(cost.steps, cost.steps / max(cost.seconds, 1e-9), cost.failures, worst)


def unknowns(chains: Chains) -> Iterator[str]:
    """An assumption for each check that the kernel gives no means to make."""
    contract, traced = chains.kernel.contract, chains.compiler
    if traced.exact is None:
        yield (
            "The kernel is exact: its stationary law is the target. That is not declared, so it is "
            "unknown; an unadjusted sampler is not exact. mcjax.testing can test it."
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


def irregular(tally: Tally, gap: float, copies: int = 1) -> str | None:
    """A warning if the chains are stuck, or disagree more than the effective gap allows."""
    steps, means = tally.steps, tally.means.ravel()
    waits, move_rate = np.where(tally.moves == 0, steps, 1), tally.moves.mean() / steps
    seen = {"variance": tally.variance.item(), "low": tally.low.min(), "high": tally.high.max()}
    return (
        standstill(waits, move_rate=move_rate, steps=steps, gap=gap)
        or disagreement(means, steps=steps, gap=gap, **seen)
        or family_disagreement(means, copies=copies, steps=steps, gap=gap, **seen)
    )
