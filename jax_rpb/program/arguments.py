"""The leaves of `args`, taken out and put back so that the loss sees what a direct call gives it.

JAX's own flattening sorts the keys of each dict, and fails on those that have no order.
"""

import collections
import contextlib
import copy
import functools
import operator
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import jax

from jax_rpb.solution import PyTree

_DICTS = (dict, collections.defaultdict)


def _keys(node: dict[Any, Any]) -> list[Any]:
    """Sorted if they can be, so that dicts which differ only in order make one program."""
    try:
        return sorted(node)
    except TypeError:
        return list(node)


def _in_order_of(old: Mapping[Any, Any], new: Any) -> Any:
    """For a mapping that sorts itself when it is flattened, as Flax's `FrozenDict` does."""
    if list(new) != list(old):
        with contextlib.suppress(TypeError, ValueError):
            ordered = type(new)({key: new[key] for key in old})
            structure: Any = jax.tree.structure(new)
            if structure == jax.tree.structure(ordered):
                return ordered
    return new


def _opened(node: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """The children, and what makes such a node of other children. None for a leaf."""
    if type(node) in _DICTS:
        keys = _keys(node)

        def with_values(values: list[Any]) -> Any:
            new = copy.copy(node)
            new.update(zip(keys, values, strict=True))
            return new

        return [node[key] for key in keys], with_values
    children, structure = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if children and children[0] is node:
        return None
    rebuild = functools.partial(jax.tree.unflatten, structure)
    if isinstance(node, Mapping):
        return children, lambda new: _in_order_of(node, rebuild(new))
    return children, rebuild


def leaves(tree: PyTree) -> list[Any]:
    if (opened := _opened(tree)) is None:
        return [tree]
    return [leaf for child in opened[0] for leaf in leaves(child)]


def mapped(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    """In the order of `leaves`. A container in which nothing changes stays the very same one."""
    if (opened := _opened(tree)) is None:
        return function(tree)
    children, rebuild = opened
    new = [mapped(function, child) for child in children]
    return tree if all(map(operator.is_, new, children)) else rebuild(new)


def takes_weak_references(value: object) -> bool:
    try:
        weakref.ref(value)
    except TypeError:
        return False
    return True
