"""The model's proximal point within bounds, by projected Newton steps on the dual.

The dual has the cuts' weights, and a *normal*: a multiplier for each variable, positive at an upper
bound and negative at a lower. With the variables that have one fixed on their bounds, the weights
solve a simplex dual as usual. Any weights and normal bound the decrease from above, so the stopping
test does not rely on this search having ended.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.metric import Metric
from jax_rpb.bundle.qp import solve_dual
from jax_rpb.numerics import diagonal
from jax_rpb.program.box import Box

MOST_FACES = 12  # the next step goes on from where this one was cut short
LEAST_NEWTON_SHARE = 1e-3  # of a step, at which backtracking ends
FACE_GAP = 5.0  # times the accuracy of each face's weights


class Subproblem(NamedTuple):
    """The least `max(slopes @ z - errors) + mu |z|^2 / 2`, with the step B z in `steps`."""

    slopes: Array
    errors: Array
    live: Array
    metric: Metric
    mu: Array
    steps: Box


class Dual(NamedTuple):
    weights: Array
    normal: Array
    offset: Array  # z. It is carried along, since the normal all but cancels the slopes in it


class Found(NamedTuple):
    dual: Dual
    dual_value: Array  # which no step's decrease exceeds
    step: Array
    decrease: Array  # of the subproblem's objective, by that step
    uncancelled: Array  # the weighted squares of the slopes along the face, over mu


def slack(steps: Box, normal: Array) -> Array:
    """What the normal adds to the linearisation error."""
    return jnp.abs(normal) @ jnp.where(normal == 0, 0, steps.room(jnp.zeros_like(normal), normal))


def _dual_value(problem: Subproblem, dual: Dual) -> Array:
    error = dual.weights @ problem.errors + slack(problem.steps, dual.normal)
    return error + problem.mu / 2 * (dual.offset @ dual.offset)


def _decrease(problem: Subproblem, offset: Array) -> Array:
    values = jnp.where(problem.live, problem.slopes @ offset - problem.errors, -jnp.inf)
    return -jnp.max(values) - problem.mu / 2 * (offset @ offset)


def _on_face(
    problem: Subproblem, sides: Array, warm: Array, qp: str, accuracy: float
) -> tuple[Dual, Array, Array]:
    """The best dual with these variables on their bounds, its step, and `Found.uncancelled`."""
    slopes, errors, live, metric, mu, steps = problem
    ends = jnp.where(sides > 0, steps.upper, jnp.where(sides < 0, steps.lower, 0))
    face = metric.face(sides != 0)
    free, start = face.along(slopes), face.reaching(ends)
    quadratic = free @ free.T / mu
    weights = solve_dual(quadratic, errors - slopes @ start, live, warm, qp, accuracy)
    offset = start - weights @ free / mu
    normal = -face.across(weights @ slopes + mu * start)
    step = jnp.where(sides != 0, ends, metric.displacement(offset))
    return Dual(weights, normal, offset), step, weights @ diagonal(quadratic)


def _towards(problem: Subproblem, old: Found, new: Dual, sides: Array) -> tuple[Dual, Array]:
    """As much of the way as lowers the dual's value, with no multiplier of the wrong sign."""

    def at(share: Array) -> tuple[Array, Dual, Array]:
        dual = jax.tree.map(lambda a, b: (1 - share) * a + share * b, old.dual, new)
        wrong = jnp.where(dual.normal * sides < 0, dual.normal, 0)
        offset = dual.offset + problem.metric.slope(wrong) / problem.mu
        dual = Dual(dual.weights, dual.normal - wrong, offset)
        return share, dual, _dual_value(problem, dual)

    return jax.lax.while_loop(
        lambda tried: (tried[0] > LEAST_NEWTON_SHARE) & ~(tried[2] < old.dual_value),
        lambda tried: at(tried[0] / 2),
        (jnp.full_like(old.dual_value, 2), old.dual, old.dual_value),
    )[1:]


def solve(problem: Subproblem, weights: Array, normal: Array, qp: str, accuracy: float) -> Found:
    """From the last step's `weights` and `normal`."""
    steps, metric = problem.steps, problem.metric

    def next_face(state: tuple[Found, Array, Array]) -> tuple[Found, Array, Array]:
        old, count, _ = state
        free = metric.displacement(old.dual.offset)
        sides = jnp.sign(jnp.where(old.dual.normal != 0, old.dual.normal, free - steps.clip(free)))
        new, step, uncancelled = _on_face(problem, sides, old.dual.weights, qp, accuracy)
        dual, dual_value = _towards(problem, old, new, sides)
        inside = steps.clip(step)
        decrease = _decrease(problem, new.offset + metric.offset(inside - step))
        is_exact = jnp.all((inside == step) & (new.normal * sides >= 0))
        lower, better = dual_value < old.dual_value, is_exact | (decrease > old.decrease)
        found = Found(
            *numerics.select(lower, (dual, dual_value), old[:2]),
            *numerics.select(better, (inside, decrease, uncancelled), old[2:]),
        )
        is_close = found.dual_value - found.decrease <= FACE_GAP * accuracy * found.dual_value
        return found, count + 1, lower & ~is_exact & ~is_close & (count < MOST_FACES)

    zeros, infinite = jnp.zeros_like(normal), jnp.full_like(problem.mu, jnp.inf)
    first = Found(Dual(weights, normal, zeros), infinite, zeros, -infinite, 0 * problem.mu)
    state = (first, jnp.ones((), jnp.int32), jnp.ones((), bool))
    return jax.lax.while_loop(lambda state: state[2], next_face, state)[0]
