"""Which stage comes next, with which weights, and how the solve ends.

A feasible point that is stationary for the penalty is stationary under the constraints, whatever
the weights. So a success rests on the stage's own check, and on one test of feasibility.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.constraints import survey
from jax_rpb.constraints.penalty import Terms, excesses
from jax_rpb.solution import Solution, Status, first_status, is_success
from jax_rpb.stepping.settings import Settings
from jax_rpb.tracing.box import Box

MARGIN = 3.0  # of a weight over its multiplier, or over the guess at that
RAISE = 10.0
EXCESS = 10.0  # of a weight, past which its rounding would loosen the stage's test
SATURATED = 0.9  # of its weight: such a multiplier could not hold its constraint
FEASIBLE, ROUNDINGS = 1e-8, 32.0  # the least relative violation that counts
RESTORED = 1e-3  # a violation that falls to this share may still fall to 0
CLEAR = 10.0  # tolerances, below which a violation proves nothing
MOST_STAGES = 40


class Aim(enum.IntEnum):
    """What a stage minimises."""

    NOTHING = 0  # none has run
    PENALTY = 1
    SQUARES = 2  # of the violations, each over its scale: is there a feasible point?
    LARGEST = 3  # violation, in its own units, where there seems to be none


class Place(NamedTuple):
    x: Array
    value: Array
    values: Array
    slope: Array  # the loss's `survey.variation`
    scales: Array  # and the constraints'


class Course(NamedTuple):
    """A constrained solve between two stages."""

    status: Array
    aim: Array
    ending: Array  # the status of the last stage
    here: Place  # where it ended
    origin: Place  # where it started, or where the next will
    multipliers: Array
    weights: Array
    least: Array  # the weights that have proved necessary
    has_met: Array  # a feasible point
    is_refuted: Array  # some stage has converged to a violation
    nfev: Array
    nit: Array
    stages: Array
    start: Array
    limits: Box


def begin(first: Solution, limits: Box, settings: Settings) -> Course:
    """After the opening, whose verdict stands only if it is a success, or that of a run-away."""
    x, values = first.x, first.aux.values
    zeros, count, no = jnp.zeros_like(values), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    value = first.fun.astype(x.dtype)
    here = Place(x, value, values, _size(value), _size(values))
    is_empty = limits.is_empty | (settings.box is not None and settings.box.is_empty)
    stands = is_success(first.status) | (first.status == int(Status.UNBOUNDED))
    status = first_status((is_empty, Status.INFEASIBLE), otherwise=first.status * stands)
    state = (zeros, zeros, zeros, no, no, first.nfev, first.nit, count)
    return Course(status, count, first_status(), here, here, *state, x, limits)


def _size(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values) & (values != 0), jnp.abs(values), 1)


def surveyed(course: Course, losses: Array, values: Array) -> Course:
    """What does not vary here keeps its scale."""
    here = course.here
    slope = survey.variation(jnp.append(losses.astype(here.x.dtype), here.value))
    scales = survey.variation(jnp.concatenate([values, here.values[None]]))
    here = here._replace(
        slope=jnp.where(slope > 0, slope, course.origin.slope),
        scales=jnp.where(scales > 0, scales, course.origin.scales),
    )
    return course._replace(here=here, nfev=course.nfev + survey.POINTS)


def ended(course: Course, stage: Solution) -> Course:
    """Take in a stage's flat solution, whose aux is `Seen`."""
    value = stage.aux.value.astype(stage.x.dtype)
    return course._replace(
        ending=stage.status,
        here=course.origin._replace(x=stage.x, value=value, values=stage.aux.values),
        multipliers=stage.multipliers[0],
        nfev=course.nfev + stage.nfev,
        nit=course.nit + stage.nit,
        stages=course.stages + 1,
    )


def _rounding(place: Place, settings: Settings) -> Array:
    return (
        ROUNDINGS * settings.layout.eps * (place.scales + _size(place.values) * (place.values != 0))
    )


def _tolerance(course: Course, settings: Settings) -> Array:
    share = jnp.maximum(settings.tol, FEASIBLE)
    return jnp.maximum(share * course.here.scales, _rounding(course.here, settings))


def _gaps(place: Place, limits: Box) -> Array:
    """From each value to its nearer limit."""
    gaps = jnp.fmin(jnp.abs(place.values - limits.lower), jnp.abs(place.values - limits.upper))
    return jnp.where(jnp.isfinite(gaps), gaps, 0)


def _worst(course: Course, place: Place) -> Array:
    """The largest violation, in the scales that the stage starts with."""
    return jnp.max(excesses(place.values, course.limits) / course.origin.scales)


def planned(course: Course, settings: Settings) -> Course:
    """With a status, or else with the next stage's aim, origin and weights."""
    here, weights, ending = course.here, course.weights, course.ending
    is_first, penalised, squared, last = (course.aim == int(aim) for aim in Aim)
    over, tolerance = excesses(here.values, course.limits), _tolerance(course, settings)
    saturated = penalised & (jnp.abs(course.multipliers) >= SATURATED * weights)
    broken = (over > tolerance) | (saturated & (over > _rounding(here, settings)))
    is_feasible, ran_away = ~jnp.any(broken), ending == int(Status.UNBOUNDED)
    is_near = jnp.all(over <= CLEAR * tolerance) & ~ran_away
    has_met = course.has_met | is_near

    fails = penalised & (~is_feasible | ran_away)
    needed = MARGIN * jnp.abs(course.multipliers) * (penalised & ~ran_away)
    raised = jnp.where(broken | ran_away, RAISE * weights, needed)
    least = jnp.maximum(course.least, jnp.where(fails, raised, 0))
    origin = numerics.select(ran_away, course.origin, here)
    wanted = jnp.maximum(jnp.maximum(least, needed), MARGIN * origin.slope / origin.scales)
    is_heavy = jnp.any(
        (weights > EXCESS * wanted) & (_gaps(here, course.limits) < survey.REACH * here.scales)
    )

    restoring = squared | last
    left, before = (_worst(course, place) for place in (here, course.origin))
    is_stuck = restoring & ~is_near & (left > RESTORED * before)
    is_refuted = is_stuck & (is_success(ending) | course.is_refuted)
    is_far = jnp.any(jnp.isfinite(over) & (over > here.scales))
    restores = ~has_met & (fails | (is_first & is_far))
    aim = jnp.where(
        is_stuck, int(Aim.LARGEST), jnp.where(restores, int(Aim.SQUARES), int(Aim.PENALTY))
    )

    is_spent = course.nfev >= settings.max_evals
    is_over = penalised & ~fails & ~is_heavy
    status = first_status(
        (ending == int(Status.NONFINITE), Status.NONFINITE),
        (ran_away & is_feasible & has_met, Status.UNBOUNDED),
        (is_refuted & (last | is_spent), Status.INFEASIBLE),
        (is_spent, Status.MAX_EVALS),
        ((is_stuck & last) | (course.stages >= MOST_STAGES), Status.STALLED),
    )
    status = jnp.where(is_over, ending, status)
    following = course._replace(
        aim=aim.astype(jnp.int32),
        origin=origin,
        weights=wanted,
        least=least,
        has_met=has_met,
        is_refuted=is_refuted,
    )
    status = jnp.where(course.status == int(Status.RUNNING), status, course.status)
    return numerics.select(status == int(Status.RUNNING), following, course._replace(status=status))


def terms(course: Course, settings: Settings) -> Terms:
    """Of the next stage."""
    origin, aim = course.origin, course.aim
    # Declared noise is the loss's, so a stage without the loss starts far above it.
    height = jnp.ones_like(origin.slope)
    if settings.noise is not None:
        levels = settings.noise._levels(origin.x, settings.layout)
        height += (levels.epsilon + levels.grad * numerics.size_of(origin.x)) / FEASIBLE
    roots = numerics.ratio(jnp.sqrt(height), _worst(course, origin)) / origin.scales
    largest = numerics.ratio(height, jnp.max(excesses(origin.values, course.limits)))
    penalised = aim == int(Aim.PENALTY)
    return Terms(
        loss=penalised.astype(height.dtype),
        weights=jnp.where(penalised, course.weights, 0),
        roots=jnp.where(aim == int(Aim.SQUARES), roots, 0),
        largest=jnp.where(aim == int(Aim.LARGEST), largest, 0),
        spans=jnp.maximum(origin.scales, _gaps(origin, course.limits)),
        shifts=jnp.zeros_like(origin.scales),
    )
