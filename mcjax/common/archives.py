"""Writing arrays as an .npz archive that never holds a pickle."""

from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np


def write_archive(stream: BinaryIO, arrays: Mapping[str, Any], *, compressed: bool = False) -> None:
    """Write named arrays, and refuse any that holds Python objects."""
    # `savez` has `allow_pickle` only from NumPy 2.2. Earlier ones store it as one more array.
    members: dict[str, Any] = {name: np.asarray(array) for name, array in arrays.items()}
    for name, array in members.items():
        if array.dtype.hasobject:
            raise ValueError(
                f"{name} holds Python objects, which could only be stored as a pickle."
            )
    (np.savez_compressed if compressed else np.savez)(stream, **members)
