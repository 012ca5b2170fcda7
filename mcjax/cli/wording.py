"""Making the library's messages fit for a terminal."""

import contextlib
import re
from collections.abc import Iterator

from mcjax.errors import InputError

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_FOR_PYTHON = re.compile(r" \(in Python, \w+=[^)]*\)")


def for_terminal(text: str) -> str:
    """Text without its asides for Python callers, and with control characters spelled out."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], _FOR_PYTHON.sub("", text))


def with_flags(text: str) -> str:
    """A message about stored draws, with Python's argument names replaced by the options."""
    text = re.sub(r"value_range=\(([^,()]+), ([^,()]+)\)", r"--range \1 \2", text)
    return re.sub(r"\b(?:a )?value_range\b", "--range", text)


@contextlib.contextmanager
def errors_with_flags() -> Iterator[None]:
    """Apply `with_flags` to any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(with_flags(str(error))) from None
