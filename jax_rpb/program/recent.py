"""A cache that forgets what has gone unused longest."""

import collections
import gc
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from jax_rpb.program import internals

T = TypeVar("T")

CROWDED = 2 / 3  # of the memory maps that the process may have
FEW = 8  # entries that a cache then keeps, which is more than one solve needs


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
        if len(self) > FEW and internals.memory_maps_in_use() > CROWDED:
            for old in list(self)[:-FEW]:
                self.pop(old, None)
            gc.collect()
        return self.keep(key, make())
