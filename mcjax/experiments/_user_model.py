"""Loading the user's own model from a Python file that a config names."""

import contextlib
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, Field, JsonValue, ValidationInfo

from mcjax.errors import InputError, MissingExtraError, suggest
from mcjax.experiments._config import Section
from mcjax.experiments._fitting import ModelQuestion
from mcjax.fitting.posterior import Posterior
from mcjax.io.columns import read_columns
from mcjax.preparation.options import Sampler


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    found = ((info.context or {}).get("folder", Path()) / path.expanduser()).resolve()
    if not found.is_file():
        raise ValueError(f"there is no file {found}")
    return found


_File = Annotated[Path, AfterValidator(_beside_config)]


class UserModel(Section):
    """The `[model]` table. Paths are relative to the config file."""

    #: Python code, which is run. Name only a file that you trust.
    file: _File
    function: str = "model"
    #: A table of data. The function gets its columns, by name, as its first argument.
    data: _File | None = None
    #: The function's keyword arguments.
    arguments: dict[str, JsonValue] = Field(default_factory=dict)

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Let the file import its neighbours, and report an error in it by its line."""
        sys.path.append(str(self.file.parent))
        try:
            yield
        except (InputError, MissingExtraError):
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.file)]
            if isinstance(error, SyntaxError) and error.filename == str(self.file):
                lines.append(error.lineno)
            if not lines:
                raise
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"{self.file}, line {lines[-1]}: {type(error).__name__}: {reason}"
            ) from None
        finally:
            sys.path.remove(str(self.file.parent))

    def load(self) -> Sampler | ModelQuestion:
        """Run the file and call its function."""
        names = runpy.run_path(str(self.file), run_name="mcjax_model")
        if not callable(function := names.get(self.function)):
            raise InputError(
                f"{self.file} defines no function {self.function!r}.{suggest(self.function, names)}"
            )
        data = [] if self.data is None else [read_columns(self.data)]
        try:
            inspect.signature(function).bind(*data, **self.arguments)
        except TypeError as error:
            raise InputError(
                f"{self.file}: {self.function}() does not match the config's `data` and "
                f"`arguments`: {error}."
            ) from None
        return self._sampler(function(*data, **self.arguments))

    def _sampler(self, parts: Any) -> Sampler | ModelQuestion:
        wanted = (
            f"{self.file}: {self.function}() must return a dict with the keys kernel and start, "
            "and optionally f and value_range. It may instead return an mcjax.Posterior, or that "
            "dict with posterior in place of kernel and start."
        )
        parts = {"posterior": parts} if isinstance(parts, Posterior) else parts
        if not isinstance(parts, Mapping):
            raise InputError(f"{wanted} It returned a {type(parts).__name__}.")
        form = ModelQuestion if "posterior" in parts else Sampler
        for key in parts.keys() - set(form._fields):
            raise InputError(f"{wanted} It has {key!r}.{suggest(str(key), form._fields)}")
        if form is Sampler and not {"kernel", "start"} <= parts.keys():
            raise InputError(wanted)
        return form(**parts)
