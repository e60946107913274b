"""A state's scalars as one vector of float64, where it enters or leaves a call, a branch or a loop.

XLA compiles a kernel for each array there, and repeats in each the logic that they share.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jax_rpb import numerics
from jax_rpb.solution import PyTree

T = TypeVar("T")

_HELD_EXACTLY = ("bool", "int32", "float32", "float64")


def _is_packed(leaf: Any) -> bool:
    return not leaf.shape and leaf.dtype.name in _HELD_EXACTLY


@dataclass(frozen=True)
class WidePacking:
    """It needs float64 enabled."""

    _types: tuple[jax.ShapeDtypeStruct, ...]
    _structure: Any

    @classmethod
    def of(cls, like: PyTree) -> "WidePacking":
        leaves, structure = jax.tree.flatten(like)
        return cls(tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves), structure)

    def pack(self, tree: PyTree) -> list[Array]:
        pairs = list(zip(jax.tree.leaves(tree), map(_is_packed, self._types), strict=True))
        scalars = [leaf for leaf, is_packed in pairs if is_packed]
        places, vector = lax.iota(np.int32, len(scalars)), jnp.zeros(len(scalars), np.float64)
        for place, scalar in enumerate(scalars):  # XLA would fuse nothing into a long concatenation
            entry = lax.broadcast(lax.convert_element_type(scalar, np.float64), vector.shape)
            vector = lax.select(lax.eq(places, np.int32(place)), entry, vector)
        return [vector, *(leaf for leaf, is_packed in pairs if not is_packed)]

    def unpack(self, arrays: Sequence[Array]) -> Any:
        scalars, others = iter(jnp.unstack(arrays[0])), iter(arrays[1:])
        return self._structure.unflatten(
            lax.convert_element_type(next(scalars), kind.dtype)
            if _is_packed(kind)
            else next(others)
            for kind in self._types
        )

    def around(self, change: Callable[[Any], Any]) -> Callable[[list[Array]], list[Array]]:
        return lambda arrays: self.pack(change(self.unpack(arrays)))


def when(condition: Array, change: Callable[[T], T], operand: T) -> T:
    packing = WidePacking.of(operand)
    return packing.unpack(numerics.when(condition, packing.around(change), packing.pack(operand)))


def first_that_holds(cases: Sequence[tuple[Array, Callable[[T], T]]], operand: T) -> T:
    """That case's change. The last is made if no other holds."""
    packing, index = WidePacking.of(operand), jnp.int32(len(cases) - 1)
    for place, (holds, _) in reversed(list(enumerate(cases[:-1]))):
        index = lax.select(holds, np.int32(place), index)
    changes = [packing.around(change) for _, change in cases]
    return packing.unpack(lax.switch(index, changes, packing.pack(operand)))
