"""Optax's updates under bounds, where it matters that `params + updates` rounds.

From 1, no update reaches a bound of 0.1. So such an update ends just inside, and the next goes the
rest of the way. Meanwhile the state's `_asked` is where the parameters should now be.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.solution import PyTree
from jax_rpb.solve.ask_tell import step
from jax_rpb.solve.step.amendments import moved_to, unanswered
from jax_rpb.solve.step.state import State


def _goal(state: State) -> Array:
    now = state._iterate
    return jnp.where(state.done, now.best, jnp.where(state._probes > 0, state._asked, now.trial))


def _update(start: Array, goal: Array, lower: Array, upper: Array) -> Array:
    """Of one leaf. If it would round past a bound, it is one rounding nearer the inside."""
    update = goal - start
    if jnp.iscomplexobj(update):
        return update
    reached = _sum(start, update)
    inwards = jnp.where(reached < lower, jnp.inf, -jnp.inf).astype(update.dtype)
    return jnp.where((reached < lower) | (reached > upper), jnp.nextafter(update, inwards), update)


def _sum(start: Array, update: Array) -> Array:
    # XLA may otherwise keep more digits of a half-precision number than the caller will get.
    return jax.lax.optimization_barrier(start + jax.lax.optimization_barrier(update))


def _updates(state: State, point: PyTree) -> tuple[PyTree, Array, Array]:
    """The updates, where they lead, and whether they come nearer a bound that is to be reached."""
    layout, box, goal = state._settings.layout, state._settings.box, _goal(state)
    assert box is not None
    flat = layout.flatten(point)
    start, *ends = map(layout.unflatten, (flat, goal, *box))
    updates = jax.tree.map(_update, start, *ends)
    reached = layout.flatten(jax.tree.map(_sum, start, updates))
    return updates, reached, box.touches(goal) & (reached != flat)


def bounded_step(
    state: State, point: PyTree, value: Array, grad: PyTree
) -> tuple[State, PyTree, Array]:
    """The next state, the updates, and whether they will leave `point` short of a bound."""
    box, now, flat = state._settings.box, state._iterate, state._settings.layout.flatten(point)
    assert box is not None
    is_outside = jnp.any((flat < box.lower) | (flat > box.upper))
    # Parameters that a later transform has moved may never get to where they are sent.
    is_applied = jnp.all(flat == state._asked)
    # Short of its bound, a point makes a true cut, but must not become the best.
    may_be_best = now.fresh | jnp.all(value < jnp.maximum(now.value, now.best_value))
    is_short = is_applied & jnp.any(_updates(state, point)[2])
    passes = is_outside | (is_short & may_be_best)

    was_done = state.done
    state = numerics.select(passes, unanswered(state), state)
    state = numerics.when(~passes, lambda s: step(moved_to(s, point), value, grad), state)
    updates, reached, nears = _updates(state, point)
    is_short_of_bound = jnp.any(nears & (reached != _goal(state))) & (is_applied | ~was_done)
    return dataclasses.replace(state, _asked=reached), updates, is_short_of_bound
