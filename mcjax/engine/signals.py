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
        #: The number of the signal that has come, or 0.
        self.pending = 0
        self._holding = False

    def _handle(self, number: int, _: FrameType | None) -> None:
        # It is noted even when raised, since Python drops an exception in a finalizer.
        repeated, self.pending = self.pending, number
        if not self._holding or repeated:  # A second signal does not wait.
            self.stop_if_pending()

    def stop_if_pending(self) -> None:
        """Raise for a signal that has come."""
        if self.pending:
            raise Interrupted(self.message, self.pending)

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
        self.stop_if_pending()
