"""The caller's pytree on one side, and the solver's flat vector of one dtype on the other."""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.solution import PyTree

LONG_LEAF = 64  # entries, past which a leaf has enough of them to be judged as a whole


def _is_vector_of_numbers(tree: PyTree) -> bool:
    # Exact types: a NamedTuple of numbers is a structure, not a vector.
    is_sequence = type(tree) in (list, tuple) and len(tree) > 0
    return is_sequence and all(isinstance(item, numbers.Number) for item in tree)


def as_point(x0: PyTree, name: str = "x0") -> PyTree:
    """`x0` with inexact arrays for leaves. A flat list of numbers is one vector, as in SciPy."""

    advice = " Move it to args." if name == "x0" else ""

    def as_floats(path: Any, leaf: Any) -> Any:
        where = name + jax.tree_util.keystr(path)
        if isinstance(leaf, numbers.Number):
            leaf = np.asarray(leaf if isinstance(leaf, complex | np.generic) else float(leaf))  # type: ignore[arg-type]
        if not isinstance(leaf, Array | np.ndarray | np.generic):
            raise TypeError(f"{where} is {leaf!r}, which is no number or array.{advice}")
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool:
            return leaf.astype(float)
        raise TypeError(f"{where} has dtype {leaf.dtype}, which is no number.{advice}")

    if isinstance(x0, Array | np.ndarray) and x0.dtype in (np.float32, np.float64) and x0.size:
        return x0  # the usual case, in a fraction of the time
    if _is_vector_of_numbers(x0):
        x0 = np.asarray(x0)
    point = jax.tree.map_with_path(as_floats, x0)
    if not any(leaf.size for leaf in jax.tree.leaves(point)):
        raise ValueError(f"{name} is empty. It must hold at least one number.")
    return point


def _joined(part: Array, dtype: np.dtype) -> Array:
    return jax.lax.complex(*jnp.split(part, 2)) if dtype.kind == "c" else part


@jax.tree_util.register_static
@dataclass(frozen=True)
class Layout:
    """The structure, shapes and dtypes of a point.

    In the flat vector, a complex leaf has its real parts and then its imaginary parts.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @staticmethod
    def of(point: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(point)
        dtypes = tuple(jax.dtypes.canonicalize_dtype(leaf.dtype) for leaf in leaves)
        return _remembered(structure, tuple(leaf.shape for leaf in leaves), dtypes)

    @functools.cached_property
    def _lengths(self) -> list[int]:
        pairs = zip(self.shapes, self.dtypes, strict=True)
        return [math.prod(shape) * (2 if dtype.kind == "c" else 1) for shape, dtype in pairs]

    @functools.cached_property
    def size(self) -> int:
        return sum(self._lengths)

    @property
    def _used_dtypes(self) -> list[np.dtype]:
        pairs = zip(self.dtypes, self.shapes, strict=True)
        return [np.dtype(jnp.finfo(dtype).dtype) for dtype, shape in pairs if math.prod(shape)]

    @functools.cached_property
    def dtype(self) -> np.dtype:
        """The solver's dtype: that of the widest leaf, and float32 at least."""
        wide = any(dtype.itemsize == 8 for dtype in self._used_dtypes)
        return np.dtype(np.float64 if wide else np.float32)

    @functools.cached_property
    def eps(self) -> float:
        """The machine epsilon of the coarsest leaf."""
        return max(float(jnp.finfo(dtype).eps) for dtype in self._used_dtypes)

    @functools.cached_property
    def is_flat(self) -> bool:
        """Whether a point is its own flat vector."""
        one_array = jax.tree_util.treedef_is_leaf(self.structure)
        return one_array and (self.shapes, self.dtypes) == (((self.size,),), (self.dtype,))

    @functools.cached_property
    def outline(self) -> "Layout":
        """The plainest layout that a step cannot tell from this one, so that they share a step."""
        sizes, dtypes = list[int](), list[np.dtype]()
        for size, dtype in zip(map(math.prod, self.shapes), self.dtypes, strict=True):
            if dtypes[-1:] == [dtype] and dtype.kind != "c" and sizes[-1] + size <= LONG_LEAF:
                sizes[-1] += size
            elif size:
                sizes, dtypes = [*sizes, size], [*dtypes, dtype]
        return _remembered(jax.tree.structure(sizes), tuple((s,) for s in sizes), tuple(dtypes))

    def flatten(self, point: PyTree) -> Array:
        parts = []
        for leaf, dtype in zip(jax.tree.leaves(point), self.dtypes, strict=True):
            parts += [jnp.real(leaf), jnp.imag(leaf)] if dtype.kind == "c" else [leaf]
        return jnp.concatenate([jnp.ravel(part).astype(self.dtype) for part in parts])

    def _split(self, vector: Array) -> list[Array]:
        ends = np.cumsum(self._lengths)
        return jnp.split(vector, ends[:-1]) if len(ends) > 1 else [vector]

    def magnitudes(self, vector: Array) -> Array:
        """The absolute values, where both parts of a complex number have its modulus."""
        parts = zip(self._split(vector), self.dtypes, strict=True)
        sizes = [jnp.tile(jnp.abs(_joined(p, d)), 2 if d.kind == "c" else 1) for p, d in parts]
        return jnp.concatenate(sizes)

    def by_long_leaf(self, function: Callable[[Array], Array], vector: Array) -> Array:
        """`function` of each long leaf's part of `vector`, and zeros for the other leaves."""
        parts = self._split(vector)
        return jnp.concatenate(
            [function(p) if p.size > LONG_LEAF else jnp.zeros_like(p) for p in parts]
        )

    def unflatten(self, vector: Array) -> PyTree:
        """The point that `vector` stands for. Leading batch axes are kept."""
        if vector.ndim > 1:
            return jax.vmap(self.unflatten)(vector)
        parts = zip(self._split(vector), self.shapes, self.dtypes, strict=True)
        leaves = [_joined(part, dtype).reshape(shape).astype(dtype) for part, shape, dtype in parts]
        return jax.tree.unflatten(self.structure, leaves)

    def representable(self, vector: Array) -> Array:
        """The nearest vector that the leaves hold exactly, so cuts sit where they were taken."""
        if all(dtype == self.dtype for dtype in self._used_dtypes):
            return vector
        # XLA may drop a cast down and up again; it may not drop `reduce_precision`.
        parts = zip(self._split(vector), map(jnp.finfo, self.dtypes), strict=True)
        return jnp.concatenate([jax.lax.reduce_precision(p, i.nexp, i.nmant) for p, i in parts])

    def leaves_of(self, tree: PyTree, name: str, example: str) -> list[Array]:
        """After a check that `tree` fits. The names are for the error."""
        is_one_array = jax.tree_util.treedef_is_leaf(self.structure)
        if is_one_array and type(tree) in (list, tuple):
            tree = jnp.asarray(tree)  # a flat list is one vector, as for x0
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(jnp.shape(leaf) for leaf in leaves)
        if (structure, shapes) != (self.structure, self.shapes):
            raise ValueError(
                f"{name} must have the structure and shapes of {example}: {self.structure} with "
                f"shapes {self.shapes}. It has {structure} with shapes {shapes}."
            )
        return list(map(jnp.asarray, leaves))

    def flatten_subgradient(self, subgradient: PyTree) -> Array:
        """A complex gradient is JAX's: the conjugate."""
        leaves = self.leaves_of(subgradient, "The subgradient", "x0")
        return self.flatten([leaf.conj() for leaf in leaves])

    def unflatten_subgradient(self, vector: Array) -> PyTree:
        return jax.tree.map(jnp.conj, self.unflatten(vector))


# A small solve takes less than a millisecond, so what a layout has worked out is worth keeping.
_remembered = functools.lru_cache(maxsize=64)(Layout)
