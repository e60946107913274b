"""The last step of a solve within bounds.

A method stops once the rest is not worth pursuing, which may be just short of a bound. So a
success waits for one more evaluation, right on such bounds, and moves there unless that is worse.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Context, Iterate
from jax_rpb.solution import is_success
from jax_rpb.solve.step.state import State

SNAP_DISTANCE, SNAP_RISE = 30.0, 4.0  # times the accuracy: of a variable's size, and of the loss's
DECREASE_SHARE = 1e-3  # of the decrease so far, which stands in for the size of a loss near 0


def _on_bounds(now: Iterate, point: Array, context: Context) -> Array:
    assert context.box is not None
    lower, upper = context.box
    nearest = jnp.where(point - lower <= upper - point, lower, upper)
    sizes = jnp.minimum(now.sizes_at(point), upper - lower)
    return jnp.where(
        jnp.abs(nearest - point) <= SNAP_DISTANCE * context.accuracy * sizes, nearest, point
    )


def proposed(after: Iterate, context: Context) -> tuple[Iterate, Array]:
    """With the point to try, and whether the status should wait for it."""
    point = _on_bounds(after, after.best, context)
    waits = is_success(after.status) & jnp.any(point != after.best)
    return after._replace(trial=jnp.where(waits, point, after.trial)), waits


def snapped(now: Iterate, state: State, value: Array, context: Context) -> Iterate:
    """Take in the value at that point. A caller may have answered at another."""
    allowed = (
        SNAP_RISE * context.accuracy * (jnp.abs(now.best_value) + DECREASE_SHARE * state._decrease)
    )
    moves = jnp.all(now.trial == _on_bounds(now, now.best, context))
    moves &= jnp.isfinite(value) & (value <= now.best_value + allowed)
    now = numerics.select(moves, state._settings.method._with_best(now, now.trial, value), now)
    return now._replace(status=state._pending, serious=moves)
