"""Look for a way down off a ridge, by gradients alone.

A solve that is as low as values can show may still sit on a kink that the solution has just left.
The pieces' gradients then cancel only with a negative weight, whichever pieces are chosen. So the
simplex method walks towards 0 through their convex hull, and probes for each piece that it needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.derivative.probing.pieces import Landscape, Pieces

MOST_PIVOTS = 200  # each costs a probe and O(n^2). A walk that is cut short has shown nothing


class _Walk(NamedTuple):
    """Through a simplex of gradients, in which `slopes @ g + weights` are the coordinates of g."""

    slopes: Array
    weights: Array
    place: Array  # the coordinates of how far it has come, none negative
    pivots: Array
    slope: Array  # of the loss along the latest probe, in multiples of its error


def leads_down(landscape: Landscape, point: Array, pieces: Pieces, radius: Array) -> Array:
    level = point - landscape.units * (pieces.levels @ pieces.duals)
    slots = jnp.arange(point.size + 1)

    def pivot(walk: _Walk) -> _Walk:
        slopes, weights, place = walk[:3]
        shares = jnp.where(weights < 0, numerics.ratio(place, place - weights), jnp.inf)
        face = jnp.argmin(shares)
        way = -numerics.ratio(slopes[face], numerics.norm(slopes[face]))
        probe = landscape.probe(level, radius * point.size**0.5 * way)
        entering = slopes @ probe.gradient + weights
        # A piece that rises that way lies beyond the face, and replaces the one opposite it.
        change = numerics.ratio((slots == face) - entering, -entering[face])
        return _Walk(
            slopes - jnp.outer(change, slopes[face]),
            weights - change * weights[face],
            jnp.maximum(place + shares[face] * (weights - place), 0) * (slots != face),
            walk.pivots + 1,
            probe.gradient @ way / probe.noise(entering),
        )

    def goes_on(walk: _Walk) -> Array:
        return jnp.any(walk.weights < 0) & (walk.slope > 0) & (walk.pivots < MOST_PIVOTS)

    slopes = jnp.concatenate([-jnp.sum(pieces.duals, axis=0, keepdims=True), pieces.duals])
    middle = numerics.ratio((slots <= pieces.rank).astype(point.dtype), pieces.rank + 1.0)
    first = _Walk(slopes, pieces.weights, middle, jnp.zeros((), jnp.int32), jnp.ones_like(radius))
    return jax.lax.while_loop(goes_on, pivot, first).slope < -1
