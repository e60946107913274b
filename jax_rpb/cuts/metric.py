"""The norm of the proximal and convexification terms, held as a change of variables x = B z.

The paper's norm is B = I. A metric is kept as the factor B, not as B B', which would square its
condition number and leave float32 nothing to work with.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


class Face(NamedTuple):
    """The space of z, split by holding some entries of B z fixed."""

    along: Callable[[Array], Array]  # the part of each row that moves none of those
    across: Callable[[Array], Array]  # the subgradient, 0 elsewhere, whose slope is the other part
    reaching: Callable[[Array], Array]  # the shortest z that gives those entries of a displacement


class Diagonal(NamedTuple):
    """B = diag(scale)."""

    scale: Array

    @classmethod
    def of(cls, scale: Array) -> "Diagonal":
        return cls(scale)

    def slope(self, subgradient: Array) -> Array:
        """B' g: a subgradient in the new variables."""
        return subgradient * self.scale

    def offset(self, displacement: Array) -> Array:
        """B^-1 d: a displacement in the new variables."""
        return displacement / self.scale

    def displacement(self, offset: Array) -> Array:
        """B z: the inverse of `offset`."""
        return offset * self.scale

    def subgradient(self, slope: Array) -> Array:
        """B^-T s: the inverse of `slope`."""
        return slope / self.scale

    def divided(self, divisor: Array) -> "Diagonal":
        return Diagonal(self.scale / divisor)

    def face(self, held: Array) -> Face:
        def on_held(vector: Array) -> Array:
            return jnp.where(held, vector / self.scale, 0)

        return Face(lambda rows: jnp.where(held[None], 0, rows), on_held, on_held)


class Dense(NamedTuple):
    """Any invertible B, with its inverse. The maps are `Diagonal`'s; two also take rows."""

    factor: Array
    inverse: Array

    @classmethod
    def of(cls, scale: Array) -> "Dense":
        return cls(jnp.diag(scale), jnp.diag(1 / scale))

    def slope(self, subgradient: Array) -> Array:
        return subgradient @ self.factor

    def offset(self, displacement: Array) -> Array:
        return displacement @ self.inverse.T

    def displacement(self, offset: Array) -> Array:
        return self.factor @ offset

    def subgradient(self, slope: Array) -> Array:
        return slope @ self.inverse

    def divided(self, divisor: Array) -> "Dense":
        return Dense(self.factor / divisor, self.inverse * divisor)

    def face(self, held: Array) -> Face:
        """By QR, with the held variables first, so that the first columns span their rows of B."""
        order = jnp.argsort(~held)
        first, identity = held[order], jnp.eye(held.size, dtype=self.factor.dtype)
        basis, triangle = jnp.linalg.qr(self.factor[order].T)
        triangle = jnp.where(first[None], triangle, identity)
        rest = jnp.where(first[None], 0, basis)

        def across(slope: Array) -> Array:
            parts = solve_triangular(triangle, jnp.where(first, slope @ basis, 0))
            return jnp.zeros_like(parts).at[order].set(parts)

        def reaching(displacement: Array) -> Array:
            ends = jnp.where(first, displacement[order], 0)
            return basis @ solve_triangular(triangle, ends, trans="T")

        return Face(lambda rows: rows @ rest @ rest.T, across, reaching)


Metric = Diagonal | Dense
