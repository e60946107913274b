"""The loop of a constrained solve, for every caller: survey, plan, and run a stage."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import survey
from jax_rpb.solution import Certificate, Solution, Status
from jax_rpb.solve.constraints import steering
from jax_rpb.solve.constraints.penalty import Seen, Terms, excesses
from jax_rpb.solve.constraints.steering import Aim, Course
from jax_rpb.solve.step.settings import Settings

T = TypeVar("T")


class Order(NamedTuple):
    """A stage to run."""

    x0: Array
    terms: Terms
    max_evals: Array
    nfev: Array  # before it


class Progress(NamedTuple):
    course: Course
    last: Solution  # flat, with `Seen` for its aux, and the whole history


class Runner(abc.ABC):
    """Evaluates and solves. Its control flow is Python's, unless a subclass traces it."""

    @abc.abstractmethod
    def open(self) -> Solution:
        """A flat solution from one evaluation or more, whose aux is `statement.Outputs`."""

    @abc.abstractmethod
    def look(self, points: Array, last: Solution, nfev: Array) -> tuple[Array, Array, Solution]:
        """The losses and the constraints' values there, and `last` with those in its history."""

    @abc.abstractmethod
    def solve(self, order: Order, last: Solution) -> Solution:
        """The sequel to `last`, with counts of its own."""

    def when(self, condition: Array, change: Callable[[T], T], operand: T) -> T:
        return change(operand) if condition else operand

    def repeat(self, condition: Callable[[T], Array], change: Callable[[T], T], operand: T) -> T:
        while condition(operand):
            operand = change(operand)
        return operand


def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    return jax.jit(numerics.own_arithmetic(function))


_begin, _ended = _compiled(steering.begin), _compiled(steering.ended)
_surveyed = _compiled(steering.surveyed)


@_compiled
def _is_running(course: Course) -> Array:
    return course.status == int(Status.RUNNING)


@_compiled
def _survey(course: Course, settings: Settings) -> tuple[Array, Array]:
    """Whether the budget allows one, and its points."""
    affordable = course.nfev + survey.POINTS <= settings.max_evals
    sizes = survey.sizes_at(course.here.x, course.start, settings.domain)
    return _is_running(course) & affordable, survey.points(course.here.x, sizes, settings.domain)


@_compiled
def _plan(course: Course, settings: Settings) -> tuple[Course, Order]:
    course = steering.planned(course, settings)
    # Under `vmap`, a member that has ended must hold up no other.
    budget = jnp.where(_is_running(course), settings.max_evals - course.nfev, 1).astype(jnp.int32)
    terms = steering.terms(course, settings)
    return course, Order(course.origin.x, terms, budget, course.nfev)


def run(runner: Runner, settings: Settings) -> Solution:
    """The solution is flat, and so are its multipliers."""

    def one_stage(now: Progress) -> Progress:
        affordable, points = _survey(now.course, settings)

        def look(now: Progress) -> Progress:
            losses, values, last = runner.look(points, now.last, now.course.nfev)
            return Progress(_surveyed(now.course, losses, values), last)

        now = runner.when(affordable, look, now)
        course, order = _plan(now.course, settings)

        def solve(now: Progress) -> Progress:
            last = runner.solve(order, now.last)
            return Progress(_ended(course, _bare(last)), last)

        return runner.when(_is_running(course), solve, now._replace(course=course))

    first = runner.open()
    seen = Seen(first.fun, first.aux.aux, first.aux.values)
    course = _begin(_bare(dataclasses.replace(first, aux=seen)), first.aux.limits, settings)
    now = Progress(course, dataclasses.replace(first, aux=seen))
    course, last = runner.repeat(lambda now: _is_running(now.course), one_stage, now)
    found = _result(course, last.certificate)
    return dataclasses.replace(last, fun=last.aux.value, aux=last.aux.aux, **found)


def _bare(stage: Solution) -> Solution:
    """Without what steering does not read, and would be compiled anew for."""
    return dataclasses.replace(stage, history=None, aux=stage.aux._replace(aux=None))


@_compiled
def _result(course: Course, certificate: Certificate) -> dict[str, Any]:
    # A stage without the loss proves nothing about it.
    speaks = course.aims(Aim.PENALTY) | course.aims(Aim.NOTHING)
    return {
        "status": course.status,
        "nfev": course.nfev,
        "nit": course.nit,
        "certificate": Certificate(*(jnp.where(speaks, part, jnp.inf) for part in certificate)),
        "violation": jnp.max(excesses(course.here.values, course.limits)),
    }
