"""Ctrl-C and SIGTERM during a checkpointed run."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

from mcjax.errors import Interrupted


class Signals:
    """Raises `Interrupted` on a signal, or holds it back while there is unsaved work."""

    def __init__(self, message: str) -> None:
        self.message = message
        #: The number of the signal being held back, or 0.
        self.pending = 0
        self._holding = False

    def _handle(self, number: int, _: FrameType | None) -> None:
        if not self._holding or self.pending:  # A second signal does not wait.
            raise Interrupted(self.message, number)
        self.pending = number

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Handle both signals, and then restore the earlier handlers."""
        in_main = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
        earlier = {number: signal.signal(number, self._handle) for number in numbers}
        try:
            yield
        finally:
            for number, handler in earlier.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Hold a signal back until the end of the block, which should watch `pending`."""
        self._holding = True
        try:
            yield
        finally:
            self._holding = False
        if self.pending:
            raise Interrupted(self.message, self.pending)
