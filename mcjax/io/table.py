"""Reading a text table as a stream, in time and memory proportional to its numbers."""

import array
import collections
import contextlib
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mcjax.errors import InputError
from mcjax.io import limits
from mcjax.io.dialect import (
    FAILED_FORMULAS,
    MISSING,
    NUMBER,
    TRUTHS,
    Dialect,
    Line,
    as_number,
    find_separator,
    sniff,
    split,
)
from mcjax.io.options import ReadOptions, how_to_say
from mcjax.io.text import stream_lines

_NOT_FAILED = f"(?!{'|'.join(map(re.escape, FAILED_FORMULAS))})"
#: A spreadsheet may quote a comment, and shows a number that is too wide as ###.
_COMMENT = re.compile(rf'\s*"?{_NOT_FAILED}#(?!#+"?[,;\t]\s*"?[-\d])')
#: Where cells may be words, a quoted # starts a word. Collections of graphs comment with %.
_COMMENT_AMONG_WORDS = re.compile(rf"\s*{_NOT_FAILED}[#%]")
_BLANK = ' \t\n,;|"\xa0\x1a'
_UNDECODED = re.compile("[\udc80-\udcff]")
_TOTALS = ("total", "totals", "sum", "mean", "average")
#: Comments are kept for Stan's settings, which take dozens of lines. This only bounds their memory.
_MOST_COMMENTS = 100_000


class DataTable(NamedTuple):
    """Rows of numbers. A column of text holds positions in its list of labels."""

    #: The file's name, or what a message should call the source.
    where: str
    #: None if there is no header. A column without a name has an empty one.
    names: list[str] | None
    #: [row, column].
    numbers: np.ndarray
    #: For each column of text, its distinct cells.
    labels: Mapping[str, list[str]]
    #: The columns that were written as true and false.
    booleans: frozenset[str]
    #: Each row's line in its file.
    lines: np.ndarray | None = None
    comments: Sequence[Line] = ()
    #: Whether the last row lacks a line end, as it would if the file had been cut off.
    unterminated: bool = False
    warnings: tuple[str, ...] = ()

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        place = f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{self.where}, {place}"


def read_table(path: Path, options: ReadOptions) -> DataTable:
    """A CSV, TSV or space-separated file, with or without a header."""
    comments: list[Line] = []
    with contextlib.closing(stream_lines(path, options.encoding)) as every_line:
        content = _content(every_line, _COMMENT, comments)
        # Enough rows for a majority to outvote a title or a typing error. A very wide table still
        # gives 5, for a title, a header and some data.
        head = _take(content, rows=200, characters=2**18, least=5)
        if not head:
            raise InputError(f"{path} has only blank lines and comments.")
        above = next((text for number, text in comments if number == head[0][0] - 1), "")
        try:
            dialect = sniff(path, head, above, options.decimal)
        except InputError as error:
            hint = "" if head[-1][1].endswith("\n") else " The file may be cut off."
            raise InputError(f"{error}{hint}") from None
        parser = _RowParser(path, dialect)
        rows = itertools.chain(head[dialect.start :], content)
        numbers, lines, last = bytearray(), array.array("q"), ""
        # Blocks spread the cost of a call to NumPy, and keep only about a megabyte of text.
        while block := _take(rows, rows=20_000, characters=2**20):
            lines.extend(number for number, _ in block)
            limits.check_size(path, len(lines) * len(dialect.kinds))
            numbers += parser.parse(block).tobytes()
            last = block[-1][1]
    table = parser.finish(np.frombuffer(numbers).reshape(len(lines), -1))
    return table._replace(
        lines=np.asarray(lines), comments=comments, unterminated=not last.endswith("\n")
    )


def text_rows(text: str, rewrite: Callable[[str], str]) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and cells, as they are written, for a table whose cells may be words.

    Nothing tells such a table's title or header from its data, so the first line decides the
    separator, and the caller says what that line is. A line may end with a comment after " # ".
    `rewrite` is applied to each line before it is split.
    """
    comments: list[Line] = []
    lines = (line.strip(" \ufeff\x1a\xa0").rstrip() for line in io.StringIO(text))
    separator, first = "", 0
    for number, line in _content(enumerate(lines, 1), _COMMENT_AMONG_WORDS, comments):
        line = line if '"' in line else line.replace("\t# ", " # ").partition(" # ")[0]
        line = rewrite(unicodedata.normalize("NFC", line))
        if not separator:
            first, head = number, [(number, line.replace("\xa0", " "))]
            separator = find_separator(head, ".", is_cell=set("\t;|,").isdisjoint)
        cells = split(" ".join(line.split()) if separator == " " else line, separator)
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells
    for number, line in comments:
        if number > first and separator.strip(" ") and separator in line and line[1:2].isalpha():
            raise InputError(
                f"line {number} could be a comment, or a name that starts with {line[0]}. Put "
                "a space after that mark for a comment, or quotes around a name."
            )


def _content(
    lines: Iterable[Line], comment: re.Pattern[str], comments: list[Line]
) -> Iterator[Line]:
    """The lines that are neither blank nor comments. The comments are put in `comments`."""
    room = limits.MAX_LINE
    for number, line in lines:
        if ("#" in line or "%" in line) and comment.match(line):
            if len(comments) < _MOST_COMMENTS:
                # Once the room is used up, keep only the start, where a Stan setting would be.
                comments.append((number, line[: max(room, 200)]))
                room -= len(line)
        elif line.startswith(("```", "sep=")):  # A code fence, or a hint for Excel.
            continue
        elif line.strip(_BLANK) or line == '""\n':  # pandas writes a lone NaN as "".
            yield number, line


def _take(lines: Iterator[Line], *, rows: int, characters: int, least: int = 1) -> list[Line]:
    taken = []
    for line in lines:
        taken.append(line)
        characters -= len(line[1])
        if len(taken) >= rows or (characters <= 0 and len(taken) >= least):
            break
    return taken


class _RowParser:
    """NumPy's parser for a block of regular rows, and a slow one that explains any other."""

    def __init__(self, path: Path, dialect: Dialect) -> None:
        self.path, self.dialect = path, dialect
        kinds = list(enumerate(dialect.kinds))
        self.labels: dict[int, dict[str, int]] = {c: {} for c, kind in kinds if kind == "text"}
        self.readers = [self._reader(column) for column, _ in kinds]
        self.special: dict[int | str, Callable[[str], float]] = {
            c: self.readers[c] for c, kind in kinds if kind != "number"
        }

    def _reader(self, column: int) -> Callable[[str], float]:
        if column not in self.labels:
            return self._number
        known = self.labels[column]
        return lambda cell: known.setdefault(cell.strip(), len(known))

    def _number(self, cell: str) -> float:
        cell = cell.strip()
        if (number := as_number(cell, self.dialect.decimal)) is not None:
            return number
        if cell.lower() in MISSING:
            return math.nan
        if cell.lower() in TRUTHS:
            return TRUTHS[cell.lower()]
        raise ValueError(cell)

    def parse(self, block: list[Line]) -> np.ndarray:
        with contextlib.suppress(ValueError):
            numbers = self._quickly([line for _, line in block])
            if numbers.shape == (len(block), len(self.readers)):
                return numbers
        return np.array([self._slowly(*line) for line in block], dtype=np.float64)

    def _quickly(self, lines: list[str]) -> np.ndarray:
        separator = self.dialect.separator
        if self.dialect.decimal == ",":
            if separator == "," or self.labels or any("." in line for line in lines):
                raise ValueError
            lines = [line.replace(",", ".") for line in lines]
        if self.labels and any(f'{separator} "' in line for line in lines):
            raise ValueError  # NumPy would keep these quotes.
        return np.loadtxt(
            lines,
            delimiter=None if separator == " " else separator,
            comments=None,
            quotechar='"',
            converters=self.special or None,
            ndmin=2,
        )

    def _slowly(self, number: int, line: str) -> list[float]:
        cells, width = split(line, self.dialect.separator), len(self.readers)
        where, names = f"{self.path}, line {number}", self.dialect.names
        while len(cells) > width and not cells[-1]:
            cells.pop()
        if len(cells) == width - 1 and self.dialect.kinds[-1] == "empty" and line.endswith("\n"):
            cells.append("")
        if names and [*filter(None, cells)] == [*filter(None, names)]:
            raise InputError(
                f"{where}: the header appears again, as if several files had been joined. Give "
                "each chain's file separately."
            )
        if len(cells) != width:
            cause = "The table is ragged."
            if len(cells) < width and not line.endswith("\n"):
                cause = "The file is cut off."
            elif line.count('"') % 2:
                cause = "A quote is not closed, or a field spans lines."
            raise InputError(f"{where}: found {len(cells)} fields, expected {width}. {cause}")
        row = []
        for column, (read, cell) in enumerate(zip(self.readers, cells, strict=True)):
            try:
                row.append(read(cell))
            except ValueError:
                name = repr(names[column]) if names and names[column] else column + 1
                raise InputError(
                    f"{where}, column {name}: {cell[:60]!r} is not a number.{self._why(cell, line)}"
                ) from None
        return row

    def _why(self, cell: str, line: str) -> str:
        other = ".,"[self.dialect.decimal == "."]
        if NUMBER.fullmatch(cell):
            return (
                f" The decimal mark was taken to be {self.dialect.decimal!r}. Remove any "
                f"thousands separators, or give {how_to_say('decimal', other)}."
            )
        if not line.endswith("\n") and NUMBER.fullmatch(f"{cell}0"):
            return " The file is cut off."
        if any(map(str.isdigit, cell)) and not cell.startswith("#"):
            return " Write numbers plainly, as in -1234.5, without thousands separators or units."
        return ""

    def finish(self, numbers: np.ndarray) -> DataTable:
        """The table, without the columns that have neither a name nor a value."""
        given, kinds = self.dialect.names, self.dialect.kinds
        names = [_decoded(name) for name in given] if given else [""] * len(kinds)
        kept = [
            column
            for column, kind in enumerate(kinds)
            if names[column] or kind != "empty" or not np.isnan(numbers[:, column]).all()
        ]
        if given is None and self.labels:
            raise InputError(f"{self.path} has a column of text but no header. Add a header.")
        if given and (unnamed := [column for column in kept if column and not names[column]]):
            raise InputError(
                f"{self.path}: column {unnamed[0] + 1} has values but no name in the header, "
                f"which was taken to be {self.dialect.separator.join(names)[:60]!r}."
            )
        counts = collections.Counter(filter(None, names))
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"{self.path}: two columns are both called {twice[0]!r}.")
        for column, known in self.labels.items():
            last = next(reversed(known), "")
            if last.lower() in _TOTALS and (numbers[:-1, column] < len(known) - 1).all():
                raise InputError(f"{self.path}: the last row, {last!r}, is a summary. Remove it.")
        words = itertools.chain(given or (), *self.labels.values())
        warnings = [
            f"{self.path} is not UTF-8, so its text was read as Windows-1252, giving "
            f"{_decoded(word)!r}. If that is wrong, give the encoding, such as "
            f"{how_to_say('encoding', 'cp1251')}."
            for word in itertools.islice(filter(_UNDECODED.search, words), 1)
        ]
        truths = [column for column in kept if kinds[column] == "truth"]
        return DataTable(
            str(self.path),
            [names[column] for column in kept] if given else None,
            numbers if len(kept) == len(kinds) else numbers[:, kept],
            {names[column]: [*map(_decoded, known)] for column, known in self.labels.items()},
            frozenset(names[c] for c in truths if np.isin(numbers[:, c], (0, 1)).all()),
            warnings=tuple(warnings),
        )


def _decoded(text: str) -> str:
    if not _UNDECODED.search(text):
        return text
    return text.encode("utf-8", "surrogateescape").decode("cp1252", "replace")
