"""Opening a text file the way people save them."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator
from pathlib import Path

from mcjax.errors import InputError
from mcjax.io import limits

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The Unicode encoding that a file's first bytes declare or betray."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        # In UTF-16, every other byte of an ASCII character is zero. Ask that of half the text.
        if head[offset::2].count(0) > len(head) / 4 and 0 not in head[1 - offset :: 2]:
            return encoding
    return "utf-8"


def read_text(path: Path, *, limit: int, errors: str = "strict") -> str:
    """A small file's text, with any line ends as ``\\n``. `limit` is in bytes."""
    try:
        with path.open("rb") as stream:
            data = stream.read(limit + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes.")
    if data.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is a workbook or an archive. Save a table as text with tabs.")
    try:
        text = data.decode(encoding_of(data[:4096]), errors)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: this is not UTF-8. Save the file as UTF-8."
        ) from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def stream_lines(path: Path, encoding: str | None = None) -> Generator[tuple[int, str], None, None]:
    """A file's lines, with their ends and numbers, one at a time. It may be gzipped.

    Bytes that are not UTF-8 come through as surrogates, since they do no harm in a comment.
    """
    compressed = first_bytes(path).startswith(b"\x1f\x8b")
    limit = limits.decompressed_bytes(path.stat().st_size) if compressed else limits.MAX_BYTES
    number = total = 0
    try:
        with gzip.GzipFile(path) if compressed else path.open("rb") as raw:
            marked = encoding_of(raw.read(4096))
            raw.seek(0)
            chosen = encoding if encoding and marked == "utf-8" else marked
            errors = "surrogateescape" if chosen.startswith("utf-8") else "strict"
            text = io.TextIOWrapper(raw, chosen, errors)
            while line := text.readline(limits.MAX_LINE + 1):
                number, total = number + 1, total + len(line)
                if "\0" in line:
                    raise InputError(
                        f"{path}, line {number}: this is binary data. The file is damaged, or is "
                        "not CSV, CODA, netCDF, npy or npz."
                    )
                if len(line) > limits.MAX_LINE:
                    raise InputError(
                        f"{path}, line {number}: longer than the limit of {limits.MAX_LINE:,} "
                        "characters."
                    )
                if total > limit:
                    raise InputError(
                        f"{path} expands past its limit of {limit:,} bytes. Decompress it first."
                    )
                yield number, line
    except UnicodeError:
        raise InputError(f"{path} is cut off, or is not {chosen} text.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is cut off or damaged: {error}.") from None


def first_bytes(path: Path) -> bytes:
    """The start of a regular file that is neither empty nor too large."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Name the files in it, as in {path / '*.csv'}")
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is a pipe or a device. Save its contents as a file.")
        if (size := path.stat().st_size) > limits.MAX_BYTES:
            raise InputError(f"{path} is larger than the limit of {limits.MAX_BYTES:,} bytes.")
        if not size:
            raise InputError(f"{path} is empty.")
        with path.open("rb") as stream:
            return stream.read(8)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
