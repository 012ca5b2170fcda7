"""Checkpoints by replay.

A run is deterministic, and nearly all its time goes into a sequence of parts: stretches of
sampling, and results wrapped in `remember`. The journal numbers the parts as they come and keeps
a record of each. To resume, the same code runs again from the top; a finished part returns its
record, and the unfinished one carries on from its last save.
"""

import contextlib
import contextvars
import dataclasses
import json
import os
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mcjax.checkpoints.folder import Folder
from mcjax.checkpoints.signals import Signals
from mcjax.common import checks
from mcjax.errors import InputError
from mcjax.hardware.hosts import from_leader
from mcjax.results.base import jsonable

Record = dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Where a long call saves its progress, and how often. A plain path means every 30 seconds."""

    folder: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    every: float = 30.0


@dataclasses.dataclass
class Journal:
    """The open checkpoint of the running call."""

    folder: Folder
    signals: Signals
    every: float
    #: Non-empty inside `remember`, whose parts are numbered apart and saved only when due.
    prefix: str = ""
    parts: int = 0
    saved_at: float = dataclasses.field(default_factory=time.monotonic)

    def next_part(self) -> str:
        """The name of the next part's record."""
        self.parts += 1
        return f"{self.prefix}{self.parts:04d}"

    def load(self, name: str, identity: Mapping[str, Any]) -> Record | None:
        """A part's record, after checking that it was written for the same work."""
        record = from_leader(lambda: self.folder.read(name))
        if not record:
            return None
        del record["format_version"]
        for key, was in json.loads(str(record.pop("identity"))).items():
            if was != (now := jsonable(identity.get(key))):
                raise self.folder.belongs_elsewhere(f"{key} was {was!r} and is now {now!r}")
        return record

    def save(self, name: str, identity: Mapping[str, Any], record: Record) -> None:
        """Store a part's record."""
        stamped = {**record, "identity": np.array(json.dumps(jsonable(identity)))}
        from_leader(lambda: self.folder.write(name, stamped))
        self.saved_at = time.monotonic()

    @property
    def due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() - self.saved_at >= self.every


_open: contextvars.ContextVar[Journal | None] = contextvars.ContextVar("journal", default=None)


def current() -> Journal | None:
    """The journal of the running call, if it has one."""
    return _open.get()


@contextlib.contextmanager
def using(journal: Journal | None) -> Iterator[None]:
    """Make this the current journal; None runs a block without checkpoints."""
    token = _open.set(journal)
    try:
        yield
    finally:
        _open.reset(token)


@contextlib.contextmanager
def checkpointed(checkpoint: Any, settings: Mapping[str, Any]) -> Iterator[None]:
    """Journal the block in a folder that only a run with these `settings` may resume.

    With no checkpoint, the block joins the enclosing journal, if there is one.
    """
    if checkpoint is None:
        yield
        return
    if isinstance(checkpoint, str | os.PathLike):
        checkpoint = Checkpoint(checkpoint)
    if not isinstance(checkpoint, Checkpoint):
        raise InputError(f"checkpoint must be a folder or an mcjax.Checkpoint, not {checkpoint!r}.")
    every = checks.number("The checkpoint interval", checkpoint.every)
    folder = Folder(Path(checkpoint.folder))
    signals = Signals(f"Interrupted. Progress is saved in {folder.path}; run again to resume.")
    try:
        from_leader(lambda: folder.open(jsonable(settings)))
        with signals.installed(), using(Journal(folder, signals, every)):
            yield
    finally:
        folder.close()


def remember(label: str, compute: Callable[[], Mapping[str, Any]]) -> Record:
    """Compute a few small arrays, or return them from the checkpoint if an earlier try did.

    `compute` must depend only on the run's settings, and not draw on a shared random generator.
    """

    def arrays() -> Record:
        return {key: np.asarray(value) for key, value in compute().items()}

    if (journal := current()) is None:
        return arrays()
    name, identity = journal.next_part(), {"part": label}
    if (record := journal.load(name, identity)) is not None:
        return {key.removeprefix("result."): value for key, value in record.items()}
    with using(dataclasses.replace(journal, prefix=f"{name}-", parts=0)):
        result = arrays()
    journal.save(name, identity, {f"result.{key}": value for key, value in result.items()})
    from_leader(lambda: journal.folder.discard(f"{name}-"))
    journal.signals.stop_if_pending()
    return result
