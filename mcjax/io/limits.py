"""How much the readers take. Input past a limit is refused before it is held in memory."""

from mcjax.errors import InputError

#: Bytes in one file, after decompression.
MAX_BYTES = 4 * 2**30
#: Characters in one line.
MAX_LINE = 2**24
#: Numbers in one set of draws: 2 GB as float64.
MAX_VALUES = 250_000_000
#: Scalar variables, or columns.
MAX_VARIABLES = 1_000_000
#: Dictionaries inside dictionaries.
MAX_NESTING = 16


def check_size(where: object, values: int, variables: int = 1) -> None:
    """Refuse too many numbers or variables."""
    advice = "Thin the draws or save fewer variables."
    if values > MAX_VALUES:
        raise InputError(f"{where} holds more than the limit of {MAX_VALUES:,} numbers. {advice}")
    if variables > MAX_VARIABLES:
        raise InputError(
            f"{where} holds more than the limit of {MAX_VARIABLES:,} variables. {advice}"
        )


def decompressed_bytes(compressed: int) -> int:
    """How far gzipped text may expand: 100-fold, or to 32 MiB if that is more."""
    return min(MAX_BYTES, max(100 * compressed, 2**25))
