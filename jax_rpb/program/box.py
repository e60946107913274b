"""Bounds on the variables: the caller's, checked, and as two flat vectors."""

import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import checks
from jax_rpb.program.layout import Layout
from jax_rpb.solution import PyTree

Bounds = tuple[PyTree, PyTree]

INSET = 0.01  # of a variable's range or size, by which a start that is of no use leaves its bounds


class Box(NamedTuple):
    """Each bound is a number that its leaf holds exactly. An absent one is infinite."""

    lower: Array
    upper: Array

    @property
    def is_empty(self) -> Array:
        return ~jnp.all(checks.admits_a_number(self.lower, self.upper))

    @property
    def pinned(self) -> Array:
        return self.lower == self.upper

    def clip(self, point: Array) -> Array:
        return jnp.where(
            point < self.lower, self.lower, jnp.where(point > self.upper, self.upper, point)
        )

    def touches(self, point: Array) -> Array:
        return (point == self.lower) | (point == self.upper)

    def room(self, point: Array, step: Array) -> Array:
        """How far each variable can go in the direction of its entry of `step`."""
        return jnp.where(step > 0, self.upper - point, point - self.lower)

    def blocks(self, point: Array, step: Array) -> Array:
        return (step != 0) & (self.room(point, step) <= 0)

    def reflected(self, point: Array, step: Array) -> Array:
        """`step`, with an entry reversed where it leaves the box and has more room backwards."""
        ahead = self.room(point, step)
        return jnp.where((ahead < jnp.abs(step)) & (ahead < self.room(point, -step)), -step, step)

    def inset(self, point: Array) -> Array:
        lengths = INSET * jnp.minimum(self.upper - self.lower, jnp.maximum(jnp.abs(point), 1))
        return point + jnp.where(self.touches(point), self.reflected(point, lengths), 0)


def _is_one_limit(node: Any) -> bool:
    return node is None or isinstance(node, numbers.Number)


def _for_each_leaf(side: PyTree, name: str, point: PyTree) -> list[Any]:
    """A list of numbers is one vector where x0 has an array."""

    def spread(path: tuple[Any, ...], limit: Any, part: PyTree) -> list[Any]:
        structure = jax.tree.structure(part)
        if _is_one_limit(limit) or isinstance(limit, Array | np.ndarray):
            return [limit] * len(jax.tree.leaves(part))
        if jax.tree_util.treedef_is_leaf(structure) and type(limit) in (list, tuple):
            return [limit]
        (limits, kind), (parts, wanted) = _children(limit), _children(part)
        if kind != wanted or not parts:
            raise ValueError(
                f"The {name} bound of x0{jax.tree_util.keystr(path)} must be None, a number, an "
                f"array or a prefix of {structure}. It is {limit!r}."
            )
        pairs = zip(limits, parts, strict=True)
        return [x for (_, a), (key, b) in pairs for x in spread(path + key, a, b)]

    return spread((), side, point)


def _children(node: PyTree) -> tuple[list[tuple[Any, Any]], Any]:
    children, structure = jax.tree.flatten_with_path(node, is_leaf=lambda other: other is not node)
    return ([], None) if jax.tree_util.treedef_is_leaf(structure) else (children, structure)


def _flat(limit: Any, absent: float, where: str, leaf: Any, layout: Layout) -> Any:
    dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
    if dtype.kind == "c":
        if limit is not None:
            raise TypeError(f"{where} is complex, and so can have no bounds. Give None for it.")
        return np.full(2 * leaf.size, absent, layout.dtype)
    limit = checks.limit_array(
        absent if limit is None else limit, f"A bound of {where}", leaf.shape
    )
    xp = jnp if isinstance(limit, Array) else np
    with np.errstate(over="ignore"):  # a bound beyond the dtype's range is none
        return xp.broadcast_to(limit.astype(dtype), leaf.shape).astype(layout.dtype).ravel()


def box_of(bounds: Bounds | None, point: PyTree) -> Box | None:
    """Traced bounds are not checked here: if they leave no point, the solve is `INFEASIBLE`."""
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    if bounds[0] is None and bounds[1] is None:
        return None
    layout, parts = Layout.of(point), list[tuple[Any, Any]]()
    sides = (
        _for_each_leaf(*named, point) for named in zip(bounds, ("lower", "upper"), strict=True)
    )
    for (path, leaf), lower, upper in zip(jax.tree.leaves_with_path(point), *sides, strict=True):
        where = "x0" + jax.tree_util.keystr(path)
        lower, upper = (
            _flat(lower, -np.inf, where, leaf, layout),
            _flat(upper, np.inf, where, leaf, layout),
        )
        checks.check_limits(f"The bounds of {where}", lower, upper)
        parts.append((lower, upper))
    return Box(*(_joined(side) for side in zip(*parts, strict=True)))


def _joined(parts: tuple[Any, ...]) -> Any:
    on_host = not any(isinstance(part, Array) for part in parts)
    return np.concatenate(parts) if on_host else jnp.concatenate(parts)
