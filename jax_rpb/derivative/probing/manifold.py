"""Find the active manifold on which a solution lies, and check it with Newton's method.

On the right pieces, a Newton step makes them equal and cancels their gradients, and probing again
from there finds the same. Too small a radius misses a kink, which the step then crosses. Too large
a one takes in an inactive kink, and the step raises the loss or leaves the pieces unequal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.derivative.probing.batches import map_rows
from jax_rpb.derivative.probing.descent import has_descent_direction
from jax_rpb.derivative.probing.pieces import (
    Pieces,
    ScaledLoss,
    find_pieces,
    gradient_noise,
    no_pieces,
)

# Radii to try, as powers of RADIUS_RATIO times the first. The first that passes is taken.
RADIUS_RATIO = 4.0
RADIUS_POWERS = (0, -1, 1, 2, -2, 3, 4, 5, 6, 7, -3, -4)
# The first, by the dtype's size in bytes: in stopping thresholds, and as a share of x, whichever is
# larger. It is far enough out to clear the error in x, and seldom reaches the next kink.
FIRST_RADIUS = {4: (40.0, 2e-5), 8: (250.0, 1e-9)}
ROUNDS = 4  # of probing at one radius: a step leaves a curved manifold, and the next returns
GAP_LEFT = 4.0  # stopping thresholds that are left to gain, or lost, at a point that passes
LARGEST_RISE = 30.0  # radii by which a step may raise the loss before the radius is given up
# Where the pieces' Hessians differ, their sum can be all rounding, as at the tip of a cone. Two
# rounds of independent probes must then agree on it to this share, by the dtype's size.
AGREEMENT = {4: 0.02, 8: 3e-4}
# Close to such a tip, rounding also makes real curvature look flat. A flat direction is trusted
# only at this many times the first radius.
FLATNESS_RADIUS = 10.0
EQUAL_HESSIAN_POWER = 0.4  # Hessians are equal if they differ by less than eps to this power
ZERO_CURVATURE = 8.0  # units of rounding below which a curvature counts as none


class Manifold(NamedTuple):
    point: Array
    pieces: Pieces
    inverse_hessian: Array  # (n, n) the pseudo-inverse, on U, of the weighted pieces' Hessian
    flat: Array  # (n, n) orthonormal columns, or zeros: where the solution is not unique
    holds: Array


class _Attempt(NamedTuple):
    last: Manifold
    point: Array  # to probe around next
    rise: Array  # of the loss there, above the solve's
    attempt: Array  # which radius
    rounds: Array  # so far at that radius


def _hessian(scaled: ScaledLoss, point: Array, pieces: Pieces) -> tuple[Array, Array]:
    """The weighted pieces' Hessian, and whether all their Hessians agree along U, as most do.

    It is computed once for each group of pieces that agree.
    """
    n, places = point.size, point[None] + pieces.offsets
    direction = pieces.smooth @ signs(0, point)
    used = (jnp.arange(n + 1) <= pieces.rank) & (pieces.rank < n)
    products = map_rows(lambda place: scaled.hvp(place, direction), places, jnp.sum(used))
    products, weights = products @ pieces.smooth, pieces.weights

    def like(first: Array | int) -> Array:
        tolerance = numerics.eps(point) ** EQUAL_HESSIAN_POWER * jnp.linalg.norm(products[first])
        return ~(jnp.linalg.norm(products - products[first][None], axis=1) > tolerance)

    def add_group(state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, left = state
        first = jnp.argmax(left)
        alike = left & like(first)
        one = map_rows(
            lambda axis: scaled.hvp(places[first], axis), jnp.eye(n, dtype=point.dtype), n
        )
        return total + jnp.sum(jnp.where(alike, weights, 0)) * one, left & ~alike

    start = (jnp.zeros_like(pieces.smooth), used)
    total = jax.lax.while_loop(lambda state: jnp.any(state[1]), add_group, start)[0]
    return total, jnp.all(like(0) | ~used)


def _invert_on_smooth(hessian: Array, smooth: Array) -> tuple[Array, Array]:
    """`(inverse_hessian, flat)`."""
    # At the tip of a cone the Hessian is huge along V, and only what reaches U is noise.
    rounding = jnp.abs(smooth) @ jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    size = jnp.maximum(rounding @ rounding, numerics.tiny(rounding) ** 0.5)
    # V gets a curvature of its own, so that the flat directions found lie in U.
    kinked = jnp.eye(len(smooth), dtype=smooth.dtype) - smooth
    curvatures, axes = jnp.linalg.eigh(smooth @ (hessian / size) @ smooth + kinked)
    is_flat = jnp.abs(curvatures) <= ZERO_CURVATURE * numerics.eps(rounding)
    inverses = jnp.where(is_flat, 0, 1 / jnp.where(is_flat, 1, curvatures)) / size
    within = smooth @ axes
    return (within * inverses[None]) @ within.T, axes * is_flat[None]


def find_manifold(scaled: ScaledLoss, x: Array, threshold: Array) -> Manifold:
    """`threshold` is the decrease that the solve no longer pursued."""
    n, value = x.size, scaled.loss(x)
    thresholds, share = FIRST_RADIUS[x.dtype.itemsize]
    first_radius = jnp.maximum(thresholds * threshold, share * jnp.max(jnp.abs(x) / scaled.units))
    radii = first_radius * jnp.asarray([RADIUS_RATIO**power for power in RADIUS_POWERS], x.dtype)

    def one_round(state: _Attempt) -> _Attempt:
        last, point, rise, attempt, rounds = state
        pieces = find_pieces(scaled, point, radii[attempt], attempt * ROUNDS + rounds)
        hessian, alike = _hessian(scaled, point, pieces)
        inverse_hessian, flat = _invert_on_smooth(hessian, pieces.smooth)
        # Projected first: the gradient is large along V, where the inverse is only nearly 0.
        u_gradient = pieces.smooth @ pieces.gradient
        u_step = inverse_hessian @ u_gradient
        next_point = scaled.representable(
            point - scaled.units * (pieces.differences @ pieces.duals + u_step)
        )
        next_rise = scaled.loss(next_point) - value

        is_stationary = jnp.linalg.norm(pieces.gradient @ flat) <= gradient_noise(
            pieces.weights[1:]
        )
        left = jnp.maximum(jnp.abs(u_step @ u_gradient), rise)
        left = jnp.maximum(left, jnp.max(jnp.abs(pieces.differences)) / jnp.sqrt(1.0 + pieces.rank))
        repeats = (rounds > 0) & (pieces.rank == last.pieces.rank) & (pieces.rank >= 0)
        change = jnp.max(jnp.abs(inverse_hessian - last.inverse_hessian))
        agrees = change <= AGREEMENT[x.dtype.itemsize] * jnp.max(jnp.abs(inverse_hessian))
        is_trusted = jnp.all(flat == 0) | (radii[attempt] > FLATNESS_RADIUS * first_radius)
        holds = (
            repeats
            & (alike | (agrees & is_trusted))
            & is_stationary
            & (left <= GAP_LEFT * threshold)
        )
        goes_on = (
            is_stationary & (next_rise <= LARGEST_RISE * radii[attempt]) & (rounds + 1 < ROUNDS)
        )
        return _Attempt(
            Manifold(point, pieces, inverse_hessian, flat, holds),
            jnp.where(goes_on, next_point, x),
            next_rise,
            attempt + ~goes_on,
            jnp.where(goes_on, rounds + 1, 0),
        )

    square, zero = jnp.zeros((n, n), x.dtype), jnp.zeros((), jnp.int32)
    nothing = Manifold(x, no_pieces(x), square, square, jnp.zeros((), bool))
    manifold = jax.lax.while_loop(
        lambda state: ~state.last.holds & (state.attempt < len(RADIUS_POWERS)),
        one_round,
        _Attempt(nothing, x, value, zero, zero),
    ).last
    radius = numerics.norm(manifold.pieces.offsets[0] / scaled.units) / n**0.5
    return manifold._replace(
        holds=manifold.holds
        & ~has_descent_direction(scaled, manifold.point, manifold.pieces, radius)
    )
