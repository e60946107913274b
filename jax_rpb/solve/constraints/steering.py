"""Which stage comes next, with which weights, and how the solve ends.

A feasible point that is stationary for the penalty is stationary under the constraints, whatever
the weights. So a success rests on the stage's own check, and on one test of feasibility.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import sampling
from jax_rpb.program.box import Box
from jax_rpb.program.constraints import gaps
from jax_rpb.solution import Solution, Status, first_status, is_success
from jax_rpb.solve.constraints.penalty import Terms, excesses, largest_violation
from jax_rpb.solve.step.settings import Settings

WEIGHT_MARGIN = 3.0  # of a weight over its multiplier, or over the guess at that
WEIGHT_GROWTH = 10.0
EXCESS_WEIGHT = 10.0  # times the wanted one, past which its rounding would loosen the stage's test
SATURATED = 0.9  # of its weight: such a multiplier could not enforce its constraint
FEASIBILITY_TOL, VALUE_ROUNDINGS = 1e-8, 32.0  # the least relative violation that counts
RESTORED = 1e-3  # a violation that falls to this share may still fall to 0
NEARLY_FEASIBLE = 10.0  # tolerances, below which a violation proves nothing
MOST_STAGES = 40


class Objective(enum.IntEnum):
    """What a stage minimises."""

    NONE = 0  # none has run
    PENALTY = 1
    SQUARES = 2  # of the violations, each over its scale: is there a feasible point?
    LARGEST = 3  # violation, in its own units, where there seems to be none
    FAR_SQUARES = 4  # after a stage has diverged: is there a feasible point so far out?


class Point(NamedTuple):
    x: Array
    value: Array
    values: Array
    loss_scale: Array  # its `sampling.variation`
    scales: Array  # and the constraints'


class Steering(NamedTuple):
    """A constrained solve between two stages."""

    status: Array
    objective: Array
    stage_status: Array  # of the last
    end: Point  # where that ended
    start: Point  # where it started, or where the next will
    before_divergence: Point  # where the last stage that diverged started
    multipliers: Array
    weights: Array
    least_weights: Array  # those that have proved necessary
    was_feasible: Array  # some point so far
    has_diverged: Array
    is_infeasible: Array  # some stage has converged to a violation
    stages: Array
    x0: Array
    limits: Box

    def minimises(self, objective: Objective) -> Array:
        return self.objective == int(objective)


def begin(first: Solution, settings: Settings) -> Steering:
    """From a flat solution whose aux is `statement.Outputs`."""
    x, values, limits = first.x, first.aux.values, first.aux.limits
    zeros, count, no = jnp.zeros_like(values), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    value = first.fun.astype(x.dtype)
    point = Point(x, value, values, _size(value), _size(values))
    is_empty = limits.is_empty | (settings.box is not None and settings.box.is_empty)
    status, state = first_status((is_empty, Status.INFEASIBLE)), (zeros, zeros, zeros, no, no, no)
    return Steering(status, count, first_status(), point, point, point, *state, count, x, limits)


def _size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), 1)


def sampled(now: Steering, losses: Array, values: Array) -> Steering:
    """What does not vary here keeps its scale."""
    end = now.end
    loss_scale = sampling.variation(jnp.append(losses.astype(end.x.dtype), end.value))
    scales = sampling.variation(jnp.concatenate([values, end.values[None]]))
    end = end._replace(
        loss_scale=jnp.where(loss_scale > 0, loss_scale, now.start.loss_scale),
        scales=jnp.where(scales > 0, scales, now.start.scales),
    )
    return now._replace(end=end)


def ended(now: Steering, stage: Solution) -> Steering:
    """Take in a stage's flat solution."""
    value = stage.aux.value.astype(stage.x.dtype)
    return now._replace(
        stage_status=stage.status,
        end=now.start._replace(x=stage.x, value=value, values=stage.aux.values),
        multipliers=stage.multipliers[0],
        stages=now.stages + 1,
    )


def _rounding(point: Point, settings: Settings) -> Array:
    sizes = point.scales + _size(point.values) * (point.values != 0)
    return VALUE_ROUNDINGS * settings.layout.eps * sizes


def _tolerance(now: Steering, settings: Settings) -> Array:
    share = jnp.maximum(settings.tol, FEASIBILITY_TOL)
    return jnp.maximum(share * now.end.scales, _rounding(now.end, settings))


def _worst(now: Steering, point: Point) -> Array:
    """The largest violation, in the scales that the stage starts with."""
    return jnp.max(excesses(point.values, now.limits) / now.start.scales)


class _Outcome(NamedTuple):
    """Of the last stage."""

    diverged: Array
    saturated: Array  # for each constraint
    violated: Array  # the same
    is_near: Array  # to being feasible
    has_gained: Array  # most of the violation that it started with is gone


def _outcome(now: Steering, settings: Settings) -> _Outcome:
    end, start, penalised = now.end, now.start, now.minimises(Objective.PENALTY)
    # A steep loss overflows long before x has diverged.
    has_fallen_far = (start.value - end.value) * settings.layout.eps**2 > start.loss_scale
    has_fallen_far &= penalised & ~is_success(now.stage_status)
    diverged = (now.stage_status == int(Status.UNBOUNDED)) | has_fallen_far
    over, tolerance = excesses(end.values, now.limits), _tolerance(now, settings)
    saturated = penalised & (abs(now.multipliers) >= SATURATED * now.weights)
    return _Outcome(
        diverged=diverged,
        saturated=saturated,
        violated=(over > tolerance) | (saturated & (over > _rounding(end, settings))),
        is_near=jnp.all(over <= NEARLY_FEASIBLE * tolerance) & ~diverged,
        has_gained=_worst(now, end) <= RESTORED * _worst(now, start),
    )


def _weighted(now: Steering, start: Point, outcome: _Outcome) -> tuple[Steering, Array]:
    """With the next weights, and whether the last were so large that they may have hidden a slope.

    Only a multiplier proves a weight necessary. Any other failure raises it for one stage.
    """
    end, weights, penalised = now.end, now.weights, now.minimises(Objective.PENALTY)
    is_bounded = penalised & ~outcome.diverged
    needed = WEIGHT_MARGIN * jnp.abs(now.multipliers) * is_bounded
    proved = jnp.where(
        outcome.violated & outcome.saturated & is_bounded, WEIGHT_GROWTH * weights, 0
    )
    least = jnp.maximum(now.least_weights, proved)
    wanted = jnp.maximum(
        jnp.maximum(least, needed), WEIGHT_MARGIN * start.loss_scale / start.scales
    )
    is_close = gaps(end.values, now.limits) < sampling.REACH * end.scales
    is_excessive = jnp.any((weights > EXCESS_WEIGHT * wanted) & is_close)
    kept = jnp.where(outcome.diverged | outcome.violated, WEIGHT_GROWTH * weights, 0)
    kept = jnp.where(penalised, kept, now.minimises(Objective.FAR_SQUARES) * weights)
    return now._replace(weights=jnp.maximum(wanted, kept), least_weights=least), is_excessive


def planned(now: Steering, is_spent: Array, settings: Settings) -> Steering:
    """With a status, or else with the next stage's objective, start and weights."""
    end, stage_status, outcome = now.end, now.stage_status, _outcome(now, settings)
    is_first, penalised, squared, largest, was_far = map(now.minimises, Objective)
    diverged, is_feasible = outcome.diverged, ~jnp.any(outcome.violated)
    was_feasible = now.was_feasible | outcome.is_near
    fails = penalised & (~is_feasible | diverged)

    # A second divergence may have followed the constraints, as nearly as its long steps allowed.
    before = numerics.select(was_far, now.before_divergence, now.start)
    is_far = numerics.has_diverged(end.x, RESTORED * numerics.size_of(before.x))
    is_far = (penalised & diverged) | (was_far & is_far & (end.value < before.value))
    stays_far = is_far & was_feasible & jnp.where(was_far, outcome.has_gained, now.has_diverged)
    start = numerics.select((diverged | was_far) & ~stays_far, before, end)
    following, is_excessive = _weighted(now, numerics.select(stays_far, before, start), outcome)

    is_stuck = (squared | largest) & ~outcome.is_near & ~outcome.has_gained
    is_infeasible = is_stuck & (is_success(stage_status) | now.is_infeasible)
    over = excesses(end.values, now.limits)
    is_gross = jnp.any(jnp.isfinite(over) & (over > end.scales))
    restores = ~was_feasible & (fails | (is_first & is_gross))
    objective = jnp.select(
        [stays_far, is_stuck, restores],
        [int(Objective.FAR_SQUARES), int(Objective.LARGEST), int(Objective.SQUARES)],
        int(Objective.PENALTY),
    )

    status = first_status(
        (is_far & is_feasible & was_feasible, Status.UNBOUNDED),
        ((stage_status == int(Status.NONFINITE)) & ~was_far, Status.NONFINITE),
        (is_infeasible & (largest | is_spent), Status.INFEASIBLE),
        (is_spent, Status.MAX_EVALS),
        ((is_stuck & largest) | (now.stages >= MOST_STAGES), Status.STALLED),
    )
    status = jnp.where(penalised & ~fails & ~is_excessive, stage_status, status)
    following = following._replace(
        objective=objective.astype(jnp.int32),
        start=start,
        before_divergence=before,
        was_feasible=was_feasible,
        has_diverged=now.has_diverged | diverged,
        is_infeasible=is_infeasible,
    )
    return numerics.select(status == int(Status.RUNNING), following, now._replace(status=status))


def is_worse(now: Steering, earlier: Solution, settings: Settings) -> Array:
    """Whether the stages have given up at a worse point than an earlier phase gave them."""
    tolerance = _tolerance(now, settings)
    new, old = (
        jnp.max(jnp.where((over := excesses(values, now.limits)) > tolerance, over, 0))
        for values in (now.end.values, earlier.aux.values)
    )
    has_given_up = (now.status == int(Status.MAX_EVALS)) | (now.status == int(Status.STALLED))
    return has_given_up & ((old < new) | ((old == new) & (earlier.aux.value < now.end.value)))


def terms(now: Steering, settings: Settings) -> Terms:
    """Of the next stage."""
    start, penalised = now.start, now.minimises(Objective.PENALTY)
    # Declared noise is the loss's, so a stage without the loss starts far above it.
    height = jnp.ones_like(start.loss_scale)
    if settings.noise is not None:
        levels = settings.noise_at(start.x)
        height += (levels.epsilon + levels.grad * numerics.size_of(start.x)) / FEASIBILITY_TOL
    roots = numerics.ratio(jnp.sqrt(height), _worst(now, start)) / start.scales
    largest = numerics.ratio(height, largest_violation(start.values, now.limits))
    squared = now.minimises(Objective.SQUARES) | now.minimises(Objective.FAR_SQUARES)
    return Terms(
        loss=penalised.astype(height.dtype),
        weights=jnp.where(penalised, now.weights, 0),
        roots=jnp.where(squared, roots, 0),
        largest=jnp.where(now.minimises(Objective.LARGEST), largest, 0),
        spans=jnp.maximum(start.scales, gaps(start.values, now.limits)),
        shifts=jnp.zeros_like(start.scales),
    )
