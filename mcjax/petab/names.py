"""What the ids in a problem's tables stand for."""

from collections.abc import Iterable

from petab.v2 import C

from mcjax.errors import InputError, suggest
from mcjax.petab.files import Listing, by_id, number_in, read_rows
from mcjax.petab.formulas import TIME, Formula, located, names_in, substituted
from mcjax.petab.grammar import parsed
from mcjax.petab.model import Model
from mcjax.petab.parameter_table import ParameterTable


class Names:
    """The model's ids, the parameter table's, and the mapping table's aliases.

    Attributes:
        model: The model, in which an alias in the parameter table sets what it stands for.
        table: The ids in the parameter table.
        known: Every id that a formula may use.
    """

    def __init__(self, listing: Listing, model: Model, parameters: ParameterTable) -> None:
        self.model, self.table = model._replace(initial=dict(model.initial)), set(parameters.rows)
        self.known = {*model.names, *self.table}
        self._aliases = {} if "time" in self.known else {"time": TIME}
        #: The model's variables that the parameter table sets.
        self._taken = set[str]()
        rows = read_rows(
            listing.tables.get("mapping", []), [C.PETAB_ENTITY_ID], [C.MODEL_ENTITY_ID]
        )
        for name, row in by_id(rows, C.PETAB_ENTITY_ID).items():
            with located(row.where):
                if (meant := row.cells.get(C.MODEL_ENTITY_ID, name)) != name:
                    if name in model.names:
                        raise InputError(f"{name} is already an id of the model.")
                    self._aliases[name] = among(meant, model.names, "id in the model")
        for name, row in parameters.rows.items():
            meant = self._aliases.get(name, name)
            if meant in model.species or meant in model.rules:
                raise InputError(
                    f"{row.where}: {name} is a species, or a rule of the model gives it."
                )
            if meant != name:
                self.model.initial[meant] = name
            self._taken |= {name, meant}

    def formula(self, text: str, also: Iterable[str] = ()) -> Formula:
        """A cell's formula, which may also use these names."""
        if (value := number_in(text)) is not None:
            return value
        formula = substituted(parsed(text), self._aliases)
        for name in names_in(formula):
            if name not in self.known and name != TIME:
                among(name, {*self.known, *self._aliases, *also}, "species or parameter")
        return formula

    def target(self, name: str) -> str:
        """What a condition sets, under the model's name for it."""
        name = among(self._aliases.get(name, name), self.known, "species or parameter")
        if name in self._taken:
            raise InputError(f"{name} is in the parameter table, so no condition may set it.")
        if self.model.is_ruled(name):
            raise InputError(f"a rule of the model gives {name}, so no condition may set it.")
        return name

    def introduce(self, name: str) -> None:
        """Allow an id that only the conditions and the observables know."""
        self.known.add(name)
        self.model.initial.setdefault(name, float("nan"))


def among(name: str, known: Iterable[str], what: str) -> str:
    """A name, once it is found to be one of those that are known."""
    if name not in known:
        raise InputError(f"there is no {what} {name[:80]!r}.{suggest(name, known)}")
    return name
