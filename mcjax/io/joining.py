"""Putting chains side by side."""

from collections.abc import Collection, Sequence

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError
from mcjax.io import limits
from mcjax.io.draws import Draws, Origin
from mcjax.io.table import DataTable


def common_length(lengths: Sequence[int], labels: Sequence[str]) -> tuple[int, list[str]]:
    """The shortest length, and a warning if that discards draws. Losing over half is refused."""
    shortest, longest = min(lengths), max(lengths)
    if shortest == longest:
        return shortest, []
    problem = (
        f"The chains have unequal lengths, from {shortest:,} draws "
        f"({labels[lengths.index(shortest)]}) to {longest:,} ({labels[lengths.index(longest)]})."
    )
    # Half is a choice: past it, the result would describe less of the run than it ignores.
    if 2 * shortest * len(lengths) < sum(lengths):
        raise InputError(
            f"{problem} Cutting them to the shortest would discard more than half of the draws. "
            "Leave the short chains out, or run them for longer."
        )
    discarded = sum(lengths) - shortest * len(lengths)
    return shortest, [
        f"{problem} Only the first {shortest:,} draws of each were used, which discards "
        f"{discarded:,}. If a chain stopped early because the sampler failed, the rest may mislead."
    ]


def from_rows(
    table: DataTable, rows: np.ndarray, columns: dict[str, int], diagnostics: Collection[str]
) -> Draws:
    """Draws from a table's `rows` [chain, draw], and its `columns` by name."""
    variables = {name: column for name, column in columns.items() if name not in diagnostics}
    if not variables:
        raise InputError(f"{table.where} has no column of draws.")
    return Draws(
        names=tuple(variables),
        values=table.numbers[rows[:, :, None], list(variables.values())],
        diagnostics={name: table.numbers[rows, columns[name]] for name in diagnostics},
        booleans=table.booleans & set(variables),
        files=() if table.lines is None else (table.where,) * len(rows),
        lines=None if table.lines is None else table.lines[rows],
        warnings=table.warnings,
    )


def join(parts: Sequence[Draws]) -> Draws:
    """The chains of several files. Variables are matched by name."""
    first = parts[0]
    if len(parts) == 1:
        return first
    for part in parts:
        if differing := sorted(set(part.names) ^ set(first.names)):
            raise InputError(
                f"{first.files[0]} and {part.files[0]} are not from the same model: only one of "
                f"them has {listed(differing)}."
            )
    origins = {part.origin for part in parts}
    if len({origin.walkers for origin in origins}) > 1:
        raise InputError("These files do not all have the same number of walkers. Give one.")
    length, warnings = common_length(
        [part.values.shape[1] for part in parts for _ in part.files],
        [file for part in parts for file in part.files],
    )
    parts = [part.cut(0, length) for part in parts]
    limits.check_size("This set of files", sum(part.values.size for part in parts))
    blocks = [_in_order(part, first.names) for part in parts]
    lines = [part.lines for part in parts if part.lines is not None]
    return Draws(
        names=first.names,
        values=np.concatenate(blocks),
        diagnostics={
            name: np.concatenate([_diagnostic(part, name) for part in parts])
            for name in dict.fromkeys(name for part in parts for name in part.diagnostics)
        },
        booleans=frozenset.intersection(*(part.booleans for part in parts)),
        indexing=first.indexing,
        files=tuple(file for part in parts for file in part.files),
        lines=np.concatenate(lines) if len(lines) == len(parts) else None,
        origin=first.origin if len(origins) == 1 else Origin(walkers=first.origin.walkers),
        axes_known=all(part.axes_known for part in parts),
        from_text=any(part.from_text for part in parts),
    ).remark(
        warnings=[*(warning for part in parts for warning in part.warnings), *warnings],
        notes=(note for part in parts for note in part.notes),
    )


def _diagnostic(part: Draws, name: str) -> np.ndarray:
    return part.diagnostics.get(name, np.broadcast_to(np.nan, part.values.shape[:2]))


def _in_order(part: Draws, names: tuple[str, ...]) -> np.ndarray:
    if part.names == names:
        return part.values
    return part.values[:, :, [part.position(name) for name in names]]
