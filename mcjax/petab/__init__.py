"""Estimation problems in PEtab, with their models in SBML. It needs the `petab` extra."""

from mcjax.petab.problem import PetabProblem, load

__all__ = ["PetabProblem", "load"]
