"""The exceptions that mcjax raises for something the user can put right."""

import contextlib
import difflib
import importlib
from collections.abc import Iterable, Iterator
from types import ModuleType


class InputError(ValueError):
    """An argument, file or config is wrong. The message names the cause."""


class CheckpointError(InputError):
    """A checkpoint cannot be read, written or used for this run."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed. The message gives the install command."""


class Interrupted(KeyboardInterrupt):
    """A checkpointed run was stopped by a signal. The same call resumes it."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextlib.contextmanager
def located(where: object) -> Iterator[None]:
    """Put a place in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def nearest(word: str, known: Iterable[str], alike: float) -> str | None:
    """The known word that is most like this one, if their similarity is at least `alike`."""
    by_lower_case = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word[:200].lower(), by_lower_case, n=1, cutoff=alike)
    return by_lower_case[close[0]] if close else None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return `` Did you mean 'x'?`` for the known word nearest to `word`, or nothing."""
    close = nearest(word, known, 0.5)
    return "" if close is None else f" Did you mean {close!r}?"


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise MissingExtraError(
            f"{purpose} needs {package}, which is not installed. In a clone of mcjax run "
            f'pip install ".[{extra}]", or anywhere: pip install {package}'
        ) from error
