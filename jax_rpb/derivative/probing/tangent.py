"""How a solution moves with the parameters: the pieces stay equal, and their gradients cancel."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.derivative.changes import Changes, Tangents
from jax_rpb.derivative.ending import End
from jax_rpb.derivative.probing.batches import map_rows
from jax_rpb.derivative.probing.manifold import Manifold, find_manifold
from jax_rpb.derivative.probing.pieces import ScaledLoss
from jax_rpb.derivative.refusals import Validity
from jax_rpb.program.oracle import Oracle

Loss = Callable[[Array, list[Array]], tuple[Array, Array]]  # gives the value and the gradient

MOST_VARIABLES = 2000  # the work is O(n^3), in matrices of n by n
OTHER_PIECE = 0.25  # share of a jump by which a gradient may differ when it is evaluated again


def _least_norm_projector(flat: Array, units: Array) -> Array:
    """The projector that drops the flat directions, in the caller's own units."""
    identity = jnp.eye(units.size, dtype=units.dtype)

    def projector() -> Array:
        # Used columns go first, so that the factorisation spans them before the zeros.
        used = jnp.any(flat != 0, axis=0)
        order = jnp.argsort(~used)
        basis = jnp.linalg.qr((units / jnp.max(units))[:, None] * flat[:, order])[0]
        return identity - (basis * used[order][None]) @ basis.T

    return jax.lax.cond(jnp.any(flat != 0), projector, lambda: identity)


def _on_manifold(
    loss: Loss,
    manifold: Manifold,
    units: Array,
    parameters: list[Array],
    changes: list[Array],
    in_lockstep: bool,
) -> tuple[Array, Array, Array]:
    """The tangents of the solution and of its value, and whether the pieces were found again.

    Devices that run `in_lockstep` skip no work, since reverse mode sums v_dot them.
    """
    point, pieces = manifold.point, manifold.pieces
    weights, count, least = pieces.weights, pieces.rank + 1, in_lockstep * len(pieces.offsets)

    def values(parameters: list[Array]) -> tuple[Array, Array]:
        def extrapolated(offset: Array) -> Array:
            value, gradient = loss(point + offset, parameters)
            return jnp.append(gradient, value - gradient @ offset)

        both = map_rows(extrapolated, pieces.offsets, jnp.maximum(count, least))
        return both[:, -1], both[:, :-1]

    def gradient(point: Array, parameters: list[Array]) -> Array:
        # At a vertex nothing is smooth, and the gradients are not needed.
        needed = jnp.maximum(jnp.where(pieces.rank < point.size, count, 0), least)
        each = map_rows(lambda s: loss(point + s, parameters)[1], pieces.offsets, needed)
        return units * (weights @ each)

    _, value_dots, seen = jax.jvp(values, (parameters,), (changes,), has_aux=True)
    used = (jnp.arange(len(seen)) < count)[:, None]
    drift = jnp.where(used, (seen - pieces.seen) * units[None], 0) @ pieces.duals.T
    v_dot = -units * ((value_dots[1:] - value_dots[0]) @ pieces.duals)
    gradient_dot = jax.jvp(gradient, (point, parameters), (v_dot, changes))[1]
    u_dot = -units * (manifold.inverse_hessian @ gradient_dot)
    shortest = _least_norm_projector(manifold.flat, units) @ (v_dot + u_dot)
    return shortest, weights @ value_dots, jnp.max(jnp.abs(drift)) < OTHER_PIECE


def tangents(oracle: Oracle, end: End, is_sound: Array, changes: Changes) -> Tangents:
    def loss(x: Array, moved: list[Array]) -> tuple[Array, Array]:
        value, gradient, _ = oracle.answer(x, changes.with_moved(moved))
        return value.astype(x.dtype), gradient

    moved = changes.moved
    scaled = ScaledLoss(lambda x: loss(x, moved), end.units, oracle.layout.representable)
    manifold = find_manifold(scaled, end.x, end.threshold)
    x_dot, fun_dot, again = _on_manifold(
        loss, manifold, end.units, moved, changes.dots, bool(oracle.axes)
    )
    holds = is_sound & manifold.holds & again
    return Tangents(x_dot, fun_dot, (), Validity(holds, holds))
