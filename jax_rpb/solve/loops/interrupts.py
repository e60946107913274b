"""Defer Ctrl-C until the solve is between two steps.

A step takes over its state's memory, so an exception in the middle of one would lose the state.
"""

import signal
import threading
from typing import Any, Self


class DeferredInterrupt:
    """A context in which SIGINT's handler waits for `release`, or for a second signal."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._pending: tuple[int, Any] | None = None

    def __enter__(self) -> Self:
        # Only the main thread gets signals, and only a handler written in Python can wait.
        is_main = threading.current_thread() is threading.main_thread()
        if is_main and callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._defer)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        self.release()

    def _defer(self, number: int, frame: Any) -> None:
        self.release()
        self._pending = (number, frame)

    def release(self) -> None:
        pending, self._pending = self._pending, None
        if pending is not None:
            self._handler(*pending)
