"""Saving and restoring one stretch of sampling."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mcjax.engine import devices, hosts, journal
from mcjax.engine.chunk import Carry
from mcjax.errors import Interrupted

Memo = dict[str, np.ndarray]


@dataclasses.dataclass
class Cursor:
    """How far a stretch has come."""

    carry: Carry
    memo: Memo
    draws: int = 0
    seconds: float = 0.0
    finished: bool = False


class Saver:
    """Keeps a stretch's record in the current journal. With no journal it does nothing.

    The kernel and f are functions, which cannot be stored. Their behaviour can: `probe` runs a
    few steps from a state, and a resumed run must get the same outcome as the one that saved.
    """

    def __init__(
        self, identity: dict[str, Any], chains: int, probe: Callable[[Cursor], np.ndarray]
    ) -> None:
        self._journal = journal.current()
        self._name = self._journal.next_part() if self._journal else ""
        self._identity, self._chains, self._probe = identity, chains, probe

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
        if not _alike(record["probe"], self._probe(cursor)):
            raise elsewhere("the kernel, its density, the start or f has changed")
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
                "probe": self._probe(cursor),
            }
            book.save(self._name, self._identity, record)
        if signal_number:
            raise Interrupted(book.signals.message, int(signal_number))


def _alike(saved: np.ndarray, now: np.ndarray) -> bool:
    """Whether two probes agree, allowing for other hardware's rounding in a chain or two."""
    if saved.shape != now.shape:
        return False
    tolerance = 1e-4 * saved.std(axis=0) + 2e-5 * np.abs(saved)
    return bool(np.any(np.abs(saved - now) > tolerance, axis=1).mean() <= 0.005)
