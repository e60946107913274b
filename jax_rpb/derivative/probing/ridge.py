"""Find the ridge on which a solution lies, and check it with Newton's method.

On the right pieces, a Newton step levels them and cancels their gradients, and probing again from
there finds the same. Too small a radius misses a kink, which the step then crosses. Too large a
one takes in a kink that the solution is not on, and the step raises the loss or cannot level it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.derivative.probing.batches import map_rows
from jax_rpb.derivative.probing.descent import leads_down
from jax_rpb.derivative.probing.pieces import (
    Landscape,
    Pieces,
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
ROUNDS = 4  # of probing at one radius: a Newton step leaves a curved ridge, and the next returns
SETTLED = 4.0  # stopping thresholds that are left to gain, or lost, at a point that passes
ASTRAY = 30.0  # radii by which a step may raise the loss before the radius is given up
# Where the pieces bend differently, their sum can be all rounding, as at the tip of a cone. Two
# rounds of independent probes must then agree on it to this share, by the dtype's size.
AGREEMENT = {4: 0.02, 8: 3e-4}
# Close to such a tip, rounding also makes real curvature look flat. A flat direction is believed
# only at this many times the first radius.
WIDE = 10.0
ALIKE = 0.4  # two pieces bend alike if they differ by less than eps to this power
FLAT = 8.0  # units of rounding below which a curvature counts as none


class Ridge(NamedTuple):
    point: Array
    pieces: Pieces
    compliance: Array  # (n, n) the pseudo-inverse, on U, of the weighted pieces' Hessian
    flat: Array  # (n, n) orthonormal columns, or zeros: where the solution is not unique
    holds: Array


class _Trying(NamedTuple):
    last: Ridge
    point: Array  # to probe around next
    rise: Array  # of the loss there, above the solve's
    attempt: Array  # which radius
    rounds: Array  # so far at that radius


def _hessian(landscape: Landscape, point: Array, pieces: Pieces) -> tuple[Array, Array]:
    """The weighted pieces' Hessian, and whether they all bend alike along U, as they mostly do.

    Pieces that bend alike share one Hessian.
    """
    n, places = point.size, point[None] + pieces.offsets
    direction = pieces.smooth @ signs(0, point)
    used = (jnp.arange(n + 1) <= pieces.rank) & (pieces.rank < n)
    bends = map_rows(lambda place: landscape.bend(place, direction), places, jnp.sum(used))
    bends, weights = bends @ pieces.smooth, pieces.weights

    def like(first: Array | int) -> Array:
        tolerance = numerics.eps(point) ** ALIKE * jnp.linalg.norm(bends[first])
        return ~(jnp.linalg.norm(bends - bends[first][None], axis=1) > tolerance)

    def add_group(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, left = carry
        first = jnp.argmax(left)
        alike = left & like(first)
        one = map_rows(
            lambda axis: landscape.bend(places[first], axis), jnp.eye(n, dtype=point.dtype), n
        )
        return total + jnp.sum(jnp.where(alike, weights, 0)) * one, left & ~alike

    start = (jnp.zeros_like(pieces.smooth), used)
    total = jax.lax.while_loop(lambda carry: jnp.any(carry[1]), add_group, start)[0]
    return total, jnp.all(like(0) | ~used)


def _invert_on_smooth(hessian: Array, smooth: Array) -> tuple[Array, Array]:
    """`(compliance, flat)`."""
    # At the tip of a cone the Hessian is huge along V, and only what reaches U is noise.
    leak = jnp.abs(smooth) @ jnp.sqrt(jnp.abs(jnp.diag(hessian)))
    size = jnp.maximum(leak @ leak, numerics.tiny(leak) ** 0.5)
    # V gets a curvature of its own, so that the flat directions found lie in U.
    kinked = jnp.eye(len(smooth), dtype=smooth.dtype) - smooth
    curvatures, axes = jnp.linalg.eigh(smooth @ (hessian / size) @ smooth + kinked)
    is_flat = jnp.abs(curvatures) <= FLAT * numerics.eps(leak)
    inverses = jnp.where(is_flat, 0, 1 / jnp.where(is_flat, 1, curvatures)) / size
    within = smooth @ axes
    return (within * inverses[None]) @ within.T, axes * is_flat[None]


def find_ridge(landscape: Landscape, x: Array, threshold: Array) -> Ridge:
    """`threshold` is the decrease that the solve no longer pursued."""
    n, value = x.size, landscape.loss(x)
    thresholds, share = FIRST_RADIUS[x.dtype.itemsize]
    first_radius = jnp.maximum(
        thresholds * threshold, share * jnp.max(jnp.abs(x) / landscape.units)
    )
    radii = first_radius * jnp.asarray([RADIUS_RATIO**power for power in RADIUS_POWERS], x.dtype)

    def one_round(carry: _Trying) -> _Trying:
        last, point, rise, attempt, rounds = carry
        pieces = find_pieces(landscape, point, radii[attempt], attempt * ROUNDS + rounds)
        hessian, alike = _hessian(landscape, point, pieces)
        compliance, flat = _invert_on_smooth(hessian, pieces.smooth)
        # Projected first: the gradient is large along V, where the compliance is only nearly 0.
        tilt = pieces.smooth @ pieces.gradient
        slide = compliance @ tilt
        next_point = landscape.representable(
            point - landscape.units * (pieces.levels @ pieces.duals + slide)
        )
        next_rise = landscape.loss(next_point) - value

        balanced = jnp.linalg.norm(pieces.gradient @ flat) <= gradient_noise(pieces.weights[1:])
        left = jnp.maximum(jnp.abs(slide @ tilt), rise)
        left = jnp.maximum(left, jnp.max(jnp.abs(pieces.levels)) / jnp.sqrt(1.0 + pieces.rank))
        repeats = (rounds > 0) & (pieces.rank == last.pieces.rank) & (pieces.rank >= 0)
        change = jnp.max(jnp.abs(compliance - last.compliance))
        agrees = change <= AGREEMENT[x.dtype.itemsize] * jnp.max(jnp.abs(compliance))
        believed = jnp.all(flat == 0) | (radii[attempt] > WIDE * first_radius)
        holds = repeats & (alike | (agrees & believed)) & balanced & (left <= SETTLED * threshold)
        goes_on = balanced & (next_rise <= ASTRAY * radii[attempt]) & (rounds + 1 < ROUNDS)
        return _Trying(
            Ridge(point, pieces, compliance, flat, holds),
            jnp.where(goes_on, next_point, x),
            next_rise,
            attempt + ~goes_on,
            jnp.where(goes_on, rounds + 1, 0),
        )

    square, zero = jnp.zeros((n, n), x.dtype), jnp.zeros((), jnp.int32)
    nothing = Ridge(x, no_pieces(x), square, square, jnp.zeros((), bool))
    ridge = jax.lax.while_loop(
        lambda carry: ~carry.last.holds & (carry.attempt < len(RADIUS_POWERS)),
        one_round,
        _Trying(nothing, x, value, zero, zero),
    ).last
    radius = numerics.norm(ridge.pieces.offsets[0] / landscape.units) / n**0.5
    return ridge._replace(
        holds=ridge.holds & ~leads_down(landscape, ridge.point, ridge.pieces, radius)
    )
