"""Several processes running one job: joining them, and keeping their decisions in step.

Every process runs the same Python. Whatever depends on a clock, a signal or a disk is decided
by the first process and sent to the rest, or they would wait for each other for ever.
"""

import io
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from mcjax.common.archives import write_archive
from mcjax.errors import InputError


def is_leader() -> bool:
    """Whether this is the process that writes files and prints."""
    return jax.process_index() == 0


def largest(*values: float) -> list[float]:
    """The maximum of each value over the processes."""
    if jax.process_count() == 1:
        return list(values)
    return multihost_utils.process_allgather(np.array(values, np.float32)).max(axis=0).tolist()


def from_leader(action: Callable[[], dict[str, np.ndarray] | None]) -> dict[str, np.ndarray]:
    """Run `action` in the first process; give all of them its arrays, or its `InputError`."""
    if jax.process_count() == 1:
        return action() or {}
    buffer = io.BytesIO()
    if is_leader():
        try:
            arrays = action() or {}
        except InputError as error:
            arrays = {"__error__": np.array(str(error))}
        write_archive(buffer, arrays)
    # The length goes as two halves, since JAX has no 64-bit integers by default.
    high, low = multihost_utils.broadcast_one_to_all(np.array(divmod(buffer.tell(), 2**30)))
    payload = np.zeros(int(high) * 2**30 + int(low), np.uint8)
    payload[: buffer.tell()] = np.frombuffer(buffer.getbuffer(), np.uint8)
    received = np.asarray(multihost_utils.broadcast_one_to_all(payload), np.uint8)
    arrays = dict(np.load(io.BytesIO(received.tobytes())))
    if "__error__" in arrays:
        raise InputError(str(arrays["__error__"]))
    return arrays


def json_from_leader(action: Callable[[], Any]) -> Any:
    """`from_leader`, for a result that JSON can hold."""
    return json.loads(str(from_leader(lambda: {"json": np.array(json.dumps(action()))})["json"]))
