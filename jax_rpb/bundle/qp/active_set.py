"""An exact finish for the dual, by primal active-set pivots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.qp.dual import Dual
from jax_rpb.numerics import row

# Dependent cuts make the face singular. With a ridge at rounding level the step along the
# dependence is long, and the ratio test turns it into the pivot that drops one of them.
RIDGE = 8.0
RIDGE_GROWTH = 16.0  # after a failed factorisation
PIVOTS_PER_SLOT = 3  # a guard against cycling; a warm start takes a few pivots in all
REFINEMENTS = 2  # re-solves of a face that is already right, before the rest counts as rounding


class _Pivoting(NamedTuple):
    weights: Array
    gradient: Array
    blocked: Array  # the last step stopped at the edge of its face
    ridge: Array
    refinements: Array
    pivots: Array


def _face_step(dual: Dual, face: Array, residual: Array, ridge: Array) -> Array:
    """The step to the minimum on `face`. Adding 11' leaves it alone and makes Q definite there."""
    scale = jnp.where(face, jax.lax.rsqrt(dual.lengths**2 + 1), 0)
    matrix = (dual.quadratic + 1) * scale[:, None] * scale[None, :]
    matrix = jnp.where(jnp.eye(face.size, dtype=bool), 1 + ridge, matrix)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    sides = jnp.stack([scale, scale * residual], axis=1)
    along_sum, along_residual = jax.scipy.linalg.cho_solve((factor, True), sides).T * scale[None, :]
    return along_residual - along_sum * (jnp.sum(along_residual) / jnp.sum(along_sum))


def finish(dual: Dual, start: Array, accuracy: float) -> Array:
    """Pivot from `start` until the duality gap is small enough. It may be so already."""
    slots = jnp.arange(start.size, dtype=jnp.int32)

    def unfinished(now: _Pivoting) -> Array:
        gap_is_large = jnp.max(dual.violations(now.weights, now.gradient, accuracy)) > 0
        worth_trying = (now.pivots < PIVOTS_PER_SLOT * start.size) & (now.refinements < REFINEMENTS)
        return gap_is_large & worth_trying

    def pivot(now: _Pivoting) -> _Pivoting:
        entering = numerics.argmin(-dual.violations(now.weights, now.gradient, accuracy))
        face = (now.weights > 0) | ((slots == entering) & ~now.blocked)
        step = _face_step(dual, face, now.weights @ now.gradient - now.gradient, now.ridge)
        failed = ~jnp.isfinite(jnp.sum(step))
        step = jnp.where(failed, 0, step)

        room = numerics.ratio(now.weights, -step, jnp.inf)
        length = jnp.minimum(jnp.min(room), 1)
        weights = jnp.where(room <= length, 0, jnp.maximum(now.weights + length * step, 0))
        weights = weights / jnp.sum(weights)
        no_change = (row(now.weights, entering) > 0) | (length == 0)
        return _Pivoting(
            weights=weights,
            gradient=dual.gradient(weights),
            blocked=length < 1,
            ridge=jnp.where(failed, RIDGE_GROWTH * now.ridge, now.ridge),
            refinements=jnp.where(
                now.blocked | failed, now.refinements, jnp.where(no_change, now.refinements + 1, 0)
            ),
            pivots=now.pivots + 1,
        )

    zero = jnp.zeros((), jnp.int32)
    ridge = jnp.asarray(RIDGE * numerics.eps(start), start.dtype)
    first = _Pivoting(start, dual.gradient(start), jnp.zeros((), bool), ridge, zero, zero)
    return jax.lax.while_loop(unfinished, pivot, first).weights
