"""Estimation problems in PEtab, with their models in SBML. It needs the `petab` extra."""

from mcjax.petab.example import example_path
from mcjax.petab.problem import PetabProblem, load

__all__ = ["PetabProblem", "example_path", "load"]
