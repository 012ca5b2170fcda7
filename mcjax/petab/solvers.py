"""Choosing a solver and its tolerances for a problem."""

import math
from typing import NamedTuple

import jax
import numpy as np

from mcjax import ode
from mcjax.ode.references import Solver
from mcjax.petab.formulas import TIME, resolved
from mcjax.petab.model import Study

#: The relative tolerance in each precision. The published problems in docs/petab.md chose them.
_RTOL = {"float32": 1e-4, "float64": 1e-7}
#: Values keep that tolerance down to this share of the smallest that the problem shows.
_SMALL_SHARE = 1e-3
#: A smaller scale than this would take the tolerances near the end of float32's range.
_LEAST_SCALE = 1e-24


def precision() -> str:
    """The name of the floating-point type that is in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(float)).name


class Solvers(NamedTuple):
    """The solver that the user gave, or else one for whichever precision is in force."""

    given: Solver | None
    #: The smallest size of a value that is known to matter.
    scale: float

    def in_time(self) -> Solver:
        """For a course in time."""
        return self.given or self.to_rest()

    def to_rest(self) -> ode.Stiff:
        """For a steady state, which needs long steps."""
        if isinstance(self.given, ode.Stiff):
            return self.given
        rtol = _RTOL[precision()]
        return ode.Stiff(rtol=rtol, atol=float(f"{rtol * _SMALL_SHARE * self.scale:.0e}"))


def scale_of(study: Study, typical: dict[str, float]) -> float:
    """The power of ten below every initial state and measurement that is not 0. It is at most 1."""
    model, sizes = study.model, [each.value for each in study.measurements]
    for each in study.experiments.values():
        values = study.fixed | typical | {TIME: each.start}
        sizes += resolved(model.rates, model.at_start | each.initial, values)
    least = min([1.0, *(abs(size) for size in sizes if abs(size) > 0)])
    return 10.0 ** math.floor(math.log10(max(least, _LEAST_SCALE)))
