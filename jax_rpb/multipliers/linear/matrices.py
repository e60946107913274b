"""A sparse matrix, and the operations that it shares with a dense one."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

_TRUSTED = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def taken(vector: Array, places: Array) -> Array:
    """`vector[places]`, without the code for places that are out of bounds."""
    return vector.at[places].get(**_TRUSTED)  # type: ignore[arg-type]


def added(vector: Array, places: Array, terms: Array) -> Array:
    return vector.at[places].add(terms, **_TRUSTED)  # type: ignore[arg-type]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """No two entries have the same place."""

    values: Array
    rows: Array
    columns: Array
    shape: tuple[int, int] = dataclasses.field(metadata={"static": True})

    def __mul__(self, number: Array) -> "Sparse":
        return dataclasses.replace(self, values=self.values * number)

    def __matmul__(self, vector: Array) -> Array:
        terms = self.values * taken(vector, self.columns)
        return added(jnp.zeros(self.shape[0], terms.dtype), self.rows, terms)

    def __rmatmul__(self, vector: Array) -> Array:
        return Sparse(self.values, self.columns, self.rows, self.shape[::-1]) @ vector


Matrix = Array | Sparse


def diagonal(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return jnp.diagonal(matrix)
    own = jnp.where(matrix.rows == matrix.columns, matrix.values, 0)
    return added(jnp.zeros(matrix.shape[0], own.dtype), matrix.rows, own)


def largest(matrix: Matrix, axis: int, left: Array | None, right: Array | None) -> Array:
    """Of 0 and the entries along that axis, once its rows and its columns are scaled by these."""
    if not isinstance(matrix, Sparse):
        scaled = matrix if right is None else matrix * right
        return jnp.max(scaled if left is None else scaled * left[:, None], axis, initial=0)
    places, scaled = (matrix.rows, matrix.columns), matrix.values
    for own, factors in zip(places, (left, right), strict=True):
        scaled = scaled if factors is None else scaled * taken(factors, own)
    return jnp.zeros(matrix.shape[1 - axis], scaled.dtype).at[places[1 - axis]].max(scaled)


def densified(matrix: Matrix) -> Array:
    if not isinstance(matrix, Sparse):
        return matrix
    zeros = jnp.zeros(matrix.shape, matrix.values.dtype)
    return zeros.at[matrix.rows, matrix.columns].set(matrix.values)
