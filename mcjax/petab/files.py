"""A problem's YAML file and its tables, as they were saved, with a place for every message."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from mcjax.errors import InputError, located, nearest, suggest
from mcjax.io.dialect import AMBIGUOUS, NUMBER, as_number
from mcjax.io.text import read_text

#: Bytes in a model or a table, and in the YAML file. They are choices, beyond published problems.
MAX_BYTES, MAX_YAML_BYTES = 2**26, 2**20
_ID = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_KINDS = ("parameter", "condition", "experiment", "observable", "measurement", "mapping")
_EMPTY = ("", "nan", "NaN", "NAN", "NA", "N/A")
#: The header is looked for in so many rows.
_TITLE_ROWS = 20
#: The starts of PEtab's own columns that have no effect on a posterior.
_FURTHER = ("initializationPrior", "datasetId", "replicateId")
#: Two names this alike, by difflib's ratio, differ by a slip: a letter in five, or less.
_ALIKE = 0.8


class Listing(NamedTuple):
    """What a YAML file lists."""

    version: int
    model: Path
    model_id: str
    #: The files of each kind of table, such as "parameter".
    tables: dict[str, list[Path]]
    notes: tuple[str, ...]


class Row(NamedTuple):
    """One row of a table. A cell that is empty, or NaN, is left out."""

    #: The file and the row, counted as a spreadsheet does.
    where: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        """A cell that must be filled."""
        if column not in self.cells:
            raise InputError(f"{column} is empty.")
        return self.cells[column]

    def id(self, column: str) -> str:
        """A cell that must be an id."""
        if not _ID.fullmatch(text := self.text(column)):
            raise InputError(f"{column} is {text[:80]!r}. An id has letters, digits and _ only.")
        return text

    def number(self, column: str, default: float | None = None) -> float:
        """A cell that must be a number, or may be empty if there is a default."""
        if column not in self.cells and default is not None:
            return default
        if (value := number_in(text := self.text(column))) is None:
            raise InputError(f"{column} is {text[:80]!r}, which is not a number.")
        return value

    def choice(self, column: str, options: Iterable[str], default: str | None = None) -> str:
        """A cell that must be one of some words."""
        text = self.text(column) if default is None else self.cells.get(column, default)
        if text not in options:
            raise InputError(
                f"{column} is {text[:80]!r}, which is unknown.{suggest(text, options)}"
            )
        return text

    def listed(self, column: str) -> list[str]:
        """The items of a cell, between semicolons."""
        return [x.strip() for x in self.cells.get(column, "").split(";") if x.strip()]


def number_in(text: str) -> float | None:
    """A cell's number, if it is one. A decimal comma is read where it cannot mean thousands."""
    if "," in text and AMBIGUOUS.fullmatch(text):
        raise InputError(f"{text} could have a decimal comma or not. Save it with a decimal point.")
    # To `as_number`, 1d2 is Fortran's 100.
    return None if "d" in text.lower() else as_number(text, "," if "," in text else ".")


def misspelt(name: str, known: Iterable[str]) -> str | None:
    """The known name of which this one looks like a misspelling, if there is one."""
    return nearest(name, sorted(known), _ALIKE)


def text_of(path: Path, limit: int = MAX_BYTES) -> str:
    """The text of a regular file.

    A spreadsheet may save it in a code page that cannot be known. All that counts in these files is
    ASCII, so other letters are only replaced: they do no harm in a label, and are refused in an id.
    """
    try:
        if not path.exists():
            others = [x.name for x in path.parent.iterdir()] if path.parent.is_dir() else []
            raise InputError(f"There is no file {path}.{suggest(path.name, others)}")
        if not path.is_file():
            raise InputError(f"{path} is a folder, a pipe or a device, and must be a file.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return read_text(path, limit=limit, errors="replace")


class _PlainLoader(yaml.SafeLoader):
    """PyYAML would keep the last of two equal keys, and expand merged keys without a limit."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set[str]()
        for key, _ in node.value if isinstance(node, yaml.MappingNode) else ():
            if isinstance(key.value, str) and key.value in seen:
                reason = f"{key.value[:80]} is given twice."
            elif key.tag.endswith(":merge"):
                reason = "Merging with << is not supported."
            else:
                seen.add(key.value if isinstance(key.value, str) else "")
                continue
            raise yaml.MarkedYAMLError(problem=reason, problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path) -> dict[Any, Any]:
    """A YAML file of keys and plain values."""
    try:
        content = yaml.load(text_of(path, MAX_YAML_BYTES), _PlainLoader)
    except InputError:
        raise
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark, reason = getattr(error, "problem_mark", None), getattr(error, "problem", None)
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(f"{path}{line}: this is not plain YAML. {reason or ''}".strip()) from None
    if not isinstance(content, dict):
        raise InputError(f"{path} is not a PEtab YAML file, which lists a model and its tables.")
    return content


def read_listing(path: Path) -> Listing:
    """The files that a problem's YAML file names."""
    content = read_yaml(path)
    given = content.get("format_version")
    version = str(given).partition(".")[0] if isinstance(given, str | int | float) else None
    if version not in ("1", "2"):
        raise InputError(f"{path}: format_version must be 1 or 2.0.0.")
    if "problems" in content:
        problems = content.pop("problems")
        if not (isinstance(problems, list) and len(problems) == 1 and type(problems[0]) is dict):
            raise InputError(f"{path}: problems must list one problem. Several are not supported.")
        for key in content.keys() & problems[0].keys():
            raise InputError(f"{path}: {str(key)[:80]} is given twice.")
        content |= problems[0]
    if "parameter_file" in content:
        content["parameter_files"] = content.pop("parameter_file")
    kinds = [x for x in _KINDS if version == "2" or x not in ("experiment", "mapping")]
    known = [f"{kind}_files" for kind in (*kinds, "visualization")]
    known += [
        "format_version",
        "id",
        "extensions",
        "sbml_files" if version == "1" else "model_files",
    ]
    notes = _extensions(path, content)
    for key in (str(key)[:80] for key in content if key not in known and content[key]):
        # Version 1 allows further keys, such as a description.
        if version == "2" or "file" in key.lower() or misspelt(key, known):
            raise InputError(f"{path}: {key} is not supported.{suggest(key, known)}")
        notes += (f"The YAML file's {key} is not used.",)
    tables = {kind: _paths(path, content.get(f"{kind}_files")) for kind in kinds}
    for kind in ("parameter", "observable", "measurement"):
        if not tables[kind]:
            raise InputError(f"{path} names no {kind} file.")
    return Listing(int(version), *_model(path, content), tables, notes)


def _model(path: Path, content: dict[Any, Any]) -> tuple[Path, str]:
    """The model's file and its id."""
    files, name = content.get("sbml_files"), ""
    if isinstance(models := content.get("model_files"), dict):
        entries = [each if isinstance(each, dict) else {} for each in models.values()]
        for language in (entry.get("language") for entry in entries):
            if not isinstance(language, str) or language.lower() != "sbml":
                said = language[:80] if isinstance(language, str) else None
                raise InputError(f"{path}: the model language {said} is not supported, only sbml.")
        files, name = [entry.get("location") for entry in entries], str(next(iter(models), ""))
    if len(found := _paths(path, files)) != 1:
        raise InputError(f"{path} names {len(found)} models. Exactly one is supported.")
    return found[0], name


def _extensions(path: Path, content: dict[Any, Any]) -> tuple[str, ...]:
    """A note for each extension that says that it may be left out."""
    if not isinstance(extensions := content.get("extensions") or {}, dict):
        raise InputError(f"{path}: PEtab extensions are not supported.")
    for name, settings in extensions.items():
        if not isinstance(settings, dict) or settings.get("required") is not False:
            raise InputError(f"{path}: the PEtab extension {name} is not supported.")
    return tuple(f"The optional PEtab extension {name} is not used." for name in extensions)


def _paths(path: Path, names: Any) -> list[Path]:
    names = names if isinstance(names, list) else [names] if names else []
    for name in names:
        if not isinstance(name, str) or "\0" in name:
            raise InputError(f"{path}: each file must be given by its name.")
        if re.match(r"\w[\w+.-]+://|//|\\\\", name):
            raise InputError(f"{path}: {name[:200]} is a URL, and none is fetched. Save the file.")
    return [path.parent / name.replace("\\", "/") for name in names]


def read_rows(
    paths: Sequence[Path], required: Sequence[str], known: Sequence[str] = ()
) -> list[Row]:
    """The rows of some tables, which have the `required` columns and may have the `known` ones."""
    return [row for path in paths for row in _rows(path, required, known)]


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def _lines(path: Path, column: str) -> list[tuple[int, list[str]]]:
    """The number and the cells of each filled row, from the header on, which has this column."""
    text = text_of(path)
    filled = [line for line in text.split("\n", _TITLE_ROWS)[:_TITLE_ROWS] if line.strip()]
    words = lambda line: map(_plain, re.split(r'[\t;,"]', line))
    head = next((x for x in filled if _plain(column) in words(x)), "".join(filled[:1]))
    separator = next((mark for mark in "\t;," if mark in head), "\t")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=False)
    try:
        lines = [(n, [cell.strip() for cell in cells]) for n, cells in enumerate(reader, 1)]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}.") from None
    if not (lines := [(n, cells) for n, cells in lines if any(cells)]):
        raise InputError(f"{path} is empty.")
    for n, cells in lines:
        if any("\n" in cell and separator in cell for cell in cells):
            raise InputError(f"{path}, row {n}: a quotation mark is not closed.")
    # A title, or Excel's "sep=;", fills one cell. With more, a row could be data.
    for start, (_, cells) in enumerate(lines[:_TITLE_ROWS]):
        if _plain(column) in map(_plain, cells):
            return lines[start:]
        if sum(map(bool, cells)) > 1:
            break
    return lines


def _rows(path: Path, required: Sequence[str], known: Sequence[str]) -> list[Row]:
    lines = _lines(path, required[0])
    # An optional column in other capitals would otherwise be passed over in silence.
    spelling = {_plain(name): name for name in (*required, *known)}
    header = [spelling.get(_plain(name), name) for name in lines[0][1]]
    where = f"{path}, row {lines[0][0]}"
    for name in required:
        if name not in header:
            near = suggest(name, set(header) - {*required, *known}).replace("Did you mean", "Is it")
            raise InputError(f"{where}: there is no column {name}.{near}")
    _refuse_misspelt(where, header, [*required, *known])
    if len(named := [name for name in header if name]) > len(set(named)):
        twice = next(name for name in named if named.count(name) > 1)
        raise InputError(f"{where}: there are two columns {twice[:80]}.")
    rows = []
    for n, cells in lines[1:]:
        if any(cell and not "".join(header[i : i + 1]) for i, cell in enumerate(cells)):
            raise InputError(f"{path}, row {n}: a cell is filled in a column that has no name.")
        filled = {name: x for name, x in zip(header, cells, strict=False) if x not in _EMPTY}
        rows.append(Row(f"{path}, row {n}", filled))
    return _with_decimal_points(rows)


def _refuse_misspelt(where: str, header: list[str], columns: list[str]) -> None:
    """A table may have further columns, but one that was meant to count must not be passed over."""
    absent = [name for name in columns if name not in header and not name.endswith("Name")]
    for name in header:
        is_further = name not in columns and not name.startswith(_FURTHER)
        if is_further and not name.endswith("Name") and (meant := misspelt(name, absent)):
            raise InputError(
                f"{where}: {name[:80]} is no column of PEtab. Did you mean {meant!r}? If not, "
                "give it a name less like that."
            )


def _with_decimal_points(rows: list[Row]) -> list[Row]:
    """Where a table's other numbers show a decimal comma, 1,234 has one, and 1.234 is unclear."""
    cells = [(row, name) for row in rows for name in row.cells if not name.endswith(("Name", "Id"))]
    items = (item for row, name in cells for item in row.listed(name))
    clear = "".join(x for x in items if NUMBER.fullmatch(x) and not AMBIGUOUS.fullmatch(x))
    if "," not in clear or "." in clear:
        return rows
    for row, name in cells:
        if unclear := [x for x in row.listed(name) if "." in x and AMBIGUOUS.fullmatch(x)]:
            raise InputError(
                f"{row.where}: this table has decimal commas, so the point in {unclear[0]} could "
                "mark thousands. Save it with decimal points and no thousands separators."
            )
        pointed = (x.replace(",", ".") if NUMBER.fullmatch(x) else x for x in row.listed(name))
        row.cells[name] = ";".join(pointed)
    return rows


def by_id(rows: Iterable[Row], column: str) -> dict[str, Row]:
    """Rows that each define an id."""
    found = dict[str, Row]()
    for row in rows:
        with located(row.where):
            if (name := row.id(column)) in found:
                raise InputError(f"{name} is already defined, in {found[name].where}.")
        found[name] = row
    return found
