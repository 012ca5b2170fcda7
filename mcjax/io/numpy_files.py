"""npy and npz files. Each array's header is checked first, and nothing is ever unpickled."""

import math
import tokenize
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from mcjax.errors import InputError
from mcjax.io import limits, objects
from mcjax.io.draws import Draws
from mcjax.io.options import ReadOptions
from mcjax.io.tabular import from_matrix

#: What NumPy and zipfile raise for a damaged file. RuntimeError covers encrypted archives.
_DAMAGE = (
    *(ValueError, TypeError, SyntaxError, tokenize.TokenError, OverflowError, RuntimeError),
    *(OSError, EOFError, zipfile.BadZipFile, zlib.error),
)


def read_numpy(path: Path, options: ReadOptions, *, archive: bool) -> Draws:
    """An npy file's array, or an npz file's arrays by name."""
    try:
        arrays = _read_archive(path) if archive else {"x": _read_single(path)}
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"the file is cut off or damaged ({str(error)[:200]}).") from None
    if len(arrays) == 1 and (only := next(iter(arrays.values()))).dtype.names:
        if only.ndim == 1 and not any(only.dtype[name].shape for name in only.dtype.names):
            return objects.from_columns({name: only[name] for name in only.dtype.names}, options)
        arrays = {name: only[name] for name in only.dtype.names}
    if options.columns is None:
        return objects.from_mapping(arrays)
    if any(array.ndim not in (0, 2) for array in arrays.values()):
        raise InputError("--columns applies only to arrays with two axes.")
    arranged = {n: from_matrix(a, options.columns) for n, a in arrays.items() if a.ndim}
    return objects.from_mapping(arranged, axes_known=True)


def _read_single(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        limits.check_size("it", _declared_values(stream, "the array", path.stat().st_size))
        stream.seek(0)
        array = npy.read_array(stream, allow_pickle=False)
        if stream.read(1):
            raise InputError("more follows the first array. Save one array, or an npz file.")
    return array


def _read_archive(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        if not members or not all(member.filename.endswith(".npy") for member in members):
            raise InputError(
                "this is a workbook or a zip archive, not an npz file. Save a workbook as CSV, "
                "and unpack an archive."
            )
        total, arrays = 0, {}
        for member in members:
            # zipfile expands bzip2 and LZMA without a bound, and NumPy writes neither.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise InputError(f"{member.filename} is compressed in a way that NumPy never uses.")
            with archive.open(member) as stream:
                total += _declared_values(stream, member.filename, member.file_size)
            limits.check_size("it", total, len(members))
        for member in members:
            with archive.open(member) as stream:
                arrays[member.filename[:-4]] = npy.read_array(stream, allow_pickle=False)
    return arrays


def _declared_values(stream: IO[bytes], name: str, size: int) -> int:
    """How many numbers an array's header promises, counting every 8 bytes as at least one."""
    major, _ = npy.read_magic(stream)
    start = stream.tell()
    # NumPy would read a header of up to 4 GiB before refusing it. Version 1 allows 2**16 bytes.
    if major > 1 and int.from_bytes(stream.read(4), "little") > 2**16:
        raise ValueError("its header is too long")
    stream.seek(start)
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded because they can run "
            "code. Save arrays of numbers, with chains of equal length."
        )
    count = math.prod(shape)
    if not 0 <= count * dtype.itemsize <= size - stream.tell():
        raise ValueError(f"{name} has fewer numbers than its shape {shape} needs")
    return count * max(1, len(dtype.names or ()), -(-dtype.itemsize // 8))
