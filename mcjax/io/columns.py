"""A user's data file, for a model."""

import logging
import os
from pathlib import Path
from typing import NoReturn

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError, suggest
from mcjax.io.options import Options
from mcjax.io.table import read_table


class _UnknownColumn(InputError, KeyError):
    __str__ = InputError.__str__


class _Columns(dict[str, np.ndarray]):
    """A dictionary that names the file and the nearest column when a key is missing."""

    where = ""

    def __missing__(self, name: str) -> NoReturn:
        raise _UnknownColumn(
            f"{self.where} has no column {name!r}.{suggest(str(name), self)} "
            f"Its columns are {listed(self)}."
        )


def read_columns(
    path: str | os.PathLike[str],
    *,
    allow_missing: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
) -> dict[str, np.ndarray]:
    """The columns of a CSV or TSV file with a header: float64, booleans or text, by name.

    An empty or NaN cell among numbers is an error that names its line, unless `allow_missing`
    is set; it is then NaN. `decimal` and `encoding` are as in `read_draws`.
    """
    table = read_table(Path(path), Options(decimal=decimal, encoding=encoding))
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns.")
    for warning in table.warnings:
        logging.getLogger("mcjax").warning(warning)
    columns = _Columns()
    columns.where = str(path)
    for name, values in zip(table.names, table.numbers.T, strict=True):
        missing = np.isnan(values)
        if missing.any() and not allow_missing and name:
            raise InputError(
                f"{table.place(int(missing.argmax()))}: the column {name!r} is empty or NaN. "
                "Fill it in, or call read_columns with allow_missing=True."
            )
        if name in table.labels:
            values = np.array(table.labels[name])[values.astype(int)]
        if name:
            columns[name] = values.astype(bool) if name in table.booleans else values.copy()
    return columns
