"""A user's data file, for a model."""

import logging
import os
from pathlib import Path
from typing import NoReturn

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError, suggest
from mcjax.io.options import ReadOptions
from mcjax.io.table import read_table


class _UnknownColumn(InputError, KeyError):
    __str__ = InputError.__str__


class _ColumnsOfFile(dict[str, np.ndarray]):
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

    Use it for a model's data, and `read_draws` for a sampler's output. The separator, the decimal
    mark and any title or `#` comments are recognised from the first lines. The file may be gzipped.

    Args:
        path: The file. Each row is one line, and numbers have no thousands separators.
        allow_missing: Read an empty, NA or NaN cell among numbers as NaN, instead of refusing it.
        decimal: The decimal mark, "." or ",", if the numbers leave it unclear.
        encoding: The file's encoding, such as "cp1251", if it is not Unicode.

    Returns:
        A dictionary from each column's name to its array [row]. A column without a name, such as
        R's row names, is left out. Asking for an unknown name raises an error that lists the rest.

    Raises:
        InputError: The file is unreadable, ragged or ambiguous, has no header or no numbers, or
            has a missing number. The message names the file, and the line if one is at fault.
    """
    table = read_table(Path(path), ReadOptions(decimal=decimal, encoding=encoding))
    if table.names is None:
        raise InputError(f"{path} has no header. Add a first line that names the columns.")
    for warning in table.warnings:
        logging.getLogger("mcjax").warning(warning)
    columns = _ColumnsOfFile()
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
