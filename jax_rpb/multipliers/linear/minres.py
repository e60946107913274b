"""The matrix-free back end: the minimal residual method of Paige and Saunders, which JAX lacks.

It takes any symmetric system, also one that is indefinite, or singular but consistent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.symmetric import Linear

MOST_REFINEMENTS = 3
ACCEPTED_RESIDUAL = 1000.0  # times the share that is aimed at, when it is computed afresh
RESIDUAL_SLACK = 300.0  # times the share, that the true residual may be without another pass


class _Lanczos(NamedTuple):
    """The latest two of each sequence, the older first."""

    solution: Array
    residual: Array  # its norm, in the preconditioner's metric, up to the sign
    basis: tuple[Array, Array]
    image: Array  # of the newer, by the preconditioner
    coupling: Array  # between the two
    directions: tuple[Array, Array]
    cosines: tuple[Array, Array]
    sines: tuple[Array, Array]
    gram: Array  # of the directions and the solution, in the metric that makes `basis` orthonormal
    largest: Array  # column of the system in that basis, so far
    products: Array


def _normalised(vector: Array, precondition: Linear) -> tuple[Array, Array, Array]:
    image = precondition(vector)
    length = jnp.sqrt(jnp.maximum(vector @ image, 0))
    inverse = numerics.ratio(1, length)
    return inverse * vector, inverse * image, length


def minres(
    apply: Linear, precondition: Linear, target: Array, share: Array | float, most: Array | int
) -> tuple[Array, Array]:
    """Until the residual is that `share` of what it was. Also gives the number of products."""

    def step(now: _Lanczos) -> _Lanczos:
        product = apply(now.image)
        diagonal = now.image @ product
        product -= diagonal * now.basis[1] + now.coupling * now.basis[0]
        vector, image, coupling = _normalised(product, precondition)
        # The last two rotations, on the new column of the tridiagonal matrix.
        far, rest = now.sines[0] * now.coupling, now.cosines[0] * now.coupling
        near = now.cosines[1] * rest + now.sines[1] * diagonal
        rest = now.cosines[1] * diagonal - now.sines[1] * rest
        inverse = numerics.ratio(1, jnp.sqrt(rest**2 + coupling**2))
        direction = inverse * (now.image - near * now.directions[1] - far * now.directions[0])
        length = inverse * rest * now.residual
        new = inverse * jnp.stack([-far, -near, 0 * far, 0 * far + 1])
        rows = jnp.eye(4, dtype=new.dtype)
        mixing = jnp.stack([rows[1], new, rows[2] + length * new])
        return _Lanczos(
            solution=now.solution + length * direction,
            residual=-inverse * coupling * now.residual,
            basis=(now.basis[1], vector),
            image=image,
            coupling=coupling,
            directions=(now.directions[1], direction),
            cosines=(now.cosines[1], inverse * rest),
            sines=(now.sines[1], inverse * coupling),
            gram=mixing[:, :3] @ now.gram @ mixing[:, :3].T + jnp.outer(mixing[:, 3], mixing[:, 3]),
            largest=jnp.maximum(now.largest, jnp.sqrt(diagonal**2 + coupling**2)),
            products=now.products + 1,
        )

    def goes_on(now: _Lanczos) -> Array:
        # Past the rounding in a product with the solution, a singular system would diverge.
        rounding = numerics.eps(target) * now.largest * jnp.sqrt(jnp.abs(now.gram[2, 2]))
        return (jnp.abs(now.residual) > jnp.maximum(share, rounding)) & (now.products < most)

    largest = jnp.max(jnp.abs(target))
    vector, image, length = _normalised(numerics.ratio(target, largest), precondition)
    zeros, zero = jnp.zeros_like(target), jnp.zeros_like(length)
    pairs = (zeros, zeros), (zero + 1, zero + 1), (zero, zero)
    counts = jnp.zeros((3, 3), zero.dtype), zero, jnp.zeros((), jnp.int32)
    first = _Lanczos(zeros, zero + 1, (zeros, vector), image, zero, *pairs, *counts)
    last = jax.lax.while_loop(goes_on, step, first)
    return last.solution * length * largest, last.products


def _refined(
    apply: Linear, precondition: Linear, target: Array, share: float, most: int
) -> tuple[Array, Array]:
    """`minres`, again on what rounding has left. Also gives the share of it that stays."""

    def size(vector: Array) -> Array:
        return jnp.sqrt(jnp.abs(vector @ precondition(vector)))

    def again(last: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, left, products, passes = last
        change, count = minres(
            apply, precondition, residual, jnp.where(passes == 0, share, 0.1), products
        )
        new_residual = target - apply(solution + change)
        new = solution + change, new_residual, numerics.ratio(size(new_residual), whole)
        is_better = new[2] < left
        kept = numerics.select(is_better, new, (solution, residual, left))
        return *kept, count, jnp.where(is_better, passes + 1, MOST_REFINEMENTS)

    whole, count = size(target), jnp.zeros((), jnp.int32)
    first: tuple[Array, ...] = jnp.zeros_like(target), target, jnp.sign(whole), count + most, count
    last = jax.lax.while_loop(
        lambda last: (last[2] > RESIDUAL_SLACK * share) & (last[4] < MOST_REFINEMENTS), again, first
    )
    return last[0], last[2]


class Minres(NamedTuple):
    """A `Backend`. It aims at that `share` of the residual, within the `most` products."""

    product: Linear
    precondition: Linear  # positive semidefinite
    share: float
    most: int

    def solve(self, target: Array, project: Linear) -> tuple[Array, Array]:
        largest = jnp.max(jnp.abs(target))
        found, left = _refined(
            lambda vector: project(self.product(vector)),
            lambda vector: project(self.precondition(vector)),
            numerics.ratio(target, largest),
            self.share,
            self.most,
        )
        return largest * found, (left <= ACCEPTED_RESIDUAL * self.share) & jnp.isfinite(largest)
