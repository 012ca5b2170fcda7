"""Checks on what is known of a kernel, and of the numerical methods inside its density."""

from typing import Protocol

from mcjax.checks.faults import Fault


class Comparison(Protocol):
    """How a numerical method compares with a finer one, at states that the chains visited."""

    @property
    def passed(self) -> bool:
        """Whether the two agree, within the thresholds of its check."""

    def describe(self) -> str:
        """What the comparison showed."""


def zero_gap(known_gap: float, periodic: bool = False) -> Fault | None:
    """A kernel whose spectrum is known may never give stationary chains."""
    if known_gap == 0:
        return Fault(
            "The kernel's gap is 0: it is periodic, or its chains cannot reach every state."
        )
    return Fault("The chain is periodic, so no burn-in makes it stationary.") if periodic else None


def unadjusted(exact: bool) -> Fault | None:
    """A sampler with no Metropolis correction is biased by its step size."""
    finding = "its stationary distribution is not the target, by an unknown amount."
    return None if exact else Fault(f"The sampler is unadjusted: {finding}")


def unlocated_jump(unlocated: Comparison) -> Fault | None:
    """No comparison of solvers shows a pulse that both of them step over."""
    return inaccurate_solver(unlocated)


def inaccurate_solver(solver: Comparison) -> Fault | None:
    """The ODE solver against a more accurate one."""
    return None if solver.passed else Fault(solver.describe())


def coarse_grid(grid: Comparison) -> Fault | None:
    """A temporal property's verdicts against those on a finer grid of times."""
    return None if grid.passed else Fault(grid.describe())
