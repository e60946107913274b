"""Cholesky's factorisation, with the least shift that makes it exist."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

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
