"""Working out from its first lines how a table is written, and refusing when that is unclear."""

import collections
import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from mcjax.errors import InputError
from mcjax.io import limits
from mcjax.io.options import how_to_say

Line = tuple[int, str]

MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "+nan", "-nan", "null", "none", "missing"))
#: What a spreadsheet shows for a formula that failed. These start with #, but are not comments.
FAILED_FORMULAS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
TRUTHS = {"true": 1.0, "false": 0.0}
NUMBER = re.compile(r"[-+−]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?|(?i:inf(?:inity)?))")
#: Meant as a number, though it may not be readable as one: "1,234.5", "(3)", "5%", "$2". The
#: counts are generous, and only keep the search short.
_NUMERIC = re.compile(r"[^\w]{0,3}\d[\d.,'\s]{0,40}[^\w]{0,3}")
#: "1,234" and "1.234" are either about one or about a thousand.
AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_TO_PYTHON = str.maketrans("−,dD", "-.ee")
_INDICES = re.compile(r"\[[^\[\]]*\]")
#: In order of preference. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")


class Dialect(NamedTuple):
    """How to read a table's rows."""

    separator: str
    decimal: str
    #: One for each field, empty where the header has none. None if there is no header.
    names: list[str] | None
    #: For each field, "number", "truth", "text" or "empty".
    kinds: list[str]
    #: How many of the first lines come before the data.
    start: int


def split(line: str, separator: str) -> list[str]:
    """A line's fields, without their quotes and surrounding space."""
    if separator == "," and "[" in line and '"' not in line:  # Sigma[1,2], without quotes.
        hidden = _INDICES.sub(lambda indices: indices[0].replace(",", "\0"), line)
        fields = [field.replace("\0", ",") for field in hidden.split(",")]
    elif '"' not in line:
        fields = line.split(None if separator == " " else separator)
    else:
        line = line.strip().replace("\t", " ") if separator == " " else line
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # A field of more than 128 KiB.
            fields = [line]
    return [field.strip() for field in fields]


def as_number(cell: str, decimal: str) -> float | None:
    """A cell's value, or None unless it is a number with this decimal mark and no other."""
    if NUMBER.fullmatch(cell) and ".,"[decimal == "."] not in cell:
        return float(cell.translate(_TO_PYTHON))
    return None


def _is_value(cell: str) -> bool:
    return bool(NUMBER.fullmatch(cell) or _NUMERIC.fullmatch(cell)) or cell.lower() in TRUTHS


def sniff(where: object, head: Sequence[Line], comment: str, decimal: str | None) -> Dialect:
    """The dialect of a table's first lines. `comment` is the one just above them, if any."""
    separator = find_separator(head, decimal, _is_plain)
    rows = [split(line, separator) for _, line in head]
    limits.check_size(where, 0, max(map(len, rows)))
    valued = [row for row in rows if any(map(_is_value, row))]
    if not valued:
        problem = "has a header but no rows" if len(rows) == 1 else "has no numbers"
        raise InputError(f"{where} {problem}: line {head[-1][0]} is {_shown(head[-1][1])}.")
    width = collections.Counter(map(len, valued)).most_common(1)[0][0]
    kinds = [_kind(cells) for cells in zip(*(r for r in valued if len(r) == width), strict=True)]
    numeric = [column for column, kind in enumerate(kinds) if kind in ("number", "truth")]

    def is_data(row: list[str]) -> bool:
        cells = [row[column] for column in numeric if column < len(row)]
        words = sum(cell.lower() not in MISSING and not _is_value(cell) for cell in cells)
        fraction = any(NUMBER.fullmatch(cell) and not cell.isdecimal() for cell in cells)
        named = words >= len(cells) / 2 and not (fraction and len(row) == width)
        return any(row) and not named and not _is_title(row, width)

    start = next((index for index, row in enumerate(rows) if is_data(row)), None)
    if start is None:
        raise InputError(f"{where} has no column of numbers.")
    while start and not any(rows[start - 1]):  # One column, whose first values are missing.
        start -= 1
    if start == 0 and _counts_columns(rows):
        start = 1
    names = (
        _header(where, head[:start], rows[:start], width, numeric)
        if start
        else _header_in_comment(comment, separator, width)
    )
    if names is not None and len(names) == width - 1:
        names = _with_row_names(where, names, head[start:], rows[start:], separator)
    data = zip(head[start:], rows[start:], strict=True)
    cells = [(number, row[c]) for (number, _), row in data for c in numeric if c < len(row)]
    return Dialect(separator, decimal or _decimal(where, cells, separator), names, kinds, start)


def find_separator(
    head: Sequence[Line], decimal: str | None, is_cell: Callable[[str], bool]
) -> str:
    """The separator that best cuts the lines into what `is_cell` accepts. One column gets a tab."""

    def shares(separator: str) -> list[float]:
        """The share of such cells in each line that has any."""
        # The last lines are clear of any title, and the start of a wide line is sample enough.
        rows = (split(line[:2000], separator) for _, line in head[-50:])
        filled = ([cell for cell in row if cell.lower() not in MISSING] for row in rows if row[1:])
        return [n / len(row) for row in filled if (n := sum(map(is_cell, row)))]

    found = {s: shares(s) for s in _SEPARATORS if s != decimal or '"' in head[-1][1]}
    most = max(map(len, found.values()))
    lone = sum(bool(NUMBER.fullmatch(line.strip())) and "," not in line for _, line in head[-50:])
    if not most or (lone > most and "," not in head[0][1]):
        return "\t"
    # Commas and spaces also occur inside fields, so any other separator that works on most
    # lines is the one.
    rare = [separator for separator in "\t;|" if len(found[separator]) > most / 2]
    flawless = [separator for separator in rare if min(found[separator]) == 1]  # As in "1;\t2".
    return [*flawless, *rare, max(found, key=lambda separator: sum(found[separator]))][0]


def _is_plain(cell: str) -> bool:
    return (bool(NUMBER.fullmatch(cell)) and cell[-1] != ",") or cell.lower() in TRUTHS


def _kind(cells: Sequence[str]) -> str:
    """A column's kind, by majority, so that a stray word among numbers is reported as an error."""
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    if not filled:
        return "empty"
    if all(cell.lower() in TRUTHS for cell in filled):
        return "truth"
    return "number" if sum(map(_is_value, filled)) >= len(filled) / 2 else "text"


def _is_title(row: list[str], width: int) -> bool:
    """Words first, and fields that stop short, as in "Rows,400"."""
    filled = max((column + 1 for column, cell in enumerate(row) if cell), default=0)
    return filled < width - 1 and row[0].lower() not in MISSING and not _is_value(row[0])


def _counts_columns(rows: list[list[str]]) -> bool:
    """Whether the first row is 0, 1, 2..., as pandas heads columns that have no names."""
    indexed = not rows[0][0]
    first = rows[0][indexed:]
    # Fewer than three cells, as in "1,2" or "0,1", are too likely to be data by chance.
    bases = (0, 1) if len(first) > 2 else (0,)
    counts = any(first == [str(i + base) for i in range(len(first))] for base in bases)
    whole = all(cell.lstrip("-").isdecimal() for row in rows[1:] for cell in row)
    return counts and len(rows) > 1 and (indexed or len(first) > 2 or not whole)


def _header(
    where: object, lines: Sequence[Line], rows: list[list[str]], width: int, numeric: list[int]
) -> list[str]:
    """The last line above the data, unless an earlier one has as good a claim."""

    def names_every_column(row: list[str]) -> bool:
        return len(row) >= width and all(row[column] for column in numeric if column or width < 3)

    (number, text), names = lines[-1], rows[-1]
    for line, words in lines[-2:]:
        if words.count('"') % 2:
            raise InputError(
                f"{where}, line {line}: a quote is not closed, or a field spans lines."
            )
    if len(lines) > 1 and lines[-2][0] == number - 1 and names_every_column(rows[-2]):
        raise InputError(
            f"{where}: the header could be line {number - 1}, {_shown(lines[-2][1])}, or line "
            f"{number}, {_shown(text)}. If one is a title or a row of units, put # before it. If "
            "the second is data, correct what is not a number."
        )
    while len(names) > width and not names[-1]:
        names = names[:-1]
    if not width - 1 <= len(names) <= width:
        raise InputError(
            f"{where}, line {number}: the header {_shown(text)} has {len(names)} fields, but the "
            f"rows below have {width}. A title needs a header below it, and decimal commas need "
            "semicolons or tabs between the fields."
        )
    return names


def _header_in_comment(comment: str, separator: str, width: int) -> list[str] | None:
    """The header as `numpy.savetxt` writes it."""
    text = comment.lstrip("# ")
    names = split(f"#{text}" if text.startswith(separator) else text, separator)
    plausible = all(name and " " not in name and not _is_value(name) for name in names)
    return names if len(names) == width and plausible else None


def _with_row_names(
    where: object, names: list[str], lines: Sequence[Line], rows: list[list[str]], separator: str
) -> list[str]:
    """A header that is one field short, as R's `write.table` leaves it above row names."""
    first = [row[0] for row in rows]
    quoted = all(line.lstrip().startswith('"') for _, line in lines)
    counting = first == [str(number + 1) for number in range(len(first))]
    one_column = separator == "," and len(names) == 1
    if not any(row[-1] for row in rows) and not (quoted and counting):  # A separator ends each row.
        return [*names, ""]
    if (quoted and len(set(first)) == len(first) and not any("." in f for f in first)) or (
        counting and not one_column
    ):
        return ["", *names]
    hint = f" If the commas are decimal commas, give {how_to_say('decimal', ',')}."
    raise InputError(
        f"{where}, line {lines[0][0]}: the rows have {len(names) + 1} fields, but the header has "
        f"{len(names)}.{hint if one_column else ' Name every column.'}"
    )


def _decimal(where: object, cells: list[tuple[int, str]], separator: str) -> str:
    marked = [(n, cell) for n, cell in cells if ("," in cell) != ("." in cell)]
    marked = [(number, cell) for number, cell in marked if NUMBER.fullmatch(cell)]
    clear = ["," in cell for _, cell in marked if not AMBIGUOUS.fullmatch(cell)]
    if clear:
        return "," if sum(clear) > len(clear) / 2 else "."
    for number, cell in marked:
        if "," in cell or separator == ";":
            mark = "," if "," in cell else "."
            raise InputError(
                f"{where}, line {number}: the {mark!r} in {cell!r} could mark decimals or "
                f"thousands. For decimals, give {how_to_say('decimal', mark)}. Otherwise save the "
                "file without thousands separators."
            )
    return "."


def _shown(line: str) -> str:
    line = line.strip()
    return repr(line if len(line) <= 60 else f"{line[:60]}...")
