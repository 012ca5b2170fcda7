"""Batched ODE solves. Write one system; `vmap` and the engine run thousands."""

from mcjax.ode.adaptive import Diffrax
from mcjax.ode.changes import Dose, Event
from mcjax.ode.fixed import FixedStep
from mcjax.ode.stiff import Stiff
from mcjax.ode.system import Solution, System
from mcjax.ode.table import Table

__all__ = ["Diffrax", "Dose", "Event", "FixedStep", "Solution", "Stiff", "System", "Table"]
