"""Which stage comes next, with which weights, and how the solve ends.

A feasible point that is stationary for the penalty is stationary under the constraints, whatever
the weights. So a success rests on the stage's own check, and on one test of feasibility.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import survey
from jax_rpb.program.box import Box
from jax_rpb.solution import Solution, Status, first_status, is_success
from jax_rpb.solve.constraints.penalty import Terms, excesses
from jax_rpb.solve.step.settings import Settings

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
    RETURN = 4  # the squares again, after a run-away: is there a feasible point so far out?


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
    home: Place  # where the last run-away started
    multipliers: Array
    weights: Array
    least: Array  # the weights that have proved necessary
    has_met: Array  # a feasible point
    has_run_away: Array
    is_refuted: Array  # some stage has converged to a violation
    nfev: Array
    nit: Array
    stages: Array
    start: Array
    limits: Box

    def aims(self, aim: Aim) -> Array:
        return self.aim == int(aim)


def begin(first: Solution, limits: Box, settings: Settings) -> Course:
    """After the opening, whose verdict stands only if it is a success."""
    x, values = first.x, first.aux.values
    zeros, count, no = jnp.zeros_like(values), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    value = first.fun.astype(x.dtype)
    here = Place(x, value, values, _size(value), _size(values))
    is_empty = limits.is_empty | (settings.box is not None and settings.box.is_empty)
    verdict = first.status * is_success(first.status)
    status = first_status((is_empty, Status.INFEASIBLE), otherwise=verdict)
    state = (zeros, zeros, zeros, no, no, no, first.nfev, first.nit, count)
    return Course(status, count, first_status(), here, here, here, *state, x, limits)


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


def gaps(values: Array, limits: Box) -> Array:
    """From each value to its nearer limit."""
    nearer = jnp.fmin(jnp.abs(values - limits.lower), jnp.abs(values - limits.upper))
    return jnp.where(jnp.isfinite(nearer), nearer, 0)


def _worst(course: Course, place: Place) -> Array:
    """The largest violation, in the scales that the stage starts with."""
    return jnp.max(excesses(place.values, course.limits) / course.origin.scales)


class _Outcome(NamedTuple):
    """Of the last stage."""

    ran_away: Array
    saturated: Array  # for each constraint
    broken: Array  # the same
    is_near: Array  # to being feasible
    has_gained: Array  # most of the violation that it started with is gone


def _outcome(course: Course, settings: Settings) -> _Outcome:
    here, origin = course.here, course.origin
    # A steep loss overflows long before x has run away.
    has_plunged = (origin.value - here.value) * settings.layout.eps**2 > origin.slope
    has_plunged &= course.aims(Aim.PENALTY) & ~is_success(course.ending)
    ran_away = (course.ending == int(Status.UNBOUNDED)) | has_plunged
    over, tolerance = excesses(here.values, course.limits), _tolerance(course, settings)
    saturated = course.aims(Aim.PENALTY) & (abs(course.multipliers) >= SATURATED * course.weights)
    return _Outcome(
        ran_away=ran_away,
        saturated=saturated,
        broken=(over > tolerance) | (saturated & (over > _rounding(here, settings))),
        is_near=jnp.all(over <= CLEAR * tolerance) & ~ran_away,
        has_gained=_worst(course, here) <= RESTORED * _worst(course, origin),
    )


def _weighed(course: Course, origin: Place, outcome: _Outcome) -> tuple[Course, Array]:
    """With the next weights, and whether the last were so heavy that they may have hidden a slope.

    Only a multiplier proves a weight necessary. Any other failure raises it for one stage.
    """
    here, weights, penalised = course.here, course.weights, course.aims(Aim.PENALTY)
    has_settled = penalised & ~outcome.ran_away
    needed = MARGIN * jnp.abs(course.multipliers) * has_settled
    proved = jnp.where(outcome.broken & outcome.saturated & has_settled, RAISE * weights, 0)
    least = jnp.maximum(course.least, proved)
    wanted = jnp.maximum(jnp.maximum(least, needed), MARGIN * origin.slope / origin.scales)
    is_close = gaps(here.values, course.limits) < survey.REACH * here.scales
    is_heavy = jnp.any((weights > EXCESS * wanted) & is_close)
    kept = jnp.where(outcome.ran_away | outcome.broken, RAISE * weights, 0)
    kept = jnp.where(penalised, kept, course.aims(Aim.RETURN) * weights)
    return course._replace(weights=jnp.maximum(wanted, kept), least=least), is_heavy


def planned(course: Course, settings: Settings) -> Course:
    """With a status, or else with the next stage's aim, origin and weights."""
    here, ending, outcome = course.here, course.ending, _outcome(course, settings)
    is_first, penalised, squared, last, returning = map(course.aims, Aim)
    ran_away, is_feasible = outcome.ran_away, ~jnp.any(outcome.broken)
    has_met = course.has_met | outcome.is_near
    fails = penalised & (~is_feasible | ran_away)

    # A second run-away may have followed the constraints, as nearly as its long steps allowed.
    home = numerics.select(returning, course.home, course.origin)
    is_out = numerics.has_run_away(here.x, RESTORED * numerics.size_of(home.x))
    is_out = (penalised & ran_away) | (returning & is_out & (here.value < home.value))
    returns = is_out & has_met & jnp.where(returning, outcome.has_gained, course.has_run_away)
    origin = numerics.select((ran_away | returning) & ~returns, home, here)
    following, is_heavy = _weighed(course, numerics.select(returns, home, origin), outcome)

    is_stuck = (squared | last) & ~outcome.is_near & ~outcome.has_gained
    is_refuted = is_stuck & (is_success(ending) | course.is_refuted)
    over = excesses(here.values, course.limits)
    is_far = jnp.any(jnp.isfinite(over) & (over > here.scales))
    restores = ~has_met & (fails | (is_first & is_far))
    aim = jnp.select(
        [returns, is_stuck, restores],
        [int(Aim.RETURN), int(Aim.LARGEST), int(Aim.SQUARES)],
        int(Aim.PENALTY),
    )

    is_spent = course.nfev >= settings.max_evals
    status = first_status(
        (is_out & is_feasible & has_met, Status.UNBOUNDED),
        ((ending == int(Status.NONFINITE)) & ~returning, Status.NONFINITE),
        (is_refuted & (last | is_spent), Status.INFEASIBLE),
        (is_spent, Status.MAX_EVALS),
        ((is_stuck & last) | (course.stages >= MOST_STAGES), Status.STALLED),
    )
    status = jnp.where(penalised & ~fails & ~is_heavy, ending, status)
    status = jnp.where(course.status == int(Status.RUNNING), status, course.status)
    following = following._replace(
        aim=aim.astype(jnp.int32),
        origin=origin,
        home=home,
        has_met=has_met,
        has_run_away=course.has_run_away | ran_away,
        is_refuted=is_refuted,
    )
    return numerics.select(status == int(Status.RUNNING), following, course._replace(status=status))


def terms(course: Course, settings: Settings) -> Terms:
    """Of the next stage."""
    origin, penalised = course.origin, course.aims(Aim.PENALTY)
    # Declared noise is the loss's, so a stage without the loss starts far above it.
    height = jnp.ones_like(origin.slope)
    if settings.noise is not None:
        levels = settings.noise._levels(origin.x, settings.layout)
        height += (levels.epsilon + levels.grad * numerics.size_of(origin.x)) / FEASIBLE
    roots = numerics.ratio(jnp.sqrt(height), _worst(course, origin)) / origin.scales
    largest = numerics.ratio(height, jnp.max(excesses(origin.values, course.limits)))
    return Terms(
        loss=penalised.astype(height.dtype),
        weights=jnp.where(penalised, course.weights, 0),
        roots=jnp.where(course.aims(Aim.SQUARES) | course.aims(Aim.RETURN), roots, 0),
        largest=jnp.where(course.aims(Aim.LARGEST), largest, 0),
        spans=jnp.maximum(origin.scales, gaps(origin.values, course.limits)),
        shifts=jnp.zeros_like(origin.scales),
    )
