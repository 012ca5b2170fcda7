"""Which solves the solver check covers, and what it compares each with."""

import dataclasses

import numpy as np

from mcjax.ode.accuracy import Reference, tightest_rtol
from mcjax.ode.adaptive import Diffrax
from mcjax.ode.fixed import FixedStep
from mcjax.ode.grid import MAX_STEPS
from mcjax.ode.problem import OdeProblem
from mcjax.ode.stiff import Stiff

Solver = FixedStep | Stiff | Diffrax

#: A finer solve has steps this many times shorter, and so for a smooth field 1/400 of the error.
#: It is no whole number, so that the two grids do not meet a periodic input at the same phases.
_SHORTER = 4.5
#: Or its relative tolerance is this many times smaller, and at most the second number.
_STRICTER, _LOOSEST = 30, 1e-5
#: Two solves whose `atol` is large beside the state would agree, since neither has any control.
#: So a reference's is this much smaller again, and it makes at least so many steps.
_ATOL_SHARE, _FEWEST_STEPS = 1e-3, 2**9
#: If the field reads the time, it may have a narrow peak that two solves would both step over.
_FEWEST_WITH_TIME = 2**12
_MOST_ADAPTIVE_STEPS = 2**17


def is_checked(method: Solver, *, reads_time: bool) -> bool:
    """diffrax's own control of the error is trusted, except not to notice a peak in time."""
    return not isinstance(method, Diffrax) or bool(method.step) or reads_time


def reference(
    method: Solver, problem: OdeProblem, kind: Reference, *, reads_time: bool
) -> tuple[Solver, OdeProblem]:
    """A more accurate solver, and the problem as it should solve it."""
    span = problem.timeline.span
    if reads_time and not problem.steady:
        problem = problem._replace(longest=span / _FEWEST_WITH_TIME)
    if isinstance(method, FixedStep) or (isinstance(method, Diffrax) and method.step):
        # Steps end on every stop, however long they may be.
        step = min(method.step or span, np.median(np.diff(problem.timeline.stops()))) / _SHORTER
        if kind == "finer" and span / step < MAX_STEPS / 10:
            return dataclasses.replace(method, step=step), problem
        # Only an implicit method can have been stable on a stiff system.
        if isinstance(method, FixedStep):
            return Diffrax.tight(), problem
        method = Stiff(rtol=method.rtol, atol=method.atol)
    # Even a solve at the limit of the precision is compared with another, to show its rounding.
    rtol = min(tightest_rtol(problem.dtype), method.rtol / 2)
    if kind == "finer":
        rtol = max(rtol, min(method.rtol / _STRICTER, _LOOSEST))
    if not problem.steady:
        problem = problem._replace(longest=min(problem.longest, span / _FEWEST_STEPS))
    atol = _ATOL_SHARE * method.atol * rtol / method.rtol
    return dataclasses.replace(
        method, rtol=rtol, atol=atol, max_steps=_MOST_ADAPTIVE_STEPS
    ), problem
