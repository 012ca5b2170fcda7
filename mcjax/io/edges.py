"""Undirected graphs, from a list of edges or an edge-list file."""

import csv
import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mcjax.common import checks
from mcjax.common.phrases import counted
from mcjax.errors import InputError
from mcjax.io.text import read_text

MAX_BYTES = 2**24
MAX_EDGES = MAX_VERTICES = 2**18
MAX_LINE = 4096

_ENDS = {("source", "target"), ("from", "to"), ("src", "dst"), ("u", "v"), ("i", "j")}
_ENDS |= {(f"{word}1", f"{word}2") for word in ("node", "vertex", "v")}
_WEIGHTS = {"weight", "w", "coupling", "activity"}
#: Columns that other tools add, and that say nothing about the graph.
_IGNORED = {"", "id", "label", "type", "name", "note", "notes", "comment", "comments", "remarks"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
#: "1.000" is either vertex one or vertex one thousand.
_EITHER = re.compile(r"[1-9]\d{0,2}\.000")
_MISSING = re.compile(r"(?i:nan|n/a|null)$|#(DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|VALUE!)")
#: What NetworkX writes after an edge.
_ATTRIBUTES = re.compile(r"\s\{(?:'weight': ([^{},]+))?\}$")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graph:
    """A simple undirected graph on the vertices 0 to `vertices` - 1.

    Attributes:
        edges: [edge, 2].
        weights: One for each edge; 1 where none was given.
        labels: What the input called each vertex. Those with no edge come last, and have none.
    """

    vertices: int
    edges: np.ndarray
    weights: np.ndarray
    labels: tuple[Hashable, ...]

    def __repr__(self) -> str:
        return f"Graph({self.vertices:,} vertices, {len(self.edges):,} edges)"


class _Row(NamedTuple):
    where: str
    first: Hashable
    second: Hashable
    weight: float


def as_graph(edges: Any, *, vertices: int | None = None) -> Graph:
    """Accept a `Graph`, a file's path, or rows (u, v) or (u, v, weight) of numbers or names."""
    if isinstance(edges, Graph) and vertices in (None, edges.vertices):
        return edges
    if isinstance(edges, Graph):
        raise InputError(f"The graph has {edges.vertices:,} vertices, not {vertices}.")
    if isinstance(edges, str | os.PathLike):
        return read_edges(edges, vertices=vertices)
    if not hasattr(edges, "__iter__"):
        raise InputError(f"A graph is a list of edges (u, v), not a {type(edges).__name__}.")
    return _graph(_given_rows(edges), vertices)


def read_edges(path: str | os.PathLike[str], *, vertices: int | None = None) -> Graph:
    """Read a graph from a text file with one edge on each line: two vertices, and maybe a weight.

    Spaces, tabs, commas or semicolons separate the columns, and `#` or `%` starts a comment line.
    Vertices are whole numbers from 0 or 1, or names under a header such as `source,target`.

    Args:
        path: A file of at most 16 MiB and 262,144 edges.
        vertices: How many vertices there are, if some have no edge.
    """
    if (path := Path(path)).exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file.")
    text = read_text(path, limit=MAX_BYTES)
    try:
        return _graph(_file_rows(text), vertices)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _given_rows(edges: Any) -> Iterator[_Row]:
    for index, edge in enumerate(edges):
        where = f"edge {index}"
        items = edge.tolist() if hasattr(edge, "tolist") else edge
        if not isinstance(items, list | tuple) or len(items) not in (2, 3):
            raise InputError(f"{where} is {edge!r:.80}, not (u, v) or (u, v, weight).")
        first, second = (
            end
            if isinstance(end, str | tuple)
            else checks.count(f"A vertex of {where}", end, least=0)
            for end in items[:2]
        )
        weight = checks.number(f"The weight of {where}", items[2]) if items[2:] else 1.0
        yield _Row(where, first, second, weight)


def _lines(text: str) -> Iterator[tuple[str, list[str], str]]:
    """Each line that holds something: where it is, its fields, and the file's separator."""
    if text.startswith("%%MatrixMarket"):
        raise InputError("this is a Matrix Market file. Remove its banner and its line of sizes.")
    separator = ""
    for number, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        line = unicodedata.normalize("NFC", match[0].strip(" \ufeff\x1a\xa0").rstrip())
        if not line.strip(",; \t") or line.startswith("sep="):
            continue
        if line.lstrip()[0] in "#%" and not _MISSING.match(line):
            if separator.strip(" ") and line[1:2].isalpha() and separator in line:
                raise InputError(
                    f"line {number} could be a comment, or a name that starts with {line[0]}. Put "
                    "a space after that mark for a comment, or quotes around a name."
                )
            continue
        if len(line) > MAX_LINE or "\0" in line:
            raise InputError(f"line {number} is binary, or over {MAX_LINE:,} characters long.")
        line = line if '"' in line else line.replace("\t# ", " # ").partition(" # ")[0]
        if found := _ATTRIBUTES.search(line):
            line = f"{line[: found.start()]}{found[0][0]}{found[1] or 1}"
        separator = separator or next((mark for mark in ";\t,|" if mark in line), " ")
        if separator == " ":
            line = " ".join(line.split())
        try:
            fields = next(
                csv.reader([line], delimiter=separator, skipinitialspace=True, strict=False)
            )
        except csv.Error as error:
            raise InputError(f"line {number}: {error}.") from None
        fields = [field.strip() for field in fields]
        while fields and not fields[-1]:
            fields.pop()
        yield f"line {number}", fields, separator


def _file_rows(text: str) -> Iterator[_Row]:
    columns: Sequence[int] = ()
    named, width = False, 0
    for where, fields, separator in _lines(text):
        if not width:
            width, header = len(fields), _header(fields, where)
            named, columns = header is not None, header or range(min(3, max(2, width)))
            if named:
                continue
        if len(fields) <= max(columns) or len(fields) > (width if named else len(columns)):
            raise InputError(
                f"{where} has {counted(len(fields), 'column')} "
                f"({separator.join(fields)!r:.60}). Every line needs two vertices, and a weight if "
                "any line has one. Start a title or a line of counts with #."
            )
        first, second = (_vertex(fields[column], where, named) for column in columns[:2])
        weight = _weight(fields[columns[2]], where) if len(columns) == 3 else 1.0
        yield _Row(where, first, second, weight)


def _header(fields: list[str], where: str) -> list[int] | None:
    """The columns of the two ends and the weight, if this line is a header."""
    words = [re.sub(r"[\s_]", "", field.lower()) for field in fields]
    ends = next((pair for pair in sorted(_ENDS) if set(pair) <= set(words)), None)
    if ends is None:
        return None
    wanted = [*ends, *sorted(_WEIGHTS.intersection(words))[:1]]
    for index, word in enumerate(words):
        if word not in _IGNORED and (word not in wanted or word in words[:index]):
            raise InputError(
                f"{where}: the column {fields[index]!r:.60} is unknown or repeated. Call it "
                "'weight' if it is the weight, or remove it."
            )
    return [words.index(word) for word in wanted]


def _vertex(field: str, where: str, named: bool) -> Hashable:
    if field.isascii() and field.isdecimal() and len(field) < 20:
        return int(field)
    if _NUMBER.fullmatch(field):  # As numpy.savetxt writes a whole number.
        if float(field).is_integer() and 0 <= float(field) < 2**53 and not _EITHER.fullmatch(field):
            return int(float(field))
    elif (
        named and field.isprintable() and any(map(str.isalpha, field)) and not _MISSING.match(field)
    ):
        return field
    hint = " For names, start the file with the header source,target. Start a title with #."
    raise InputError(
        f"{where}: {field!r:.60} is not a vertex number{' or name.' if named else '.' + hint}"
    )


def _weight(field: str, where: str) -> float:
    plain = field.replace("−", "-")
    if not _NUMBER.fullmatch(plain) or not math.isfinite(float(plain)):
        raise InputError(
            f"{where}: the weight {field!r:.60} is not a finite number. Write it with a decimal "
            "point and no other marks, as in -1234.5."
        )
    return float(plain)


def _graph(given: Iterator[_Row], vertices: int | None) -> Graph:
    rows: dict[frozenset[Hashable], _Row] = {}
    for row in given:
        if len(rows) == MAX_EDGES:
            raise InputError(f"the graph has more than the limit of {MAX_EDGES:,} edges.")
        if row.first == row.second:
            raise InputError(f"{row.where} joins vertex {row.first!r:.60} to itself.")
        if (earlier := rows.setdefault(frozenset(row[1:3]), row)) is not row:
            raise InputError(
                f"{row.where} repeats {earlier.where}. List each undirected edge once."
            )
        if len({isinstance(end, int) for end in (*row[1:3], next(iter(rows.values())).first)}) > 1:
            raise InputError(f"{row.where} mixes named and numbered vertices. Use one kind.")
    if not rows:
        raise InputError("the graph has no edges.")
    edges = list(rows.values())
    labels: list[Any] = list(dict.fromkeys(end for row in edges for end in row[1:3]))
    if isinstance(labels[0], int):
        labels.sort()
        if vertices is None:
            _require_plain_numbering(labels, edges)
        elif labels[-1] < checks.count("vertices", vertices, most=MAX_VERTICES):
            labels = list(range(vertices))
    elif vertices is None:
        _require_distinct_names(labels)
    count = len(labels) if vertices is None else vertices
    count = checks.count("vertices", count, least=len(labels), most=MAX_VERTICES)
    numbers = {label: number for number, label in enumerate(labels)}
    pairs = np.array([(numbers[row.first], numbers[row.second]) for row in edges])
    weights = np.array([row.weight for row in edges])
    pairs.flags.writeable = weights.flags.writeable = False
    return Graph(count, pairs, weights, tuple(labels))


def _require_distinct_names(labels: list[Any]) -> None:
    seen: dict[str, Any] = {}
    for label in labels:
        plain = unicodedata.normalize("NFKC", str(label)).casefold().strip(" .,;:!?*'")
        if (other := seen.setdefault(" ".join(plain.split()), label)) != label:
            raise InputError(
                f"{other!r:.60} and {label!r:.60} look like one vertex. Spell them alike, or give "
                "`vertices` to confirm that they are two."
            )


def _require_plain_numbering(labels: list[int], edges: list[_Row]) -> None:
    """Refuse to guess the number of vertices, since each one changes a partition function."""
    if labels[0] > 1 or labels[-1] - labels[0] >= len(labels):
        raise InputError(
            f"{len(labels):,} vertices have edges, but their numbers run from {labels[0]} to "
            f"{labels[-1]}. Say with `vertices` how many there are, counting those with no edge."
        )
    top, rest = edges[0], {end for row in edges[1:] for end in row[1:3]}
    if top.where.startswith("line") and top[1:3] == (len(rest), len(edges) - 1):
        raise InputError(
            f"{top.where} could be an edge, or the counts of vertices and edges. Start it with # "
            "if it is the counts, or give `vertices` if it is an edge."
        )
