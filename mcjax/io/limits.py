"""How much the readers take. Input past a limit is refused before it is held in memory.

The limits are choices, meant to lie beyond real output and within a workstation's memory. Smaller
numbers elsewhere in this folder, as in ``text[:200]``, only cut what a message quotes or what a
pattern searches, so that a huge field costs neither time nor a screenful.
"""

from mcjax.errors import InputError

#: Numbers in one set of draws: 2 GB as float64, and about twice that while they are read.
MAX_VALUES = 250_000_000
#: Bytes in one file, after decompression: room for `MAX_VALUES` numbers of 17 characters.
MAX_BYTES = 4 * 2**30
#: Scalar variables, or columns: `MAX_VALUES` would leave only 250 draws of each.
MAX_VARIABLES = 1_000_000
#: Characters in one line: room for `MAX_VARIABLES` fields of 16 characters.
MAX_LINE = 2**24
#: Dictionaries inside dictionaries. It stops one that contains itself; ArviZ nests two deep.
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
    """How far gzipped text may expand: 100-fold, or to 32 MiB if that is more.

    Deflate can expand about 1,000-fold, so a small file could otherwise fill the memory. Draws
    have random digits and compress far less. The floor admits small files of constant columns.
    """
    return min(MAX_BYTES, max(100 * compressed, 2**25))
