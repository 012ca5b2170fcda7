"""From a TOML file and command-line overrides to a validated config."""

import re
import tomllib
import typing
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from mcjax.errors import InputError, located, suggest
from mcjax.experiments._catalogue import experiment_module
from mcjax.experiments._config import BaseConfig
from mcjax.io.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 16


def load_config(path: Path, overrides: Mapping[str, Any] | None = None) -> BaseConfig:
    """Read and validate a config. Every error names the file and the key or line."""
    text = read_text(path, limit=MAX_BYTES)
    with located(path):
        return validated(_parse(text), overrides or {}, path.parent)


def _parse(text: str) -> dict[str, Any]:
    too_deep = InputError(f"values are nested more than {MAX_DEPTH} deep.")
    # A long dotted key takes the parser quadratic time, so it is refused unparsed.
    lines = (line.lstrip() for line in text.splitlines())
    if any(line.partition("=")[0].count(".") > 1000 for line in lines if line[:1] != "#"):
        raise too_deep
    try:
        table = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"not valid TOML: {error}.{_about_the_line(text, error)}") from None
    level: list[Any] = [table]
    for _ in range(MAX_DEPTH + 1):
        nested = (item for item in level if isinstance(item, dict | list))
        level = [v for item in nested for v in (item.values() if isinstance(item, dict) else item)]
    if level:
        raise too_deep
    return table


def _about_the_line(text: str, error: ValueError) -> str:
    """Quote the line that the parser stopped at, and name the usual causes."""
    if not (place := re.search(r"at line (\d+), column (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    found, hint = line[int(place[2]) - 1 :][:1], ""
    if not found.isascii():
        hint = f" Retype the {unicodedata.name(found, 'character').lower()} there as plain text."
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        hint = " Write decimals with a point, as in 0.5, and thousands as 10_000."
    elif "\\" in line:
        hint = " Put a Windows path in 'single quotes'."
    elif re.search(r"=\s*[^\W\d]", line):
        hint = ' Put text in "quotes", and write true and false in lower case.'
    return f" The line is {line.strip()[:80]!r}.{hint}"


def validated(table: dict[str, Any], overrides: Mapping[str, Any], folder: Path) -> BaseConfig:
    """The config with these keys. Its paths are relative to `folder`."""
    if "experiment" not in table:
        near = [key for key in table if suggest(key, ["experiment"])]
        hint = f" Is {near[0]!r} meant to be 'experiment'?" if near else ""
        raise InputError(f'the key `experiment` is missing, as in experiment = "jakstat".{hint}')
    model = experiment_module(table["experiment"]).Config
    for key in overrides:
        if key not in model.model_fields:
            flag = key.replace("_", "-")
            raise InputError(f"--{flag} does not apply to the {table['experiment']} experiment.")
    try:
        return model.model_validate({**table, **overrides}, context={"folder": folder})
    except ValidationError as error:
        problems = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        raise InputError(" ".join(_explain(model, item) for item in problems[:5])) from None


def _explain(model: type[BaseModel], problem: Mapping[str, Any]) -> str:
    location = problem["loc"]
    key = ".".join(map(str, location))
    if problem["type"] == "extra_forbidden":
        section = ".".join(map(str, location[:-1]))
        every = dict(_keys(model))
        siblings = [name for full, name in every.items() if full.rpartition(".")[0] == section]
        elsewhere = [full for full, name in every.items() if name == location[-1]]
        hint = suggest(elsewhere[0], elsewhere) if elsewhere else suggest(location[-1], siblings)
        return f"Unknown key {key!r}.{hint or ' The keys here are ' + ', '.join(siblings) + '.'}"
    if problem["type"] == "missing":
        return f"The key {key!r} is missing."
    reason = problem["msg"].removeprefix("Value error, ").removeprefix("Input ").rstrip(".")
    return f"{key} = {repr(problem['input'])[:80]}: {reason}." if key else f"{reason}."


def _keys(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, str]]:
    """Every key's dotted name and last part."""
    for name, field in model.model_fields.items():
        yield prefix + name, name
        for kind in (field.annotation, *typing.get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, BaseModel):
                yield from _keys(kind, f"{prefix}{name}.")
