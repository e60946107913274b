"""Factor a matrix of a known pattern, and solve with it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.multipliers.linear.matrices import added, taken
from jax_rpb.multipliers.linear.sparse.parallel import Parallel
from jax_rpb.multipliers.linear.sparse.serial import Serial
from jax_rpb.multipliers.linear.sparse.symbolic import Symbolic


class Factor(NamedTuple):
    lower: Array  # the entries of L below its diagonal
    pivots: Array

    def has_inertia_of(self, signs: Array) -> Array:
        """Whether as many of its eigenvalues are positive, and as many negative."""
        is_regular = jnp.all(jnp.isfinite(self.pivots) & (self.pivots != 0))
        return is_regular & (jnp.sum(jnp.sign(self.pivots)) == jnp.sum(signs))


class Elimination(NamedTuple):
    """All that depends on the pattern alone, as arrays of indices."""

    order: Array
    ranks: Array  # its inverse
    places: Array  # of the matrix's entries among those of L
    diagonal: Array  # the same
    below: Array  # the other entries of L, and their
    rows: Array
    columns: Array
    plan: Serial | Parallel

    @classmethod
    def of(cls, symbolic: Symbolic, rows: np.ndarray, columns: np.ndarray) -> "Elimination":
        """For a matrix that is given by these entries. Those that mirror each other are summed."""
        ranks = np.argsort(symbolic.order)
        pair = ranks[rows], ranks[columns]
        places = symbolic.places(np.maximum(*pair), np.minimum(*pair))
        is_below = symbolic.rows != symbolic.columns
        entries = np.flatnonzero(~is_below), np.flatnonzero(is_below)
        coordinates = symbolic.rows[is_below], symbolic.columns[is_below]
        plan = (Parallel if symbolic.is_parallel else Serial).of(symbolic)
        found = cls._make((symbolic.order, ranks, places, *entries, *coordinates, plan))
        return jax.tree.map(lambda indices: indices.astype(np.int32), found)

    def assembled(self, values: Array) -> Array:
        zeros = jnp.zeros(len(self.diagonal) + len(self.below), values.dtype)
        return added(zeros, self.places, values)

    def factored(self, assembled: Array, diagonal: Array, signs: Array) -> Factor:
        """With that added to its diagonal. `signs` are those that the pivots should have."""
        given = added(assembled, self.diagonal, taken(diagonal, self.order))
        scaled = self.plan.factored(given, taken(signs, self.order))
        pivots = taken(scaled, self.diagonal)
        return Factor(taken(scaled, self.below) / taken(pivots, self.columns), pivots)

    def no_factor(self, dtype: np.dtype) -> Factor:
        return Factor(jnp.zeros(len(self.below), dtype), jnp.zeros(len(self.order), dtype))

    def solve(self, factor: Factor, target: Array) -> Array:
        found = self.plan.solved(self.rows, self.columns, *factor, taken(target, self.order))
        return taken(found, self.ranks)
