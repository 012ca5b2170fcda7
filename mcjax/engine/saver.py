"""Saving and restoring one stretch of sampling."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.common import devices, hosts
from mcjax.engine import format_1, journal
from mcjax.engine.fingerprint import alike
from mcjax.engine.folder import Record, members
from mcjax.engine.manifest import part_address
from mcjax.errors import Interrupted

Memo = dict[str, np.ndarray]


@dataclasses.dataclass
class Cursor:
    """How far a stretch has come."""

    #: The engine's `Carry`.
    carry: Any
    memo: Memo
    draws: int = 0
    seconds: float = 0.0
    finished: bool = False


class Saver:
    """Keeps a stretch's record in the current journal. With no journal it does nothing.

    A resumed run must have the same `identity` as the one that saved, and a like fingerprint.
    """

    def __init__(self, identity: dict[str, Any], fingerprint: Callable[[Cursor], Record]) -> None:
        self._journal = journal.current()
        self._address = self._journal.address(part_address(identity)) if self._journal else ""
        self._identity, self._fingerprint = identity, fingerprint

    def guarding(self) -> contextlib.AbstractContextManager[None]:
        """Hold signals back until `after_chunk` has saved."""
        return self._journal.signals.held() if self._journal else contextlib.nullcontext()

    def restore(self, fresh: Cursor) -> Cursor:
        """The saved cursor if there is one, and otherwise `fresh`."""
        if not self._journal or not (record := self._journal.load(self._address, self._identity)):
            return fresh
        elsewhere, names = self._journal.folder.belongs_elsewhere, fresh.carry.names()
        if record["format_version"] == 1:
            record = format_1.named_leaves(record, self._identity["part"], names)
        stored = members(record, "carry.")
        # A counter that a later mcjax has added starts from nothing. All else must be there.
        if any(name.startswith(("state.", "reduced.")) for name in stored.keys() ^ set(names)):
            raise elsewhere("the kernel's state or the reducers have changed")
        leaves, structure = jax.tree.flatten(fresh.carry)
        for index, (name, model) in enumerate(zip(names, leaves, strict=True)):
            if name in stored:
                leaves[index] = leaf = devices.place_like(stored[name], model, len(model))
                if (leaf.shape, leaf.dtype) != (model.shape, model.dtype):
                    raise elsewhere("the shape or precision of the position or of f has changed")
        cursor = Cursor(
            jax.tree.unflatten(structure, leaves),
            fresh.memo | members(record, "memo."),
            int(record["draws"]),
            float(record["seconds"]),
            bool(record["finished"]),
        )
        if "probe" in record and not alike(record, self._fingerprint(cursor)):
            raise elsewhere("the kernel, its density, the start, a reducer or f has changed")
        return cursor

    def after_chunk(self, cursor: Cursor, *, must_save: bool = False) -> None:
        """Save if it is time, and stop if a signal came."""
        if not (book := self._journal):
            return
        due, signal_number = hosts.largest(book.due, book.signals.pending)
        if due or must_save or signal_number or (cursor.finished and not book.scope):
            leaves = devices.fetch(jax.tree.leaves(cursor.carry), self._identity["chains"])
            named = zip(cursor.carry.names(), leaves, strict=True)
            record = {
                **{f"carry.{name}": leaf for name, leaf in named},
                **{f"memo.{name}": np.asarray(value) for name, value in cursor.memo.items()},
                "draws": np.array(cursor.draws),
                "seconds": np.array(cursor.seconds),
                "finished": np.array(cursor.finished),
                **self._fingerprint(cursor),
            }
            book.save(self._address, self._identity, record)
        if signal_number:
            raise Interrupted(book.signals.message, int(signal_number))
