"""Batched ODE solves. Write one system; `vmap` and the engine run thousands."""

from mcjax.ode.adaptive import Diffrax
from mcjax.ode.fixed import FixedStep
from mcjax.ode.system import Solution, System
from mcjax.ode.table import Table

__all__ = ["Diffrax", "FixedStep", "Solution", "System", "Table"]
