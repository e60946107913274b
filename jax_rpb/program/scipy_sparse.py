"""SciPy's sparse matrices as JAX's."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse


def _keeping_class(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapped(*operands: Any, **options: Any) -> Any:
        found = method(*operands, **options)
        return (
            _Matrix((found.data, found.indices), shape=found.shape)
            if type(found) is BCOO
            else found
        )

    return wrapped


@jax.tree_util.register_pytree_node_class
class _Matrix(BCOO):
    """For SciPy's older classes, such as `csr_matrix`, in which `*` is the matrix product."""

    def __mul__(self, other: Any) -> Any:
        return self @ other if jnp.ndim(other) else _keeping_class(BCOO.__mul__)(self, other)

    def __rmul__(self, other: Any) -> Any:
        return other @ self if jnp.ndim(other) else self * other


for _name in ("neg", "pos", "add", "sub", "truediv", "matmul", "getitem"):
    setattr(_Matrix, f"__{_name}__", _keeping_class(getattr(BCOO, f"__{_name}__")))
for _name in ("transpose", "astype", "reshape"):
    setattr(_Matrix, _name, _keeping_class(getattr(BCOO, _name)))


def converted(leaf: Any) -> Any:
    """Any other leaf stays as it is."""
    if not sparse.issparse(leaf):
        return leaf
    entries, kind = leaf.tocoo(), _Matrix if isinstance(leaf, sparse.spmatrix) else BCOO
    with jax.core.eval_context():  # so that the indices are known under `jit` too
        indices = jnp.asarray(np.stack(entries.coords, 1), np.int32)
        return kind((jnp.asarray(entries.data), indices), shape=leaf.shape)
