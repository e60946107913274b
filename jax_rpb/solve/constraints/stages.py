"""The exact penalty method. Each stage samples the scales, sets the weights, and solves."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import sampling
from jax_rpb.program import recent
from jax_rpb.solution import Certificate, PyTree, Solution, Status
from jax_rpb.solve.constraints import steering
from jax_rpb.solve.constraints.penalty import Terms
from jax_rpb.solve.constraints.steering import Objective, Steering
from jax_rpb.solve.plan import Interim, Loop, Outer, first_settings, main_settings
from jax_rpb.solve.step.settings import Settings

T = TypeVar("T")
_Stages = tuple[Steering, Interim]
_OF_THE_POINT = ("x", "fun", "aux", "multipliers", "certificate", "_learnt")


def _compiled(function: Callable[..., T]) -> Callable[..., T]:
    return recent.jit(numerics.own_arithmetic(function))


_begin, _ended = _compiled(steering.begin), _compiled(steering.ended)
_sampled, _is_worse = _compiled(steering.sampled), _compiled(steering.is_worse)


@_compiled
def _within_bounds(x: Array, settings: Settings) -> Array:
    return settings.domain.allowed(jnp.asarray(x, settings.layout.dtype))


@_compiled
def _is_running(now: Steering) -> Array:
    return now.status == int(Status.RUNNING)


@_compiled
def _sample_points(now: Steering, nfev: Array, settings: Settings) -> tuple[Array, Array]:
    """Whether the budget allows them, and the points."""
    sizes = sampling.sizes_at(now.end.x, now.x0, settings.domain)
    points = sampling.points(now.end.x, sizes, settings.domain)
    return nfev + sampling.POINTS <= settings.max_evals, points


@_compiled
def _next_stage(now: Steering, nfev: Array, settings: Settings) -> tuple[Steering, Terms]:
    now = steering.planned(now, nfev >= settings.max_evals, settings)
    return now, steering.terms(now, settings)


@_compiled
def _certificate(now: Steering, last: Certificate) -> Certificate:
    """A stage without the loss proves nothing about it."""
    holds = now.minimises(Objective.PENALTY) | now.minimises(Objective.NONE)
    return Certificate(*(jnp.where(holds, part, jnp.inf) for part in last))


def _bare(stage: Solution) -> Solution:
    """Without the caller's aux, which steering does not read, and would be compiled anew for."""
    return dataclasses.replace(stage, aux=stage.aux._replace(aux=None), _learnt=None)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ExactPenalty(Outer):
    """Each stage runs `plan` on a penalised loss. The loss's aux must be `statement.Outputs`."""

    tol: Any  # on the violations
    is_first: bool = dataclasses.field(metadata={"static": True})  # no phase has evaluated x0

    def run(self, loop: Loop, before: Interim) -> Interim:
        settings = dataclasses.replace(main_settings(self.plan), tol=self.tol)
        method = first_settings(self.plan)

        def with_samples(points: Array, loop: Loop, stages: _Stages) -> _Stages:
            def evaluated(so_far: Interim, x: Array) -> tuple[Interim, PyTree]:
                value, found, so_far = loop.evaluate(x, so_far, method)
                return so_far, (value, found.values)

            so_far, samples = loop.scan(evaluated, stages[1], points)
            return _sampled(stages[0], *samples), so_far

        def solved(terms: Terms, loop: Loop, stages: _Stages) -> _Stages:
            now, so_far = stages
            # What was learnt elsewhere was not of this stage's loss.
            start = so_far.restarted_at(now.start.x)._replace(warm=None)
            so_far = loop.penalised(terms).run(self.plan, start)._replace(warm=so_far.warm)
            return _ended(now, _bare(so_far.solution)), so_far

        def one_stage(loop: Loop, stages: _Stages) -> _Stages:
            affordable, points = _sample_points(stages[0], stages[1].solution.nfev, settings)
            now, so_far = loop.when(affordable, partial(with_samples, points), stages)
            now, terms = _next_stage(now, so_far.solution.nfev, settings)
            return loop.when(_is_running(now), partial(solved, terms), (now, so_far))

        if self.is_first:
            x = _within_bounds(before.next_start, settings)
            value, found, before = loop.evaluate(x, before, method)
            before = before.with_fields(x=x, fun=value, aux=found)
        first = _begin(_bare(before.solution), settings), before
        last, so_far = loop.repeat(lambda stages: _is_running(stages[0]), one_stage, first)
        certificate = _certificate(last, so_far.solution.certificate)
        so_far = so_far.with_fields(status=last.status, certificate=certificate)
        if self.is_first:
            return so_far
        given = before.solution
        earlier = {name: getattr(given, name) for name in _OF_THE_POINT}
        is_worse = _is_worse(last, _bare(given), settings)
        return loop.when(is_worse, lambda _, now: now.with_fields(**earlier), so_far)
