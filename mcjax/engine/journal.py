"""Checkpoints by replay.

A run is deterministic, and nearly all its time goes into parts: stretches of sampling, and results
wrapped in `remember`. Between them it makes choices, wrapped in `planned`. To resume, the same code
runs again from the top. A choice returns what was chosen before, even if today's rule would choose
otherwise; a finished part returns its record; and the unfinished one goes on from its last save.
"""

import collections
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

from mcjax.common import validate
from mcjax.common.hosts import from_leader, json_from_leader
from mcjax.common.randomness import key_words
from mcjax.engine import format_1
from mcjax.engine.folder import Folder, Record, members
from mcjax.engine.manifest import INSIDE, Manifest, differences, key_text, part_address
from mcjax.engine.signals import Signals
from mcjax.errors import InputError
from mcjax.results.base import jsonable


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """Where a long call saves its progress, and how often.

    Attributes:
        folder: A new or empty folder, or one that holds a checkpoint of the same call.
        every: The seconds between saves. A plain path given as `checkpoint` means 30.
    """

    folder: str | os.PathLike[str]
    _: dataclasses.KW_ONLY
    every: float = 30.0


class Journal:
    """The open checkpoint of the running call."""

    def __init__(self, folder: Folder, signals: Signals, every: float, new: Manifest) -> None:
        self.folder, self.signals, self._every = folder, signals, every
        #: Non-empty inside `remember`, whose parts are saved only when due.
        self.scope = ""
        self._saved_at = time.monotonic()
        self._seen = collections.Counter[str]()

        def read() -> tuple[Manifest, dict[str, format_1.Identity]]:
            version, stored = folder.open(new)
            if version > 1:
                return stored, {}
            found = format_1.identities(folder)
            return dataclasses.replace(new, parts=format_1.addresses(found)), found

        # `_numbered` is empty unless the folder is of format 1.
        stored, self._numbered = json_from_leader(lambda: jsonable(read()))
        self.manifest = Manifest(**stored)
        self._written = None if self._numbered else jsonable(self.manifest)
        self._upcoming = format_1.following(self._numbered, "")

    def address(self, text: str) -> str:
        """`text` in the current scope, numbered if it has come before."""
        self._seen[address := self.scope + text] += 1
        return address if self._seen[address] == 1 else f"{address} ({self._seen[address]})"

    def choice(self, address: str, name: str, choose: Callable[[], Any]) -> Any:
        """The recorded choice, or a new one, which the next save records."""
        if address not in self.manifest.choices:
            upcoming = [] if self.scope else [identity for _, identity in self._upcoming]
            self.manifest.choices[address] = format_1.implied(name, choose(), upcoming)
        return self.manifest.choices[address]

    def load(self, address: str, identity: Mapping[str, Any]) -> Record | None:
        """A part's record, after checking that it was written for the same work."""
        name = self.manifest.parts.get(address)
        # Format 1's settings have no key. A run with another key meets the record, and is refused.
        if not name and self._upcoming and self._upcoming[0][1]["part"] == identity["part"]:
            name = None if self.scope else self._upcoming[0][0]
        if not name or not (record := from_leader(lambda: self.folder.read(name))):
            return None
        stored = json.loads(str(record.pop("identity")))
        for change in differences(stored | {"part": identity["part"]}, jsonable(identity)):
            raise self.folder.belongs_elsewhere(change)
        if not self.scope:
            self._upcoming = format_1.following(self._numbered, name)
        return record

    def save(self, address: str, identity: Mapping[str, Any], record: Record) -> None:
        """Store a part's record, after the plan that led to it."""
        name = self.manifest.name_for(address)
        self._write_manifest()
        stamped = {**record, "identity": np.array(json.dumps(jsonable(identity)))}
        from_leader(lambda: self.folder.write(name, stamped))
        self._saved_at = time.monotonic()

    def _write_manifest(self) -> None:
        if (contents := jsonable(self.manifest)) != self._written:
            from_leader(lambda: self.folder.write_manifest(self.manifest))
            self._written = contents

    @contextlib.contextmanager
    def inside(self, address: str) -> Iterator[None]:
        """Give the block's parts and choices addresses inside this one."""
        outer, self.scope = self.scope, address + INSIDE
        parts, unnamed = self.manifest.parts, outer + format_1.UNNAMED
        for at in [at for at in parts if at.startswith(unnamed)]:
            parts[self.scope + at.removeprefix(unnamed)] = parts.pop(at)
        try:
            yield
        finally:
            self.scope = outer

    def discard(self, address: str) -> None:
        """Remove what is inside a result that is now stored."""
        names = self.manifest.forget(address + INSIDE)
        from_leader(lambda: self.folder.discard(names))
        self._write_manifest()

    @property
    def due(self) -> bool:
        """Whether it is time to save."""
        return time.monotonic() - self._saved_at >= self._every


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


def apart(label: str) -> contextlib.AbstractContextManager[None]:
    """Give a block addresses of its own, so that it can repeat a call that the run has made."""
    journal = current()
    return journal.inside(label) if journal else contextlib.nullcontext()


@contextlib.contextmanager
def checkpointed(checkpoint: Any, settings: Mapping[str, Any], given: Any = None) -> Iterator[None]:
    """Journal the block in a folder that only a run with these `settings` may resume.

    With no checkpoint, the block joins the enclosing journal, if there is one. `given` is as in
    `Manifest`.
    """
    if checkpoint is None:
        yield
        return
    if isinstance(checkpoint, str | os.PathLike):
        checkpoint = Checkpoint(checkpoint)
    if not isinstance(checkpoint, Checkpoint):
        raise InputError(f"checkpoint must be a folder or an mcjax.Checkpoint, not {checkpoint!r}.")
    every = validate.number("The checkpoint interval", checkpoint.every)
    folder = Folder(Path(checkpoint.folder))
    signals = Signals(f"Interrupted. Progress is saved in {folder.path}; run again to resume.")
    try:
        journal = Journal(folder, signals, every, Manifest(jsonable(settings), jsonable(given)))
        with signals.installed(), using(journal):
            yield
    finally:
        folder.close()


def key_setting(key: Any) -> str:
    """A key, typed or as its two words, as settings and addresses hold it."""
    return key_text(key_words(key))


def planned(key: Any, name: str, choose: Callable[[], Any]) -> Any:
    """Make a choice that later parts depend on, or return the one that an earlier try made.

    Every default, and every size that a formula gives, must reach a part through here. Otherwise
    changing it strands the checkpoints that users have.

    Args:
        key: The key of the call or the chains that the choice is for.
        name: What is being chosen.
        choose: Gives today's choice. It must not run chains.

    Returns:
        The choice, as JSON holds it.
    """
    if (journal := current()) is None:
        return jsonable(choose())
    address = journal.address(f"{key_setting(key)}: {name}")
    return journal.choice(address, name, lambda: jsonable(choose()))


def recorded(key: Any, name: str) -> Any:
    """The choice that an earlier try made under this name, or None. It makes no new one."""
    journal = current()
    return journal and journal.manifest.choices.get(f"{journal.scope}{key_setting(key)}: {name}")


def has_choices() -> bool:
    """Whether the open checkpoint has recorded any choice so far."""
    journal = current()
    return bool(journal and any(at.startswith(journal.scope) for at in journal.manifest.choices))


def remember(label: str, compute: Callable[[], Mapping[str, Any]]) -> Record:
    """Compute a few small arrays, or return them from the checkpoint if an earlier try did.

    `compute` must depend only on the run's settings, and not draw on a shared random generator.
    """

    def arrays() -> Record:
        return {key: np.asarray(value) for key, value in compute().items()}

    if (journal := current()) is None:
        return arrays()
    identity = {"part": label}
    address = journal.address(part_address(identity))
    if (record := journal.load(address, identity)) is not None:
        return members(record, "result.")
    with journal.inside(address):
        result = arrays()
    journal.save(address, identity, {f"result.{key}": value for key, value in result.items()})
    journal.discard(address)
    journal.signals.stop_if_pending()
    return result
