"""What the user can say about a file that does not say it itself."""

import dataclasses

from mcjax.common import validate
from mcjax.errors import InputError

#: What each column of a table may be.
COLUMNS = ("variables", "chains", "draws")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The keyword arguments of `read_draws`, checked."""

    burn_in: int = 0
    columns: str | None = None
    chain_column: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "burn_in", validate.count("burn_in", self.burn_in, least=0))
        if self.columns is not None:
            validate.choice("columns", self.columns, COLUMNS)
        if self.decimal is not None:
            validate.choice("decimal", self.decimal, (".", ","))
        try:
            "".encode("utf-8" if self.encoding is None else self.encoding)
        except (LookupError, TypeError, ValueError):
            raise InputError(
                f"encoding must name a text encoding, such as 'cp1252', not {self.encoding!r}."
            ) from None


def how_to_say(name: str, value: str) -> str:
    """An option as the command line and Python spell it."""
    flag = f"--{name.replace('_', '-')} {value if value.isalnum() else repr(value)}"
    return f"{flag} (in Python, {name}={value!r})"
