"""Mehrotra's predictor and corrector, and how far their step may go."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed
from jax_rpb.multipliers.newton.form import Form, Model, Point, joined
from jax_rpb.multipliers.newton.stiffness import inside
from jax_rpb.multipliers.newton.system import Refined, System


class Direction(NamedTuple):
    step: Point
    changes: Array  # in the conditions' values
    reach: Array  # the shares of the primal and of the dual step that meet the boundary
    mu: Array  # the barrier parameter that it aims at
    slope: Array  # of the barrier function


class _Round(NamedTuple):
    """Each round refines the step, and may give it a new aim."""

    refined: Refined
    reached: Array  # the conditions' residuals that it removes
    aims: Array  # and that the next should
    direction: Direction
    number: Array
    end: Array


def pairs_in(form: Form, at: Assessed) -> Array:
    return jnp.maximum(jnp.sum(at.modes.barrier & ~form.is_tail), 1)


def _reach(form: Form, at: Assessed, step: Point) -> Array:
    moves = (jnp.where(at.modes.barrier, u, 0) for u in (step.slacks, step.multipliers))
    found = []
    for u, change in zip(inside(form, at), moves, strict=True):
        curved = map(cones.approach, form.cones(u), form.cones(change))
        found.append(joined([-change[: form.scalars] / u[: form.scalars], *curved]))
    return 1 / jnp.maximum(jnp.max(jnp.stack(found), 1), 1 / th.FARTHEST_REACH)


def _centring(form: Form, at: Assessed, mu: Array, predicted: Point) -> Array:
    """What to add to the residuals for products of `mu`, allowing for the predictor's own."""
    slacks, multipliers = inside(form, at)
    parts = [((mu - predicted.slacks * predicted.multipliers) / multipliers)[: form.scalars]]
    arrays = (slacks, multipliers, predicted.slacks, predicted.multipliers)
    for s, z, s_step, z_step in zip(*map(form.cones, arrays), strict=True):
        scaling = cones.nesterov_todd(s, z)
        root, inverse = scaling.power(0.5), scaling.power(-0.5)
        second_order = cones.product(root.apply(s_step), inverse.apply(z_step))
        aim = mu * jnp.eye(len(s), 1, dtype=s.dtype) - second_order
        parts.append(inverse.apply(cones.quotient(aim, root.apply(s))))
    return jnp.where(at.modes.barrier, joined(parts), 0)


def _slope(form: Form, model: Model, at: Assessed, step: Point, mu: Array) -> Array:
    slacks = inside(form, at)[0]
    own = model.gradient @ step.variables + model.weights @ step.levels
    barrier = jnp.sum(step.slacks[: form.scalars] / slacks[: form.scalars])
    for s, change in zip(form.cones(slacks), form.cones(step.slacks), strict=True):
        barrier += jnp.sum((2 * s[0] * change[0] - jnp.sum(s * change, 0)) / cones.determinant(s))
    return jnp.where(at.restores, step.variables[-1], own) - mu * barrier


def direction(
    system: System, model: Model, least_mu: Array, is_plain: Array, is_curved: Array, rounds: Array
) -> Direction:
    """With no barriers it is Newton's own step. `is_plain` asks for the predictor alone.

    It takes so many `rounds` with the system, counted from the one that sets its aim.
    """
    form, at = system.form, system.at
    point, residuals, count = at.point, at.residuals, pairs_in(form, at)

    def one_round(last: _Round) -> _Round:
        refined = system.refined(
            last.refined, residuals._replace(conditions=last.aims - last.reached)
        )
        changes = refined.step.slacks
        slacks = jnp.where(at.modes.barrier, refined.drift - residuals.conditions - changes, 0)
        step = refined.step._replace(slacks=slacks)
        reach = _reach(form, at, step)

        primal, dual = jnp.minimum(reach, 1)
        after = (point.slacks + primal * slacks) @ (point.multipliers + dual * step.multipliers)
        fall = jnp.clip(numerics.ratio(after, at.complementarity), 0, 1)
        mu = jnp.maximum(fall**3 * at.complementarity / count, least_mu)
        is_predictor = last.number == 0
        mu = jnp.where(is_predictor, mu, last.direction.mu)
        slope = _slope(form, model, at, step, mu)
        # The second-order term can mislead. On a curved problem it is then dropped.
        shorter = jnp.minimum(primal, dual) < jnp.min(last.direction.reach, initial=1) / 2
        aims_anew = is_predictor | ((last.number == 1) & is_curved & (shorter | (slope > 0)))
        trust = is_predictor * jnp.where(
            is_curved | (jnp.minimum(primal, dual) < th.SHORT_PREDICTOR), primal * dual, 1
        )
        aims = plain + _centring(form, at, mu, step._replace(slacks=trust * slacks))
        aims, end = numerics.select(
            aims_anew & ~is_plain, (aims, last.number + rounds), (last.aims, last.end)
        )
        found = Direction(step, changes, reach, mu, slope)
        return _Round(refined, last.aims, aims, found, last.number + 1, end)

    nothing, zero = system.no_step(), jnp.zeros_like(least_mu)
    unknown = Direction(nothing.step, nothing.drift, jnp.zeros(2, zero.dtype), zero, zero)
    plain, none = residuals.conditions - point.slacks, jnp.zeros((), jnp.int32)
    first = _Round(nothing, nothing.drift, plain, unknown, none, none + rounds)
    return jax.lax.while_loop(lambda now: now.number < now.end, one_round, first).direction
