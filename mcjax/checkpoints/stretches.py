"""Saving and restoring one stretch of sampling."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.checkpoints import journal
from mcjax.checkpoints.fingerprint import alike
from mcjax.common.arrays import PyTree
from mcjax.errors import Interrupted
from mcjax.hardware import devices, hosts

Memo = dict[str, np.ndarray]


@dataclasses.dataclass
class Cursor:
    """How far a stretch has come."""

    carry: PyTree
    memo: Memo
    draws: int = 0
    seconds: float = 0.0
    finished: bool = False


class Saver:
    """Keeps a stretch's record in the current journal. With no journal it does nothing.

    A resumed run must have the same `identity` as the one that saved, and a like fingerprint.
    """

    def __init__(
        self, identity: dict[str, Any], chains: int, fingerprint: Callable[[Cursor], journal.Record]
    ) -> None:
        self._journal = journal.current()
        self._name = self._journal.next_part() if self._journal else ""
        self._identity, self._chains, self._fingerprint = identity, chains, fingerprint

    def guarding(self) -> contextlib.AbstractContextManager[None]:
        """Hold signals back until `after_chunk` has saved."""
        return self._journal.signals.held() if self._journal else contextlib.nullcontext()

    def restore(self, fresh: Cursor) -> Cursor:
        """The saved cursor if there is one, and otherwise `fresh`."""
        if not self._journal or not (record := self._journal.load(self._name, self._identity)):
            return fresh
        elsewhere = self._journal.folder.belongs_elsewhere
        models, structure = jax.tree.flatten(fresh.carry)
        if len(models) != sum(name.startswith("carry.") for name in record):
            raise elsewhere("the kernel's state or the reducers have changed")
        leaves = []
        for index, model in enumerate(models):
            leaf = devices.place_like(record.pop(f"carry.{index}"), model, len(model))
            if (leaf.shape, leaf.dtype) != (model.shape, model.dtype):
                raise elsewhere("the shape or precision of the position or of f has changed")
            leaves.append(leaf)
        cursor = Cursor(
            jax.tree.unflatten(structure, leaves),
            {name[5:]: value for name, value in record.items() if name.startswith("memo.")},
            int(record["draws"]),
            float(record["seconds"]),
            bool(record["finished"]),
        )
        if not alike(record, self._fingerprint(cursor)):
            raise elsewhere("the kernel, its density, the start, a reducer or f has changed")
        return cursor

    def after_chunk(self, cursor: Cursor) -> None:
        """Save if it is time, and stop if a signal came."""
        if not (book := self._journal):
            return
        due, signal_number = hosts.largest(book.due, book.signals.pending)
        if due or signal_number or (cursor.finished and not book.prefix):
            leaves = devices.fetch(jax.tree.leaves(cursor.carry), self._chains)
            record = {
                **{f"carry.{index}": leaf for index, leaf in enumerate(leaves)},
                **{f"memo.{name}": np.asarray(value) for name, value in cursor.memo.items()},
                "draws": np.array(cursor.draws),
                "seconds": np.array(cursor.seconds),
                "finished": np.array(cursor.finished),
                **self._fingerprint(cursor),
            }
            book.save(self._name, self._identity, record)
        if signal_number:
            raise Interrupted(book.signals.message, int(signal_number))
