"""The state of Newton's method between two evaluations."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.core.wide import Report
from jax_rpb.multipliers.newton.conditions import Scale
from jax_rpb.multipliers.newton.form import Form, Modes, Point, Question
from jax_rpb.multipliers.newton.line_search import Search


class Stage(enum.IntEnum):
    """What the trial point is."""

    START = 0  # only its x is known
    INTERIOR = 1  # a step inside the barriers, which the line search may refuse
    GIVEN = 2  # a point inside them that is taken as it is
    ACTIVE = 3  # a point with no barriers, on its active set
    CHECK = 4  # beside a solution, to compare the values there with its derivatives


class Steering(NamedTuple):
    """What one step leaves for the next."""

    share: Array  # of the primal step, that the trial takes
    cuts: Array  # times that it has been halved
    damping: Array  # the least shift of the matrix
    shift: Array  # negative before the first factorisation of a warm start
    last_shift: Array  # that negative curvature called for
    attempt_below: Array  # the error at which the barriers are next given up
    attempts: Array
    active_steps: Array  # of the latest attempt


class Course(NamedTuple):
    """What holds from one start to the next."""

    restores: Array  # the violation is being minimised, and not the loss
    is_concave: Array  # the groups that are held at their values, whatever their weights
    is_curved: Array  # the problem is not its own quadratic model, so steps need safeguards
    was_feasible: Array
    restarts: Array
    origin: Array  # the variables at the latest start
    closeness: Array  # see `start.started`
    warm_steps: Array  # that a warm start has left before it is given up. 0 for any other


class Iterate(NamedTuple):
    status: Array
    stage: Array
    trial: Point
    modes: Modes
    centre: Point  # to go back to
    centre_modes: Modes
    scale: Scale
    search: Search
    steering: Steering
    course: Course
    records: Array  # see `endings._waited`
    waits: Array  # steps since one was broken
    forecast: Array  # for the check: a value, and how far it may be missed
    report: Report
    earlier: Array | None = None  # for a warm start, the multipliers of an earlier solve

    @property
    def point(self) -> Array:
        return self.trial.variables

    @property
    def sizes(self) -> Array:
        return jnp.abs(self.trial.variables) + self.scale.first * self.scale.units

    @property
    def question(self) -> Question:
        is_start = self.stage == int(Stage.START)
        return Question(
            self.trial.variables, self.trial.multipliers, self.course.restores, is_start
        )

    @property
    def prox_parameters(self) -> tuple[Array, Array]:
        return jnp.maximum(self.steering.shift, 0), self.search.mu


def code(stage: Stage) -> Array:
    return jnp.asarray(int(stage), jnp.int32)


def first_iterate(form: Form, variables: Array, units: Array, closeness: Array | float) -> Iterate:
    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, variables.dtype)

    zero, no, count = zeros(), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    each, modes = zeros(form.conditions), Modes(*[jnp.zeros(form.conditions, bool)] * 2)
    point = Point(variables, zeros(form.groups), each, each, zeros(form.links))
    return Iterate(
        count,
        code(Stage.START),
        *(point, modes, point, modes),
        Scale(units, zero, zero, zero, zero),
        Search(zeros(form.conditions + form.links), *[zero] * 4),
        Steering(zero, count, zero, zero, zero, zero, count, count),
        Course(no, jnp.zeros(form.groups, bool), no, no, count, variables, zero + closeness, count),
        zeros(4),
        count,
        zeros(2),
        Report(no, no, no, zero, zero, zero, zeros(form.stated)),
    )
