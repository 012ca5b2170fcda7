"""CODA output of BUGS and JAGS, as the CODA manual describes it.

A chain's file has two columns, iteration and value, with the variables end to end. An index file
gives each variable's name and its first and last row.
"""

import contextlib
import functools
import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mcjax.errors import InputError
from mcjax.io import limits
from mcjax.io.draws import FROM_ONE, Draws
from mcjax.io.options import ReadOptions, how_to_say
from mcjax.io.table import DataTable
from mcjax.io.text import stream_lines

#: R writes row 100000 as 1e+05. Whole numbers of up to 15 digits are exact as floats.
_ROW = r'[\s,;]+"?([0-9]{1,15}(?:\.[0-9]*)?(?:[eE]\+?[01]?[0-9])?)"?'
_ENTRY = re.compile(rf'"?([^\W\d][\w.]*(?:\[[^\]]*\])?)"?{_ROW}{_ROW}')


def _entries(path: Path, options: ReadOptions) -> list[tuple[int, str]]:
    with contextlib.closing(stream_lines(path, options.encoding)) as lines:
        filled = ((number, line.strip(" \t\n,;")) for number, line in lines)
        # An entry is a name and two numbers, so the start of a line is enough to hold or refuse.
        kept = ((number, line[:1000]) for number, line in filled if line[:1] not in ("", "#"))
        return list(itertools.islice(kept, limits.MAX_VARIABLES + 1))


def is_index(path: Path, options: ReadOptions) -> bool:
    """Whether a file is named like an index file and starts like one."""
    if path.suffix.lower() == ".ind":
        return True
    if not re.search(r"index0?(\.txt)?$", path.name.lower()):
        return False
    with contextlib.closing(stream_lines(path, options.encoding)) as lines:
        first = next((line.strip() for _, line in lines if line.strip()), "")
    return bool(_ENTRY.fullmatch(first[:1000]))


def _belongs(chain: Path, index: Path) -> bool:
    """line1.out has line1.ind; CODAchain1.txt and CODA1.txt have CODAindex.txt.

    JAGS writes what it pools over the chains, such as pD, to CODAchain0.txt and CODAindex0.txt.
    """
    if index.suffix.lower() == ".ind":
        return chain.name.lower() == f"{index.stem.lower()}.out"
    prefix, found, suffix = index.name.lower().rpartition("index")
    if suffix.startswith("0"):
        return chain.name.lower() == f"{prefix}chain{suffix}"
    pattern = rf"{re.escape(prefix)}(?:chain)?\d+{re.escape(suffix)}"
    return bool(found and re.fullmatch(pattern, chain.name.lower())) and not is_pooled(chain)


def is_pooled(path: Path) -> bool:
    """Whether a file is JAGS's output for all chains together, or a table of their means."""
    if not (found := re.fullmatch(r"(.*)(chain0|index0|table\d+)(\.txt)", path.name)):
        return False
    indexes = ("index0", "index") if found[2].startswith("table") else ("index0",)
    return any(path.with_name(found[1] + index + found[3]).exists() for index in indexes)


def _beside(path: Path) -> list[Path]:
    try:
        return sorted(path.parent.iterdir(), key=lambda other: (len(other.name), other.name))
    except OSError:
        return []


def chains_of(index: Path) -> list[Path]:
    """The chain files that lie beside an index file."""
    if not (chains := [path for path in _beside(index) if _belongs(path, index)]):
        raise InputError(f"{index} is a CODA index file. Give its chain files too.")
    return chains


def index_of(chain: Path, given: Sequence[Path], options: ReadOptions) -> Path | None:
    """The index for a chain's file: among those given if there are any, or else beside it."""
    own = [index for index in given if _belongs(chain, index) and index.parent == chain.parent]
    if not own and len(given) == 1:
        return given[0]
    own = own or [p for p in _beside(chain) if _belongs(chain, p) and is_index(p, options)]
    if not own and given:
        raise InputError(f"Several CODA index files were given, and none is named like {chain}.")
    return own[0] if own else None


def _read_index(path: Path, options: ReadOptions) -> dict[str, tuple[int, int]]:
    spans, end = {}, 0
    entries = _entries(path, options)
    limits.check_size(path, 0, len(entries))
    for number, line in entries:
        if re.search("[\udc80-\udcff]", line):
            advice = how_to_say("encoding", "cp1252")
            raise InputError(f"{path}, line {number}: not UTF-8. Give its encoding, as {advice}.")
        if not (entry := _ENTRY.fullmatch(line)):
            raise InputError(
                f"{path}, line {number}: expected a name, its first row and its last row, as in "
                f"'alpha 1 200', but found {line[:60]!r}."
            )
        if entry[1] in spans:
            raise InputError(f"{path}, line {number}: {entry[1]} is listed twice.")
        spans[entry[1]] = round(float(entry[2])) - 1, round(float(entry[3]))
    for name, (start, stop) in sorted(spans.items(), key=lambda item: item[1]):
        if not end <= start < stop:
            raise InputError(f"{path}: the rows of {name} are out of order or overlap others.")
        end = stop
    if not spans:
        raise InputError(f"{path} lists no variables.")
    return spans


def from_coda_table(table: DataTable, index: Path, options: ReadOptions) -> Draws:
    """One chain, at the iterations for which every variable was recorded."""
    spans = _read_index(index, options)
    rows, width = table.numbers.shape
    if width != 2 or table.labels:
        raise InputError(
            f"{table.where}: CODA output has two columns of numbers, iteration and value."
        )
    if rows != (needed := max(stop for _, stop in spans.values())):
        cause = "It is cut off, or that" if rows < needed else "The index is cut off, or"
        raise InputError(
            f"{table.where} has {rows:,} rows, but {index} describes {needed:,}. {cause} is "
            "another run's index."
        )
    iterations, values = table.numbers.T
    for name, (start, stop) in spans.items():
        steps = iterations[start:stop]
        if (wrong := (steps != np.round(steps)) | np.r_[False, steps[1:] <= steps[:-1]]).any():
            raise InputError(
                f"{table.place(start + int(wrong.argmax()))}: the iterations of {name} are not "
                f"increasing whole numbers, so the file does not match {index}."
            )
    recorded = [iterations[start:stop] for start, stop in spans.values()]
    shared = functools.reduce(functools.partial(np.intersect1d, assume_unique=True), recorded)
    if not len(shared):
        raise InputError(f"{table.where}: no iteration has a value for every variable.")
    warnings = []
    if len(shared) < max(map(len, recorded)):
        warnings.append(
            "The variables were recorded at different iterations. Only the "
            f"{len(shared):,} that they all share were used."
        )
    if shared[0] <= 1 and not options.burn_in:
        warnings.append(
            "The chains start at their first iteration, and CODA files do not mark warm-up. If "
            "there is any, drop it with --burn-in N (in Python, burn_in=N)."
        )
    if table.unterminated:
        warnings.append(f"{table.where} has no final line end: its last number may be cut off.")
    columns = [
        values[start + np.searchsorted(steps, shared)]
        for (start, _), steps in zip(spans.values(), recorded, strict=True)
    ]
    return Draws(
        names=tuple(spans),
        values=np.stack(columns, axis=1)[None],
        indexing=FROM_ONE,
        files=(table.where,),
        warnings=tuple(warnings),
    )
