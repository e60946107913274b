"""An approximate inverse of the augmented Lagrangian's Hessian H in the free variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.multipliers.linear import dense
from jax_rpb.multipliers.linear.shifting import FIRST_SHIFT, ROUNDING_SHIFT, Shifting
from jax_rpb.multipliers.linear.symmetric import Linear
from jax_rpb.multipliers.semismooth.saddle import Scales

COLUMNS_AT_ONCE = 128
SECOND_SHIFT = 40.0  # in roundings of the diagonal, if the least was too little
STALE = 0.01  # the relative change in a product with H that calls for a new factor
SAME_UNIT = 30.0  # slopes within this ratio of the typical one show no unit of their own
SMALL_PIVOT = 1e3  # shifts: a pivot this small may belong to a flat direction
FLAT_POWER = 1.5  # of eps. Along one direction, a curvature is known far better than in a matrix


class Inverse(NamedTuple):
    """Of `H + shift * diagonal`. With no `root`, of the diagonal alone."""

    diagonal: Array
    shift: Array
    root: Array | None  # the inverse of a Cholesky factor, with the diagonal scaled to 1
    test_product: Array  # H times a test vector, by which to tell that H has changed

    def apply(self, vector: Array) -> Array:
        if self.root is None:
            return vector / self.diagonal
        scale = jax.lax.rsqrt(self.diagonal)
        return scale * ((self.root @ (scale * vector)) @ self.root)


def none_yet(like: Array, has_room: bool) -> Inverse:
    root = jnp.zeros((like.size, like.size), like.dtype) if has_room else None
    return Inverse(jnp.ones_like(like), jnp.zeros((), like.dtype), root, jnp.zeros_like(like))


def _columns(product: Linear, columns: Array) -> Array:
    """In batches of one size, since a shorter last one would be compiled apart."""
    size = len(columns)
    batches = -(-size // COLUMNS_AT_ONCE)
    padded = jnp.pad(columns, ((0, -size % batches), (0, 0)))
    found = jax.lax.map(jax.vmap(product), padded.reshape(batches, -1, size))
    return found.reshape(-1, size)[:size]


def _matrix(product: Linear, scales: Scales, free: Array) -> tuple[Array, Array]:
    """The Hessian, and a positive diagonal to scale it by. That is 1 for a variable on a bound."""
    matrix = _columns(product, jnp.eye(free.size, dtype=scales.slopes.dtype))
    matrix = (matrix + matrix.T) / 2 + jnp.diag(jnp.where(free, 0, 1).astype(matrix.dtype))
    diagonal, usual = jnp.abs(jnp.diag(matrix)), numerics.ratio(scales.slopes, scales.variables)
    return matrix, jnp.where(diagonal > 0, diagonal, jnp.where(usual > 0, usual, 1))


def _factored(product: Linear, scales: Scales, free: Array, test_product: Array) -> Inverse:
    matrix, diagonal = _matrix(product, scales, free)
    scale, eps, zero = jax.lax.rsqrt(diagonal), numerics.eps(matrix), jnp.zeros((), matrix.dtype)
    matrix, unit = scale[:, None] * matrix * scale, SECOND_SHIFT * eps / FIRST_SHIFT
    # The least shift is not left to the diagonal's own rounding, since an entry may be 0.
    least = ROUNDING_SHIFT * eps
    factor = dense.factored(
        matrix, Shifting(least * (jnp.diag(matrix) == 0), zero + unit, zero, zero)
    )
    identity = jnp.eye(free.size, dtype=matrix.dtype)
    root = jax.lax.linalg.triangular_solve(factor.upper.T, identity, left_side=True, lower=True)
    return Inverse(diagonal, least + unit * factor.shift, root, test_product)


def _units(scales: Scales) -> Array:
    """A noisy guess at each variable's would spoil a Hessian whose variables are all alike."""
    known = scales.slopes > 0
    logs = jnp.log(jnp.where(known, scales.slopes, 1))
    typical = numerics.ratio(jnp.sum(logs), jnp.sum(known, dtype=logs.dtype))
    ratios = jnp.exp(jnp.where(known, typical - logs, 0))
    return jnp.where((ratios > SAME_UNIT) | (ratios < 1 / SAME_UNIT), ratios, 1)


def renewed(old: Inverse, product: Linear, scales: Scales, free: Array) -> Inverse:
    """`product` is zero in the rows and columns of the variables that are not `free`."""
    units = _units(scales) if old.root is None else scales.variables
    test_vector = units * signs(0, units)
    test_product = product(test_vector)
    if old.root is None:
        # The second stands in where no kink is active and the loss has no curvature.
        least = numerics.ratio(scales.slopes @ units, jnp.max(scales.variables / units))
        usual = jnp.maximum(jnp.abs(test_product @ test_vector), least)
        level = jnp.where(usual > 0, usual, 1) / units.size
        return Inverse(
            level / units**2,
            jnp.full_like(level, ROUNDING_SHIFT * numerics.eps(test_product)),
            None,
            test_product,
        )
    allowed = STALE * (jnp.abs(old.test_product) + old.diagonal * jnp.abs(test_vector))
    is_stale = (old.shift == 0) | jnp.any(jnp.abs(test_product - old.test_product) > allowed)
    return numerics.when(is_stale, lambda _: _factored(product, scales, free, test_product), old)


def flat_directions(inverse: Inverse, product: Linear, scales: Scales, free: Array) -> Array:
    """Orthonormal columns, or zeros, along which the solution is not unique."""
    assert inverse.root is not None

    def are_flat(axes: Array) -> Array:
        images = _columns(product, axes.T) + jnp.where(free, 0, axes.T)
        return jnp.abs(jnp.sum(axes.T * images, 1)) <= numerics.eps(axes) ** FLAT_POWER

    def find(zeros: Array) -> Array:
        matrix, diagonal = _matrix(product, scales, free)
        # What did not read the operand, XLA would lift out of `when` and always run.
        return dense.flat_directions(matrix + zeros, jax.lax.rsqrt(diagonal), are_flat)

    may_be = jnp.max(jnp.sum(inverse.root**2, axis=1)) * SMALL_PIVOT * inverse.shift > 1
    return numerics.when(may_be, find, jnp.zeros_like(inverse.root))
