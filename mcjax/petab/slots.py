"""One formula for many conditions or measurements, so that a traced program does not grow."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from mcjax.common.arrays import Array
from mcjax.petab.formulas import Formula, piecewise
from mcjax.petab.model import Changes, Study


class Slots:
    """Made-up names, each of which is a number or an estimated parameter in each of some cases."""

    def __init__(self, study: Study) -> None:
        # A parameter that is also a state has its table's value only at the start.
        states = study.model.rates
        self._places = {name: i for i, name in enumerate(study.estimated) if name not in states}
        self._fixed = {name: value for name, value in study.fixed.items() if name not in states}
        self._slots = dict[tuple[Formula, ...], str]()

    def merged(self, cases: Sequence[Formula]) -> Formula:
        """A formula that in each case equals that case's."""
        cases = [self._fixed.get(x, x) if isinstance(x, str) else x for x in cases]
        if len(distinct := list(dict.fromkeys(cases))) == 1:
            return cases[0]
        others = [x for x in distinct if not isinstance(x, float) and x not in self._places]
        simple = self._slot([0.0 if x in others else x for x in cases])
        pieces = [(other, self._slot([float(x == other) for x in cases])) for other in others]
        return piecewise(*(x for piece in pieces for x in piece), simple) if others else simple

    def merged_changes(self, cases: Sequence[Changes], unset: Mapping[str, Formula]) -> Changes:
        """Changes that in each case are that case's. `unset` has what the others leave as it is."""
        names = dict.fromkeys(name for case in cases for name in case)
        return {x: self.merged([case.get(x, unset.get(x, x)) for case in cases]) for x in names}

    def values(self, vector: Array) -> dict[str, Any]:
        """Each slot's values, [case], for a vector of the estimated parameters."""
        found = {}
        for cases, name in self._slots.items():
            places = np.array([self._places[x] if isinstance(x, str) else -1 for x in cases])
            numbers = jnp.asarray([x if isinstance(x, float) else 0.0 for x in cases], vector.dtype)
            chosen = places >= 0
            found[name] = (
                jnp.where(chosen, vector[places * chosen], numbers) if chosen.any() else numbers
            )
        return found

    def _slot(self, cases: list[Formula]) -> str:
        return self._slots.setdefault(tuple(cases), f"slot {len(self._slots)}")


def table_values(study: Study, vector: Array) -> dict[str, Any]:
    """The values of the whole parameter table."""
    return study.fixed | dict(zip(study.estimated, jnp.unstack(vector), strict=True))
