"""`Newton`, as the layers above see it."""

import dataclasses
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jax_rpb.core.domain import signs
from jax_rpb.core.method import options
from jax_rpb.core.wide import Steps, WideMethod
from jax_rpb.multipliers.newton import start, step
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.iterate import Iterate, Stage, first_iterate
from jax_rpb.multipliers.newton.problem import problem_of
from jax_rpb.program import widening
from jax_rpb.program.box import Box
from jax_rpb.program.oracle import Oracle, Parameters

DEFAULT_TOL = 1e-8


@options("_is_warm")
@dataclass(frozen=True)
class Newton(WideMethod[Iterate]):
    """A primal-dual interior-point method on the traced loss, its kinks and its constraints.

    It factors a dense matrix at each step, in float64 whatever the caller's dtype.
    """

    _is_warm: bool = dataclasses.field(default=False, repr=False, kw_only=True)  # x0 is a solution

    def _default_tol(self, eps: float) -> float:
        return DEFAULT_TOL

    def _first(self, oracle: Oracle, x0: Array, box: Box | None) -> Iterate:
        form, x0 = problem_of(oracle).form, widening.widened(x0)
        units, closeness = start.units_of(x0), 1.0 if form.is_quadratic else th.CURVED_CLOSENESS
        margins = th.INSET * units
        if self._is_warm:
            closeness, margins = th.WARM_CLOSENESS, th.WARM_CLOSENESS * margins
            x0 += margins * signs(0, x0)  # right at its minimum, a fourth power passes for flat
        x0 = x0 if box is None else start.within_bounds(x0, widening.widened(box), margins)
        more = (0, form.size - form.unknowns)
        units = jnp.pad(units, more, constant_values=1)
        return first_iterate(form, jnp.pad(x0, more), units, closeness)

    def _steps(
        self, oracle: Oracle, parameters: Parameters, box: Box | None, tol: Array, start_size: Array
    ) -> Steps[Iterate]:
        problem = problem_of(oracle)
        fixed, (tol, start_size) = problem.fixed(parameters, box), widening.widened((tol, start_size))

        def advance(now: Iterate) -> Iterate:
            model = problem.model(fixed, now.trial, now.course.restores, now.stage == int(Stage.START))
            return step.advance(problem.form, now, model, tol, start_size)

        return advance
