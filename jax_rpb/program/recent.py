"""A cache that forgets what has gone unused longest."""

import collections
import functools
import gc
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jax_rpb.program import internals

T = TypeVar("T")

CROWDED = 2 / 3  # of the memory maps that the process may have
SHAPES = 32  # for which `jit` keeps a function compiled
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


def jit(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit` for a function that meets many shapes. JAX would keep the programs of them all."""
    cache = Recent(SHAPES)

    @functools.wraps(function)
    def compiled(*args: Any) -> T:
        shapes = tuple(map(np.shape, jax.tree.leaves(args)))
        return cache.find_or_make(shapes, lambda: jax.jit(functools.partial(function)))(*args)

    return compiled
