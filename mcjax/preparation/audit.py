"""What every call checks once its chains have run, and what the run cost."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mcjax.engine.chains import Chains
from mcjax.engine.tally import Tally
from mcjax.kernels.unadjusted import holds_unadjusted_state
from mcjax.mixing.agreement import disagreement, standstill
from mcjax.preparation.solver_check import SolverCheck, check_solver
from mcjax.results.basis import Basis

NEVER_MOVED = "No chain ever moved. Check the kernel; its proposals may be far too wide."


class Audit(NamedTuple):
    """Totals over every batch of a call."""

    total_steps: int
    steps_per_second: float
    failures: int
    solver_check: SolverCheck | None


def is_exact(chains: Chains) -> bool:
    """Whether the kernel's stationary law is its target, as far as can be told."""
    return chains.kernel.exact and not holds_unadjusted_state(chains.compiler.state_type)


def audit(basis: Basis, batches: Sequence[Chains], retired: Sequence[Chains] = ()) -> Audit:
    """Check the kernels, their failed proposals and their ODE solvers, and tell `basis`.

    The `retired` batches count only toward the totals. The solver check may move the others, so
    take their positions first.
    """
    every = [*retired, *batches]
    steps, failures = sum(b.total_steps for b in every), sum(b.failures for b in every)
    speed = steps / sum(batch.seconds for batch in every)
    if not all(map(is_exact, batches)):
        basis.distrust(
            "The sampler is unadjusted: its stationary law is not the target, by an unknown "
            "amount. Use a sampler with a Metropolis correction."
        )
    if failures:
        basis.warnings.append(
            f"{failures:,} of {steps:,} proposals failed (a NaN density, a failed solve or a "
            "divergence) and were rejected. The result ignores any probability in those regions."
        )
    checks = filter(None, map(check_solver, batches))
    worst = max(checks, key=lambda check: (not check.passed, check.max_error), default=None)
    if worst and worst.passed:
        basis.assume(f"The ODE solver is accurate. {worst.describe()}")
    elif worst:
        basis.distrust(worst.describe())
    return Audit(steps, speed, failures, worst)


def distrust_irregular(basis: Basis, tally: Tally) -> None:
    """Withdraw the guarantee if the chains are stuck, or disagree more than the gap allows."""
    if not basis.trusted:
        return
    steps, gap = tally.steps, basis.speed
    waits, move_rate = np.where(tally.moves == 0, steps, 1), tally.moves.mean() / steps
    seen = {"variance": tally.variance.item(), "low": tally.low.min(), "high": tally.high.max()}
    basis.distrust(
        standstill(waits, move_rate=move_rate, steps=steps, gap=gap)
        or disagreement(tally.means.ravel(), steps=steps, gap=gap, **seen)
    )
