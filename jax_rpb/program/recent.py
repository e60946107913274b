"""A cache that forgets what has gone unused longest."""

import collections
import gc
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")

CROWDED = 2 / 3  # of the memory maps that the process may have
FEW = 8  # entries that a cache then keeps, which is more than one solve needs


def is_crowded() -> bool:
    """A compiled solve can take a thousand of Linux's maps, and XLA aborts when they run out."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > CROWDED * limit
    except (OSError, ValueError):
        return False


class Recent(collections.OrderedDict[Hashable, Any]):
    def __init__(self, size: int) -> None:
        super().__init__()
        self._size = size

    def find(self, key: Hashable) -> Any:
        found = self.pop(key, None)
        return found if found is None else self.keep(key, found)

    def keep(self, key: Hashable, value: T) -> T:
        self[key] = value
        if len(self) > self._size:
            self.popitem(last=False)
        return value

    def find_or_make(self, key: Hashable, make: Callable[[], T]) -> T:
        found = self.find(key)
        if found is not None:
            return found
        if len(self) > FEW and is_crowded():
            for old in list(self)[:-FEW]:
                self.pop(old, None)
            gc.collect()
        return self.keep(key, make())
