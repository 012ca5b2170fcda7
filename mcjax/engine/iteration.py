"""A loop on the host that can stop after any turn, and go on from its checkpoint."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mcjax.common import hosts
from mcjax.engine import clock, journal
from mcjax.engine.chains import OutOfTime
from mcjax.engine.folder import Record, grouped, members
from mcjax.engine.manifest import part_address
from mcjax.errors import Interrupted

#: A state whose numbers need not yet be arrays.
Loose = dict[str, Any]


def iterated(
    label: str, rules: int, first: Callable[[], Loose], turn: Callable[[Record], Loose]
) -> Record:
    """Make turns until the state has `finished`, or the time limit has passed.

    A call always does some work, so that repeating it ends the loop however short its limit is.

    Args:
        label: What a checkpoint calls the loop.
        rules: The version of the state's form. An unfinished loop of another version starts again.
        first: Gives the first state.
        turn: state -> the next one. It must depend on nothing else that changes.

    Returns:
        The last state.
    """
    book, identity = journal.current(), {"part": label}
    address = book.address(part_address(identity)) if book else ""
    stored = book.load(address, identity) if book else None
    state = members(stored, "state.") if stored else {}
    if stored and not state["finished"] and stored["rules"] != rules:
        state = {}

    def save() -> None:
        if book and state:
            book.save(address, identity, grouped(state=state) | {"rules": np.array(rules)})

    is_late = False
    while not (state and state["finished"]) and not is_late:
        try:
            with journal.using(None):
                following = turn(state) if state else first()
        except (OutOfTime, Interrupted):  # Only this turn is lost.
            save()
            raise
        state, is_late = {name: np.asarray(x) for name, x in following.items()}, clock.out_of_time()
        if book and (is_late or state["finished"] or hosts.largest(book.due)[0]):
            save()
    if not state["finished"]:
        clock.note_cut_short()
    return state
