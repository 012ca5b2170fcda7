"""Stan's CSV output, as the CmdStan User's Guide describes it under "Stan CSV File Format".

A file is one chain: settings in comments, a header, warm-up rows if `save_warmup` is set, the
comment "Adaptation terminated" if the sampler adapted, the draws, and timings. Each phase writes
its first iteration and then one in every `thin`. RStan's settings, `iter` and `warmup`, also work.
"""

import dataclasses
import re

import numpy as np

from mcjax.errors import InputError
from mcjax.io.draws import FROM_ONE, Draws, Origin, is_diagnostic
from mcjax.io.joining import from_rows
from mcjax.io.names import bracketed
from mcjax.io.table import DataTable

_SETTING = re.compile(r'[\s"]*#[\s,;"]*(\w+)[\s,;"]*=[\s,;"]*([\w.+-]*)')
_END_OF_WARM_UP = "adaptation terminated"


def is_stan_output(table: DataTable) -> bool:
    """Whether the comments are Stan's."""
    if table.names is None:
        return False
    settings = _settings(table)
    if "stan_version_major" in settings or "save_warmup" in settings:
        return True
    return _rows_before_marker(table) is not None or (
        "num_samples" in settings and "lp__" in table.names
    )


def from_stan_table(table: DataTable) -> Draws:
    """One chain, without its warm-up rows."""
    settings, names = _settings(table), table.names or []
    _refuse_other_output(table, settings, [name.lower() for name in names])
    warnings, notes = [], []
    if settings.get("method") == "generate_quantities":
        warm_up = 0
        warnings.append(
            "These are generated quantities without the parameters, so the gap estimate cannot "
            "see how well the parameters mix, and any warm-up rows are not marked."
        )
    else:
        warm_up = _warm_up_rows(table, settings)
    if warm_up:
        notes.append(f"Dropped {warm_up:,} warm-up rows a chain.")
    if settings.get("num_warmup") == "0" and settings.get("algorithm") != "fixed_param":
        warnings.append("Stan ran with num_warmup = 0, so the first draws may be atypical.")
    if table.unterminated:
        warnings.append(f"{table.where} has no final line end: its last number may be cut off.")
    columns = {bracketed(n): c for c, n in enumerate(names) if n and n not in table.labels}
    rows = np.arange(warm_up, len(table.numbers))[None]
    draws = from_rows(table, rows, columns, [name for name in columns if is_diagnostic(name)])
    draws = dataclasses.replace(draws, indexing=FROM_ONE, origin=_origin(settings))
    return draws.remark(warnings=warnings, notes=notes)


def _origin(settings: dict[str, str]) -> Origin:
    """Stan's NUTS and static HMC both draw a whole new momentum, which makes them reversible."""
    named = {settings.get(key) for key in ("algorithm", "sampler_t")}
    if settings.get("method") == "generate_quantities" or not named & {"hmc", "nuts"}:
        return Origin()
    return Origin(
        "Stan's NUTS" if "nuts" in {*named, settings.get("engine")} else "Stan's HMC", True
    )


def _settings(table: DataTable) -> dict[str, str]:
    found = filter(None, (_SETTING.match(text[:200]) for _, text in reversed(table.comments)))
    return {match[1].lower(): match[2].lower() for match in found}


def _rows_before_marker(table: DataTable) -> int | None:
    marked = [number for number, text in table.comments if _END_OF_WARM_UP in text[:200].lower()]
    if not marked or table.lines is None:
        return None
    if marked[1:]:
        raise InputError(
            f"{table.where}, line {marked[1]}: warm-up ends a second time, as if several files "
            "had been joined. Give each chain's file separately."
        )
    return int(np.searchsorted(table.lines, marked[0]))


def _refuse_other_output(table: DataTable, settings: dict[str, str], names: list[str]) -> None:
    method = settings.get("method", "sample")
    if settings.get("algorithm") in ("meanfield", "fullrank"):  # RStan's vb writes no method.
        method = "variational"
    if method not in ("sample", "sampling", "generate_quantities"):
        raise InputError(
            f"{table.where} is the output of Stan's method {method!r}, not draws of a Markov "
            "chain. Run Stan with method=sample."
        )
    model = [name for name in names if not name.endswith("__")]
    # The diagnostic file has each parameter, then its momentum p_, then its gradient g_.
    third = len(model) // 3
    if third and model[third:] == [f"{kind}_{name}" for kind in "pg" for name in model[:third]]:
        raise InputError(
            f"{table.where} is Stan's diagnostic file, whose parameters are on the unconstrained "
            "scale. Give the output file."
        )


def _warm_up_rows(table: DataTable, settings: dict[str, str]) -> int:
    """How many rows to drop, once the rows present agree with what the settings promise."""

    def setting(*names: str) -> int | None:
        text = next((settings[name] for name in names if name in settings), None)
        if text is not None and not re.fullmatch(r"[0-9]{1,18}|true|false", text):
            raise InputError(f"{table.where}: the setting {names[0]} = {text} is not understood.")
        return None if text is None else int({"true": "1", "false": "0"}.get(text, text))

    def written(iterations: int | None) -> int | None:
        return None if iterations is None else -(-iterations // (setting("thin") or 1))

    warm_up, samples = setting("num_warmup", "warmup"), setting("num_samples")
    if samples is None and warm_up is not None and (total := setting("iter")) is not None:
        samples = total - warm_up
    rows, promised = len(table.numbers), written(samples)
    marker = _rows_before_marker(table)
    fixed = "fixed_param" in (settings.get("algorithm"), settings.get("sampler_t"))
    if marker:
        dropped = marker
    elif not setting("save_warmup") or (rows == promised and (fixed or marker == 0)):
        dropped = 0
    elif (saved := written(warm_up)) is not None:
        dropped = saved
    else:
        raise InputError(
            f"{table.where} includes warm-up rows, but its comments do not say how many."
        )
    found = max(rows - dropped, 0)
    after = f" after {min(dropped, rows):,} warm-up rows" if dropped else ""
    if promised is not None and found != promised:
        cause = (
            "The file is cut off, or Stan is still running."
            if found < promised
            else "The extra rows could be warm-up, or another chain."
        )
        raise InputError(
            f"{table.where} has {found:,} draws{after}, but its settings promise {promised:,}. "
            f"{cause} If it was edited on purpose, correct num_samples in its comments."
        )
    if not found:
        raise InputError(f"{table.where} has no draws{after}.")
    return dropped
