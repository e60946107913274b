"""Look for a descent direction that leaves the active manifold, by gradients alone.

A solve that is as low as values can show may still sit on a kink that the solution has just left.
The pieces' gradients then cancel only with a negative weight, whichever pieces are chosen. So the
simplex method moves towards 0 through their convex hull, and probes for each piece that it needs.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.derivative.probing.pieces import Pieces, ScaledLoss

MOST_PIVOTS = 200  # each costs a probe and O(n^2). A search that is cut short has shown nothing


class _Tableau(NamedTuple):
    """A simplex of gradients, in which g has the barycentric coordinates `slopes @ g + weights`."""

    slopes: Array
    weights: Array
    place: Array  # those of the point that has been reached, none negative
    pivots: Array
    slope: Array  # of the loss along the latest probe, in multiples of its error


def has_descent_direction(scaled: ScaledLoss, point: Array, pieces: Pieces, radius: Array) -> Array:
    on_manifold = point - scaled.units * (pieces.differences @ pieces.duals)
    slots = jnp.arange(point.size + 1)

    def pivot(tableau: _Tableau) -> _Tableau:
        slopes, weights, place = tableau[:3]
        shares = jnp.where(weights < 0, numerics.ratio(place, place - weights), jnp.inf)
        face = jnp.argmin(shares)
        direction = -numerics.ratio(slopes[face], numerics.norm(slopes[face]))
        probe = scaled.probe(on_manifold, radius * point.size**0.5 * direction)
        entering = slopes @ probe.gradient + weights
        # A piece that rises there lies beyond the face, and replaces the one opposite it.
        change = numerics.ratio((slots == face) - entering, -entering[face])
        return _Tableau(
            slopes - jnp.outer(change, slopes[face]),
            weights - change * weights[face],
            jnp.maximum(place + shares[face] * (weights - place), 0) * (slots != face),
            tableau.pivots + 1,
            probe.gradient @ direction / probe.noise(entering),
        )

    def goes_on(tableau: _Tableau) -> Array:
        return jnp.any(tableau.weights < 0) & (tableau.slope > 0) & (tableau.pivots < MOST_PIVOTS)

    slopes = jnp.concatenate([-jnp.sum(pieces.duals, axis=0, keepdims=True), pieces.duals])
    middle = numerics.ratio((slots <= pieces.rank).astype(point.dtype), pieces.rank + 1.0)
    first = _Tableau(
        slopes, pieces.weights, middle, jnp.zeros((), jnp.int32), jnp.ones_like(radius)
    )
    return jax.lax.while_loop(goes_on, pivot, first).slope < -1
