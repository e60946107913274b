"""The dense back end: Cholesky's factorisation, with the least shift that makes it exist."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.shifting import ROUNDING_SHIFT, Shifting


class Factor(NamedTuple):
    upper: Array  # LAPACK's lower factor, read by rows
    shift: Array

    def solve(self, target: Array) -> Array:
        return jax.scipy.linalg.cho_solve((self.upper.T, True), target)


def factored(matrix: Array, shifting: Shifting) -> Factor:
    own = jnp.diagonal(matrix) + shifting.diagonal
    own += ROUNDING_SHIFT * numerics.eps(own) * jnp.abs(own)

    def attempt(shift: Array) -> Array:
        shifted = jnp.where(jnp.eye(len(own), dtype=bool), own + shift * shifting.metric, matrix)
        return jax.lax.linalg.cholesky(shifted.T, symmetrize_input=False).T

    return Factor(*shifting.searched(attempt, lambda u: u[-1, -1] > 0, jnp.zeros_like(matrix)))


def flat_directions(matrix: Array, scale: Array, are_flat: Callable[[Array], Array]) -> Array:
    """Orthonormal columns, or zeros, that span the null space. `scale` balances the matrix.

    Rounding hides a small eigenvalue, so `are_flat` judges each column of eigenvectors afresh.
    """
    axes = scale[:, None] * jnp.linalg.eigh(scale[:, None] * matrix * scale)[1]
    is_flat = are_flat(axes)
    order = jnp.argsort(~is_flat)  # first, so that the factorisation spans them alone
    return jnp.linalg.qr((axes / jnp.max(jnp.abs(axes), 0))[:, order])[0] * is_flat[order]
