"""The configs and experiments that ship with mcjax. Listing them imports no JAX."""

import importlib
import pkgutil
import tomllib
from pathlib import Path
from types import ModuleType

from mcjax.errors import InputError, suggest

_PACKAGE = Path(__file__).parent.parent


def built_in_configs() -> dict[str, Path]:
    """Each built-in config's file, by name. They are inside a wheel, and beside a checkout."""
    inside = _PACKAGE / "configs"
    folder = inside if inside.is_dir() else _PACKAGE.parent / "configs"
    return dict(sorted((path.stem, path) for path in folder.glob("*.toml")))


def descriptions() -> dict[str, str]:
    """Each built-in config's description, by name."""
    return {
        name: tomllib.loads(path.read_text(encoding="utf-8"))["description"]
        for name, path in built_in_configs().items()
    }


def find_config(source: str) -> Path:
    """The file for a built-in name or a path."""
    known = built_in_configs()
    if source in known:
        return known[source]
    if Path(source).suffix.lower() == ".toml" or Path(source).is_file():
        return Path(source)
    raise InputError(
        f"There is no built-in config {source!r}.{suggest(source, known)} "
        "`mcjax list` shows them all."
    )


def experiment_module(name: object) -> ModuleType:
    """The module that a config's `experiment` key names."""
    modules = (module.name for module in pkgutil.iter_modules([str(_PACKAGE / "experiments")]))
    known = {module.replace("_", "-"): module for module in modules if module[0] != "_"}
    if not isinstance(name, str) or name not in known:
        raise InputError(
            f"`experiment` must be one of {', '.join(known)}, not {name!r}."
            f"{suggest(str(name), known)}"
        )
    return importlib.import_module(f"mcjax.experiments.{known[name]}")
