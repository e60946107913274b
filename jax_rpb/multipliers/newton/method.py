"""`Newton`, as the layers above see it."""

import dataclasses
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.core.domain import signs
from jax_rpb.core.method import options, reads_the_program
from jax_rpb.core.wide import WideMethod
from jax_rpb.learnt import Learnt
from jax_rpb.multipliers.newton import active_set, start, step
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.design import Design
from jax_rpb.multipliers.newton.form import Form, Model, Question
from jax_rpb.multipliers.newton.iterate import Iterate, first_iterate
from jax_rpb.multipliers.newton.problem import Problem, problem_of
from jax_rpb.multipliers.newton.structure import Structure
from jax_rpb.program import widening
from jax_rpb.program.box import Box
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Status

DEFAULT_TOL = 1e-8

# A derivative traces the solve a second time. This keeps the step's trace, and compiles nothing.
_advance = jax.jit(step.advance, static_argnums=0, inline=True)


@options("_form", "_structure", "_is_polishing")
@dataclass(frozen=True)
class Newton(WideMethod[Iterate]):
    """A primal-dual interior-point method on the traced loss, its kinks and its constraints.

    It factors a matrix at each step, sparse or dense, in float64 whatever the caller's dtype.
    """

    _form: Form | None = dataclasses.field(default=None, repr=False, kw_only=True)
    _structure: Structure | None = dataclasses.field(default=None, repr=False, kw_only=True)
    # x0 is a solution already
    _is_polishing: bool = dataclasses.field(default=False, repr=False, kw_only=True)

    @classmethod
    def _of(cls, design: Design) -> Self:
        return cls(_form=design.problem.form, _structure=design.structure)

    @property
    def _known_form(self) -> Form:
        if self._form is None:
            raise reads_the_program(self)
        return self._form

    @property
    def _matrix_size(self) -> int:
        return self._known_form.size * (self._known_form.size + self._known_form.rows)

    def _default_tol(self, eps: float) -> float:
        return DEFAULT_TOL

    def _problem(self, oracle: Oracle) -> Problem:
        return problem_of(oracle, is_lifted=self._structure is not None)

    def _fixed(self, oracle: Oracle, parameters: Parameters, box: Box | None) -> Model:
        return self._problem(oracle).fixed(self._structure, parameters, box)

    def _model(self, oracle: Oracle, parameters: Parameters, question: Question) -> Model:
        return self._problem(oracle).model(self._structure, parameters, question)

    def _first(self, x0: Array, box: Box | None, learnt: Learnt | None) -> Iterate:
        form, x0 = self._known_form, widening.widened(x0)
        units, closeness = start.units_of(x0), start.usual_closeness(form)
        margins = th.INSET * units
        if self._is_polishing:
            closeness, margins = th.POLISHING_CLOSENESS, th.POLISHING_CLOSENESS * margins
            x0 += margins * signs(0, x0)  # right at its minimum, a fourth power passes for flat
        is_warm = learnt is not None and not self._is_polishing and learnt.total == form.conditions
        if box is not None:
            margins *= jnp.where(is_warm, th.WARM_CLOSENESS, 1)
            x0 = start.within_bounds(x0, widening.widened(box), margins)
        more = (0, form.size - form.unknowns)
        first = first_iterate(
            form, jnp.pad(x0, more), jnp.pad(units, more, constant_values=1), closeness
        )
        if learnt is None or self._is_polishing:
            return first
        course = first.course._replace(
            closeness=jnp.where(is_warm, th.WARM_CLOSENESS, first.course.closeness),
            warm_steps=is_warm * jnp.int32(th.MOST_WARM_STEPS),
        )
        return first._replace(
            course=course, earlier=widening.widened(learnt.recalled(form.conditions))
        )

    def _lessons(self, now: Iterate) -> tuple[Array, Array]:
        """Its one number says whether it has converged on its active set."""
        is_exact = (now.status == int(Status.CONVERGED)) & ~jnp.any(now.modes.barrier)
        return is_exact[None], active_set.telling(self._known_form, now.trial, now.modes)

    def _next(
        self, now: Iterate, fixed: Model, model: Model, tol: Array, start_size: Array
    ) -> Iterate:
        return _advance(self._known_form, now, model.completed(fixed), tol, start_size)
