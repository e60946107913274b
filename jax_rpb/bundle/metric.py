"""The norm of the proximal and convexification terms, kept as a change of variables x = B z.

The paper's norm is B = I. A metric is kept as the factor B, not as B B', which would square its
condition number and leave float32 nothing to work with.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jax_rpb import numerics

KEPT_SHARE = 0.7  # of a full subspace. The rest is room for the steps until it is full again


class Face(NamedTuple):
    """The space of z, split by fixing the entries of B z at the active bounds."""

    along: Callable[[Array], Array]  # the part of each row that moves none of those
    across: Callable[[Array], Array]  # the subgradient, 0 elsewhere, whose slope is the other part
    reaching: Callable[[Array], Array]  # the shortest z that gives those entries of a displacement


class Diagonal(NamedTuple):
    """B = diag(scale)."""

    scale: Array

    @property
    def lengths(self) -> Array:
        """Roughly, how far each variable goes in a step of length 1."""
        return self.scale

    def restarted(self, scale: Array) -> "Diagonal":
        return Diagonal(scale)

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

    def face(self, active: Array) -> Face:
        def on_active(vector: Array) -> Array:
            return jnp.where(active, vector / self.scale, 0)

        return Face(lambda rows: jnp.where(active[None], 0, rows), on_active, on_active)


class Dense(NamedTuple):
    """Any invertible B, with its inverse. The maps are `Diagonal`'s; two also take rows."""

    factor: Array
    inverse: Array

    @classmethod
    def of(cls, scale: Array) -> "Dense":
        return cls(jnp.diag(scale), jnp.diag(1 / scale))

    @property
    def lengths(self) -> Array:
        return jnp.max(jnp.abs(self.factor), 1)

    def restarted(self, scale: Array) -> "Dense":
        return Dense.of(scale)

    def slope(self, subgradient: Array) -> Array:
        return subgradient @ self.factor

    def offset(self, displacement: Array) -> Array:
        return jnp.inner(displacement, self.inverse)

    def displacement(self, offset: Array) -> Array:
        return self.factor @ offset

    def subgradient(self, slope: Array) -> Array:
        return slope @ self.inverse

    def divided(self, divisor: Array) -> "Dense":
        """By one number, or by one for each column."""
        return Dense(self.factor / divisor.reshape(1, -1), self.inverse * divisor.reshape(-1, 1))

    def times(self, u: Array, v: Array) -> "Dense":
        """B (I + u v')."""
        return Dense(
            self.factor + jnp.outer(self.factor @ u, v),
            self.inverse - jnp.outer(u / (1 + v @ u), v @ self.inverse),
        )

    def face(self, active: Array) -> Face:
        """QR with the active variables first, so that its first columns span their rows of B."""
        order = jnp.argsort(~active)
        first, identity = active[order], jnp.eye(active.size, dtype=self.factor.dtype)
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


class Subspace(NamedTuple):
    """B = diag(scale) (I + Q' (C - I) Q): dense in the span of Q's k orthonormal rows, in O(k n).

    With k = n that is any B. While no row is used, it is `Diagonal`, and costs no more.
    """

    scale: Array
    basis: Array  # Q, with zeros in the rows that are not used
    core: Dense  # C
    used: Array

    @classmethod
    def of(cls, scale: Array, rank: int) -> "Subspace":
        basis = jnp.broadcast_to(jnp.zeros_like(scale), (rank, scale.size))
        return cls(scale, basis, Dense.of(jnp.ones(rank, scale.dtype)), jnp.zeros((), jnp.int32))

    @property
    def lengths(self) -> Array:
        return self.scale

    def restarted(self, scale: Array) -> "Subspace":
        return Subspace.of(scale, len(self.basis))

    def _within(self, change: Callable[[Array], Array], rows: Array) -> Array:
        def changed() -> Array:
            parts = jnp.inner(rows, self.basis)  # XLA would carry out a transpose
            return rows + (change(parts) - parts) @ self.basis

        return jax.lax.cond(self.used > 0, changed, lambda: rows)

    def slope(self, subgradient: Array) -> Array:
        return self._within(self.core.slope, subgradient * _as_rows(self.scale, subgradient))

    def offset(self, displacement: Array) -> Array:
        return self._within(self.core.offset, displacement / _as_rows(self.scale, displacement))

    def displacement(self, offset: Array) -> Array:
        return self._within(self.core.displacement, offset) * self.scale

    def subgradient(self, slope: Array) -> Array:
        return self._within(self.core.subgradient, slope) / self.scale

    def divided(self, divisor: Array) -> "Subspace":
        return self._replace(scale=self.scale / divisor)

    def _spanning(self, vector: Array) -> tuple["Subspace", Array]:
        """With a row for what is new in `vector`, if there is room; and its coordinates."""
        parts = self.basis @ vector
        new = vector - parts @ self.basis
        new -= (self.basis @ new) @ self.basis  # twice, to clear rounding errors
        length = jnp.sqrt(new @ new)
        is_new = length**2 > numerics.eps(new) * (vector @ vector)
        here = (jnp.arange(len(parts)) == self.used) & is_new

        def with_row(basis: Array) -> Array:
            return jax.lax.dynamic_update_index_in_dim(basis, new / length, self.used, 0)

        basis = numerics.when(jnp.any(here), with_row, self.basis)
        grown = self._replace(basis=basis, used=self.used + jnp.any(here))
        return grown, jnp.where(here, length, parts)

    def dilated(self, normal: Array, shrinkage: Array) -> "Subspace":
        """B (I - shrinkage normal normal'), for a unit vector."""
        grown, normal = self._spanning(normal)
        return grown._replace(core=grown.core.times(-shrinkage * normal, normal))

    def with_room(self, rows: int) -> "Subspace":
        """For so many dilations. Where there was none, this is a new B."""
        rank, size = self.basis.shape
        if rank == size:
            return self
        return numerics.when(self.used + rows > rank, Subspace._compressed, self)

    def _compressed(self) -> "Subspace":
        """Keep the directions of most curvature. What was learnt of the others is forgotten."""
        kept = int(KEPT_SHARE * len(self.basis))
        _, singular, directions = jnp.linalg.svd(self.core.inverse)
        keeps = jnp.arange(len(self.basis)) < kept
        return self._replace(
            basis=jnp.where(keeps[:, None], directions, 0) @ self.basis,
            core=Dense.of(jnp.where(keeps, 1 / singular, 1)),
            used=jnp.full_like(self.used, kept),
        )

    def face(self, active: Array) -> Face:
        """B^-1 leaves a step of the free variables as it is, but for its part in Q's span."""
        order, rank = jnp.argsort(active), len(self.basis)
        counted = (jnp.arange(rank) < jnp.sum(~active))[:, None]

        def spans() -> tuple[Array, Array]:
            # With the free variables first, the columns that count lie among them.
            moved = jnp.linalg.qr(jnp.where(active[None], 0, self.basis).T[order])[0]
            moved = jnp.where(counted, moved[jnp.argsort(order)].T, 0)
            images = jnp.linalg.qr(self._within(self.core.offset, moved).T)[0]
            return moved, jnp.where(counted, images.T, 0)

        moved, images = jax.lax.cond(self.used > 0, spans, lambda: (self.basis, self.basis))

        def along(rows: Array) -> Array:
            free = jnp.where(_as_rows(active, rows), 0, rows)
            return jax.lax.cond(
                self.used > 0,
                lambda: free - jnp.inner(rows, moved) @ moved + jnp.inner(rows, images) @ images,
                lambda: free,
            )

        def across(slope: Array) -> Array:
            return jnp.where(active, self.subgradient(slope - along(slope)), 0)

        def reaching(displacement: Array) -> Array:
            offset = self.offset(jnp.where(active, displacement, 0))
            return offset - along(offset)

        return Face(along, across, reaching)


def _as_rows(vector: Array, rows: Array) -> Array:
    return vector[(None,) * (rows.ndim - 1)]


Metric = Diagonal | Dense | Subspace
