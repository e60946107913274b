"""A pytree as a few arrays, since a compiled call takes microseconds for each that it is passed.

A small plain solve takes a quarter longer without it.
"""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.solution import PyTree

SHORT = 256  # entries of a vector, up to which copying it costs less than passing it does


class Packing:
    """Scalars and short vectors of one type are stacked. Other leaves stay as they are."""

    def __init__(self, like: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten(like)
        groups: dict[Hashable, list[int]] = {}
        for index, leaf in enumerate(leaves):
            is_small = leaf.ndim <= 1 and leaf.size <= SHORT
            groups.setdefault((leaf.shape, leaf.dtype) if is_small else index, []).append(index)
        self._groups = list(groups.values())

    def pack(self, tree: PyTree) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        parts = ([leaves[index] for index in group] for group in self._groups)
        return [jnp.stack(part) if len(part) > 1 else part[0] for part in parts]

    def unpack(self, arrays: list[Array]) -> Any:
        leaves: dict[int, Array] = {}
        for group, array in zip(self._groups, arrays, strict=True):
            leaves.update(
                zip(group, jnp.unstack(array) if len(group) > 1 else [array], strict=True)
            )
        return jax.tree.unflatten(self._structure, [leaves[index] for index in sorted(leaves)])
