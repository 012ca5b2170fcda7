"""The base of every result: immutable, readable as a paragraph, and convertible to JSON."""

import dataclasses
import html
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

Guarantee = Literal["proved", "estimated", "asymptotic", "none"]

GUARANTEES: Mapping[str, str] = {
    "proved": "a finite-sample bound whose inputs were supplied or computed",
    "estimated": "a finite-sample bound with estimated or assumed inputs",
    "asymptotic": "holds only in the limit of long chains",
    "none": "no error bound can be given",
}


def weakest(*guarantees: Guarantee) -> Guarantee:
    """What a result that rests on all of these can claim."""
    return max(guarantees, key=list(GUARANTEES).index)


class CheckReport(NamedTuple):
    """The checks behind a result, by name. One that does not apply to the run is in no list."""

    passed: tuple[str, ...] = ()
    failed: tuple[str, ...] = ()
    not_run: tuple[str, ...] = ()

    @classmethod
    def of(cls, ran: Iterable[str], failed: Iterable[str], due: Iterable[str]) -> "CheckReport":
        """From the checks that ran, those that ever failed, and those that should have run."""
        ran, failed = set(ran), set(failed)
        return cls(*(tuple(sorted(x)) for x in (ran - failed, failed, set(due) - ran - failed)))

    @classmethod
    def joined(cls, reports: Iterable["CheckReport"]) -> "CheckReport":
        """One report for several results of the same chains."""
        return cls.of(*(set().union(*names) for names in zip(*set(reports), strict=True)))


def jsonable(value: Any) -> Any:
    """Convert to what strict JSON can hold. NaN and infinities become null."""
    if value is None or isinstance(value, str | bool | int):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if dataclasses.is_dataclass(value):
        shown = (field.name for field in dataclasses.fields(value) if field.repr)
        return {name: jsonable(getattr(value, name)) for name in shown}
    if hasattr(value, "_asdict"):
        return jsonable(value._asdict())
    if isinstance(value, Mapping):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    array = np.asarray(value)
    if array.dtype == object:
        raise TypeError(f"{type(value).__name__} has no JSON form")
    return jsonable(array.tolist())


class Result:
    """Subclasses are ``@dataclass(frozen=True, repr=False, eq=False)`` and define `describe`.

    A field declared with ``repr=False`` (a large array) is left out of the JSON. The fields
    `guarantee`, `assumptions` and `warnings`, where a result has them, are printed after the
    description.
    """

    def describe(self) -> str:
        """The result in a sentence or two."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """The attributes as plain Python values."""
        return jsonable(self)

    def to_json(self) -> str:
        """The attributes as one strict JSON object."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def _notes(self) -> list[str]:
        notes = []
        if guarantee := getattr(self, "guarantee", None):
            notes.append(f"Guarantee: {guarantee} ({GUARANTEES[guarantee]}).")
        notes += [f"Assumes: {text}" for text in getattr(self, "assumptions", ())]
        return notes + [f"Warning: {text}" for text in getattr(self, "warnings", ())]

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *self._notes()])

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes())
        text = html.escape(self.describe())
        return f'<div><p style="white-space: pre-wrap">{text}</p><ul>{notes}</ul></div>'
