"""The dense back end: Cholesky's factorisation, with the least shift that makes it exist."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.symmetric import Linear

ROUNDING_SHIFT = 4.0  # roundings of the diagonal
FIRST_SHIFT, LARGEST_SHIFT = 1e-8, 1e20
SHIFT_GROWTH, SHIFT_DECAY = 8.0, 4.0


class Factor(NamedTuple):
    upper: Array  # LAPACK's lower factor, read by rows
    shift: Array

    def solve(self, target: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.upper.T, True), target)


def factored(
    matrix: Array, diagonal: Array, metric: Array, least: Array, last_shift: Array
) -> Factor:
    """Of `matrix + diag(diagonal + shift * metric)`. The search starts near `last_shift`."""
    own = jnp.diagonal(matrix) + diagonal
    own += ROUNDING_SHIFT * numerics.eps(own) * jnp.abs(own)

    def attempt(last: Factor) -> Factor:
        grown = jnp.maximum(SHIFT_GROWTH * last.shift, last_shift / SHIFT_DECAY)
        shift = jnp.where(last.shift < 0, least, jnp.maximum(grown, FIRST_SHIFT))
        shifted = jnp.where(jnp.eye(len(own), dtype=bool), own + shift * metric, matrix)
        return Factor(jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False).T, shift)

    def has_failed(last: Factor) -> Array:
        return ~(last.upper[-1, -1] > 0) & (last.shift < LARGEST_SHIFT)

    return jax.lax.while_loop(
        has_failed, attempt, Factor(jnp.zeros_like(matrix), jnp.full((), -1, own.dtype))
    )


def flat_directions(matrix: Array, scale: Array, are_flat: Callable[[Array], Array]) -> Array:
    """Orthonormal columns, or zeros, that span the null space. `scale` balances the matrix.

    Rounding hides a small eigenvalue, so `are_flat` judges each column of eigenvectors afresh.
    """
    axes = scale[:, None] * jnp.linalg.eigh(scale[:, None] * matrix * scale)[1]
    is_flat = are_flat(axes)
    order = jnp.argsort(~is_flat)  # first, so that the factorisation spans them alone
    return jnp.linalg.qr((axes / jnp.max(jnp.abs(axes), 0))[:, order])[0] * is_flat[order]


class Refinement(NamedTuple):
    """A `Backend`: iterative refinement, with the factor of a regularised system."""

    # One round, from a solution and a target to the next two. The target carries what is still due.
    improved: Callable[[Array, Array], tuple[Array, Array]]
    # Of the first target, the solution, its last change and the last target.
    is_accurate: Callable[[Array, Array, Array, Array], Array]
    rounds: int

    def solve(self, target: Array, project: Linear) -> tuple[Array, Array]:
        def one_round(_: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return *self.improved(*now[:2]), now[0]

        zeros = jnp.zeros_like(target)
        found, due, before = jax.lax.fori_loop(0, self.rounds, one_round, (zeros, target, zeros))
        found, change = project(found), project(found - before)
        return found, self.is_accurate(target, found, change, due)
