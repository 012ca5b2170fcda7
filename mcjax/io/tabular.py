"""Draws from a plain table: a column for each variable or each chain, or a row for each value."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np

from mcjax.common.phrases import listed
from mcjax.errors import InputError, suggest
from mcjax.io.draws import FROM_ZERO, Draws, is_diagnostic
from mcjax.io.joining import common_length, from_rows
from mcjax.io.options import ReadOptions, how_to_say
from mcjax.io.table import DataTable
from mcjax.io.vetting import refuse_by_columns

#: Column names, in lower case and with only their letters and digits.
_CHAIN = ("chain", "chains", "chainid", "chainno", "chainnum", "chainnumber", "chainindex")
_DRAW = ("iteration", "iter", "draw", "iterations", "draws", "drawid", "sample", "step", "index")
_WARM_UP = ("warmup", "iswarmup", "tune", "tuning", "burnin", "isburnin")
_VARIABLE = ("variable", "parameter", "param", "name")
_ROW_NAMES = re.compile(r"|#|Unnamed: 0|\.\.\.1")
_ONE_CHAIN = re.compile(r"(?i)(?:(.*?)[\W_]+)?chain[\W_]*(\d+)\W?")
#: The sampler's columns in a table from Turing.jl.
_TURING = (
    *("n_steps", "is_accept", "acceptance_rate", "log_density", "tree_depth", "numerical_error"),
    *("hamiltonian_energy", "hamiltonian_energy_error", "max_hamiltonian_energy_error"),
    *("step_size", "nom_step_size"),
)


def _plain(name: str) -> str:
    return re.sub(r"[\s._-]", "", name.lower())


def marks_chains(names: Sequence[str]) -> bool:
    """Whether the names include a chain column, or are those of chains."""
    return any(_plain(name) in _CHAIN or _ONE_CHAIN.fullmatch(name[:200]) for name in names)


def from_table(table: DataTable, options: ReadOptions) -> Draws:
    """The table's chains, in the order of their draws and without warm-up rows."""
    if not len(table.numbers):
        raise InputError(f"{table.where} has no rows.")
    names = table.names
    if names is None or all(name.isdecimal() or not name for name in names):
        draws = _unnamed(table, options)
    else:
        draws = _named(table, {name: column for column, name in enumerate(names)}, options)
    if table.unterminated:
        note = f"{table.where} has no final line end. Check that its last number is not cut off."
        return draws.remark(notes=[note])
    return draws


def from_matrix(numbers: np.ndarray, columns: str) -> np.ndarray:
    """[chain, draw] or [1, draw, variable], given what each column is."""
    return {"draws": numbers, "chains": numbers.T, "variables": numbers[None]}[columns]


def _unnamed(table: DataTable, options: ReadOptions) -> Draws:
    numbers = table.numbers[:, 1:] if table.names and not table.names[0] else table.numbers
    rows, width = numbers.shape
    if options.columns is None and width > 1:
        coda = " If it is CODA output, give its index file too." if width == 2 else ""
        raise InputError(
            f"{table.where} has {rows:,} rows of {width:,} numbers and no column names, so each "
            "column could be a chain, a variable or a draw. Add a header, or say which: "
            f"{how_to_say('columns', 'chains')}, variables or draws.{coda}"
        )
    values = np.atleast_3d(from_matrix(numbers, options.columns or "chains"))
    by_rows = options.columns != "draws" and table.lines is not None
    return Draws(
        names=tuple(f"x[{i}]" for i in range(width)) if values.shape[2] > 1 else ("x",),
        values=values,
        indexing=FROM_ZERO,
        files=(table.where,) * len(values),
        lines=np.broadcast_to(np.asarray(table.lines), values.shape[:2]) if by_rows else None,
        notes=("The first row counts the columns, so it is a header.",) if table.names else (),
    )


def _named(table: DataTable, columns: dict[str, int], options: ReadOptions) -> Draws:
    """`columns` loses each bookkeeping column as it is recognised."""
    warnings: list[str] = []
    notes: list[str] = []
    chain = _chain_column(table, columns, options.chain_column)
    counter = _counter_column(table, columns)
    rows = np.arange(len(table.numbers))
    for name in [name for name in columns if _plain(name) in _WARM_UP]:
        if np.isin(flags := table.numbers[:, columns[name]], (0, 1)).all():
            if name in table.labels:
                raise InputError(f"{table.where}: write the column {name!r} as true and false.")
            rows, _ = rows[flags[rows] == 0], columns.pop(name)
            notes.append(f"Dropped the warm-up rows that the column {name!r} marks.")
    if not len(rows):
        raise InputError(f"{table.where} has only warm-up rows.")
    variable = next((n for n in columns if _plain(n) in _VARIABLE and n in table.labels), None)
    if variable and (value := next((n for n in columns if _plain(n) == "value"), None)):
        refuse_by_columns(table.where, columns, lambda name: _column(table, name))
        return _stacked(table, rows, chain, counter, variable, value).remark(notes=notes)
    if chain is None and options.columns is None:
        warnings += _unrecognised_chain_column(table, columns)
    if text := [name for name in columns if name in table.labels]:
        notes.append(f"Left out columns of text: {listed(text)}.")
        columns = {name: column for name, column in columns.items() if name not in text}
    chains = _chains(table, rows, chain, counter, warnings)
    if "stepsize__" in columns:
        chains = _after_adaptation(table.numbers[:, columns["stepsize__"]], chains, warnings)
    turing = _TURING if "hamiltonian_energy" in columns else ()
    diagnostics = [name for name in columns if is_diagnostic(name) or name in turing]
    draws = from_rows(table, _equal(chains, warnings), columns, diagnostics)
    return _spread(draws, table, options).remark(warnings=warnings, notes=notes)


def _column(table: DataTable, name: str) -> np.ndarray:
    return table.numbers[:, (table.names or []).index(name)]


def _is_whole(values: np.ndarray) -> bool:
    return bool(((values == np.round(values)) | np.isnan(values)).all())


def _complete(table: DataTable, name: str) -> str:
    if not (finite := np.isfinite(_column(table, name))).all():
        raise InputError(f"{table.place(int(finite.argmin()))}: the column {name!r} is empty.")
    return name


def _chain_column(table: DataTable, columns: dict[str, int], asked: str | None) -> str | None:
    if asked is not None and asked not in columns:
        raise InputError(f"{table.where} has no column {asked!r}.{suggest(str(asked), columns)}")
    found = [asked] if asked else [name for name in columns if _plain(name) in _CHAIN]
    if len(found) > 1:
        raise InputError(
            f"{table.where}: any of {listed(found)} could name the chains. Choose one with "
            f"{how_to_say('chain_column', found[0])}."
        )
    if not found:
        return None
    if not asked and not _is_whole(_column(table, found[0])):
        raise InputError(
            f"{table.where}: the column {found[0]!r} should label the chains, but has fractions. "
            "If it is a variable, rename it."
        )
    del columns[found[0]]
    return _complete(table, found[0])


def _counter_column(table: DataTable, columns: dict[str, int]) -> str | None:
    """The best of the columns that number the draws. None of them is a variable."""
    named = sorted((n for n in columns if _plain(n) in _DRAW), key=lambda n: _DRAW.index(_plain(n)))
    found = [*named, *filter(_ROW_NAMES.fullmatch, columns)]
    found = [name for name in found if _is_whole(_column(table, name))]
    if "" in columns and "" not in found:
        raise InputError(f"{table.where}: column 1 has values but no name in the header.")
    for name in found:
        del columns[name]
    return next((_complete(table, name) for name in found if name not in table.labels), None)


def _unrecognised_chain_column(table: DataTable, columns: dict[str, int]) -> list[str]:
    """A warning about a column whose labels take equal turns or fill equal blocks.

    The numbers are choices, and decide only whether to warn. Two chains of 10 draws are the least
    that count, since a shorter pattern could be chance. Only 1,000 columns are tried, for speed.
    """
    for name, column in list(columns.items())[:1000]:
        values = table.numbers[:, column]
        if len(values) < 20 or not _is_whole(values[:20]) or not _is_whole(values):
            continue
        count = len(np.unique(values))
        if 1 < count <= len(values) / 10 and len(values) % count == 0:
            blocks, turns = values.reshape(count, -1), values.reshape(-1, count)
            if (blocks == blocks[:, :1]).all() or (turns == turns[0]).all():
                return [
                    f"The table was read as one chain, but its column {name!r} looks like labels "
                    f"of {count} chains. If so, give {how_to_say('chain_column', name)}."
                ]
    return []


def _chains(
    table: DataTable, rows: np.ndarray, chain: str | None, counter: str | None, warnings: list[str]
) -> dict[str, np.ndarray]:
    """Each chain's rows, in the order of its draws."""
    labels = np.zeros(len(rows)) if chain is None else _column(table, chain)[rows]
    steps = rows if counter is None else _column(table, counter)[rows]
    order = np.lexsort((steps, labels))
    rows, labels, strides = rows[order], labels[order], np.diff(steps[order])
    same_chain = labels[1:] == labels[:-1]
    if (repeated := same_chain & (strides == 0)).any():
        advice = "" if chain else " If these are several chains, add a column called chain."
        advice += " If it is a variable, rename it." if counter else ""
        raise InputError(
            f"{table.place(rows[1:][repeated].min())}: {counter or 'the row name'} repeats an "
            f"earlier value{' in the same chain' if chain else ''}.{advice}"
        )
    if counter and _plain(counter) in _DRAW and len(np.unique(strides[same_chain])) > 1:
        warnings.append(
            f"The column {counter!r} is unevenly spaced, so rows may be missing. Draws that were "
            "filtered by their values no longer follow the posterior."
        )
    starts = np.flatnonzero(np.r_[True, ~same_chain])
    words = table.labels.get(chain) if chain else None
    shown = [words[int(label)] if words else f"{label:.15g}" for label in labels[starts]]
    return dict(zip(shown, np.split(rows, starts[1:]), strict=True))


def _equal(chains: dict[str, np.ndarray], warnings: list[str]) -> np.ndarray:
    length, cut = common_length([*map(len, chains.values())], [f"chain {c}" for c in chains])
    warnings += cut
    return np.stack([rows[:length] for rows in chains.values()])


def _after_adaptation(
    step_sizes: np.ndarray, chains: dict[str, np.ndarray], warnings: list[str]
) -> dict[str, np.ndarray]:
    """Stan's rows without its comments: warm-up lasts until the step size stops changing."""
    kept = {}
    for label, rows in chains.items():
        changes = np.flatnonzero(np.abs(np.diff(step_sizes[rows])) > 0)
        start = changes[-1] + 1 if len(changes) else 0
        # A rounded step size can repeat once by chance, so it takes three rows to have settled.
        if start and len(rows) - start < 3:
            start = 0
            warnings.append(
                "stepsize__ changes to the end. Unless it was jittered, these rows are warm-up "
                "and the result is wrong."
            )
        elif start:
            warnings.append(f"Dropped {start:,} rows as warm-up, as stepsize__ was still changing.")
        kept[label] = rows[start:]
    return kept


def _stacked(
    table: DataTable,
    rows: np.ndarray,
    chain: str | None,
    counter: str | None,
    name: str,
    value: str,
) -> Draws:
    """One row for each value, as ggmcmc and tidybayes write."""
    if value in table.labels:
        raise InputError(f"{table.where}: the column {value!r} must hold numbers.")
    warnings: list[str] = []
    codes, names = _column(table, name)[rows], table.labels[name]
    order = np.argsort(codes, kind="stable")
    groups = np.split(rows[order], np.searchsorted(codes[order], np.arange(1, len(names))))
    chains = [_chains(table, g, chain, counter, warnings) if len(g) else {} for g in groups]
    sizes = [{label: len(rows) for label, rows in each.items()} for each in chains]
    if odd := [name for name, size in zip(names, sizes, strict=True) if size != sizes[0]]:
        raise InputError(f"{table.where}: {odd[0]} and {names[0]} have unequal numbers of draws.")
    places = np.stack([_equal(each, warnings) for each in chains], axis=2)
    files = () if table.lines is None else (table.where,) * len(places)
    draws = Draws(names=tuple(names), values=_column(table, value)[places], files=files)
    return draws.remark(warnings=[*table.warnings, *warnings])


def _spread(draws: Draws, table: DataTable, options: ReadOptions) -> Draws:
    """Turn columns into chains, if they are called chain1, chain2... or the caller says so."""
    matches = [_ONE_CHAIN.fullmatch(name[:200]) for name in draws.names]
    columns = options.columns or ("chains" if any(matches) else "variables")
    if columns == "variables":
        return draws
    stems = {match and (match[1] or "x") for match in matches}
    if options.columns is None and len(stems) > 1:
        raise InputError(
            f"{table.where}: some of the columns {listed(draws.names)} look like chains, but they "
            "are not all chains of one variable. Use one column for each variable and a column "
            f"called chain, or give {how_to_say('columns', 'variables')}."
        )
    if columns == "draws" and draws.values.shape[1] == 1:  # The rows are labelled as chains.
        values = draws.values[:, 0]
    elif len(draws.values) == 1:
        values = from_matrix(draws.values[0], columns)
    else:
        raise InputError(f"{table.where} has a chain column, so its columns cannot be {columns}.")
    if columns == "chains" and None not in stems:
        values = values[np.argsort([int(match[2]) for match in matches if match], kind="stable")]
    name = (stems.pop() if len(stems) == 1 else None) or "x"
    by_rows = columns == "chains" and draws.lines is not None
    return dataclasses.replace(
        draws,
        names=(name,),
        values=values[:, :, None],
        diagnostics={},
        booleans=frozenset([name] if len(draws.booleans) == len(draws.names) else []),
        files=draws.files[:1] * len(values),
        lines=np.broadcast_to(np.asarray(draws.lines), values.shape) if by_rows else None,
    )
