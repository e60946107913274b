"""Hold Ctrl-C back until the solve is between two steps.

A step takes over its state's memory, so an exception in the middle of one would lose the state.
"""

import signal
import threading
from typing import Any, Self


def in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class HeldInterrupt:
    """A context in which SIGINT's handler waits for `release`, or for a second signal."""

    def __init__(self) -> None:
        self._handler: Any = None
        self._held: tuple[int, Any] | None = None

    def __enter__(self) -> Self:
        # Only the main thread gets signals, and only a handler written in Python can wait.
        if in_main_thread() and callable(handler := signal.getsignal(signal.SIGINT)):
            self._handler = handler
            signal.signal(signal.SIGINT, self._hold)
        return self

    def __exit__(self, *_: object) -> None:
        if self._handler is not None:
            signal.signal(signal.SIGINT, self._handler)
        self.release()

    def _hold(self, number: int, frame: Any) -> None:
        self.release()
        self._held = (number, frame)

    def release(self) -> None:
        held, self._held = self._held, None
        if held is not None:
            self._handler(*held)
