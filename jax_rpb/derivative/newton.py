"""The tangents of a solution that `Newton` has found or finished, in float64."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.derivative.changes import Changes, Tangents
from jax_rpb.derivative.refusals import Validity
from jax_rpb.multipliers.newton import sensitivity
from jax_rpb.multipliers.newton.conditions import Residuals, Scale
from jax_rpb.multipliers.newton.form import Form, Model, Modes, Point, Question
from jax_rpb.multipliers.newton.iterate import Iterate
from jax_rpb.multipliers.newton.method import Newton
from jax_rpb.multipliers.newton.problem import Problem
from jax_rpb.multipliers.newton.sensitivity import Solved
from jax_rpb.program import widening
from jax_rpb.program.box import Box
from jax_rpb.program.oracle import Oracle, Parameters


def _traced_changes(problem: Problem, changes: Changes) -> Callable[..., Any]:
    """The tangents of the Lagrangian, of its two gradients, of the rows and of the limits."""
    form = problem.form

    def tangents(
        parameters: Parameters, dots: list[Array], variables: Array, levels: Array, factors: Array
    ) -> Any:
        def lagrangian(variables: Array, levels: Array, parameters: Parameters) -> Any:
            value, rows = problem.smooth(parameters, variables, levels)
            return value + factors @ jnp.where(jnp.isfinite(rows), rows, 0), rows

        def parts(variables: Array, parameters: Parameters) -> Any:
            both = jax.value_and_grad(lagrangian, (0, 1), has_aux=True)
            (value, rows), slopes = both(variables, levels, parameters)
            return value, slopes, rows, problem.epigraph.limits(parameters)

        return changes._replace(parameters=parameters, dots=dots).of(parts, variables, None)

    types = problem.oracle.types[1]
    vectors = map(problem.vector, (form.size, form.groups, form.rows))
    return widening.traced(tangents, types, [types[place] for place in changes.moving], *vectors)


def _state_types(form: Form) -> Solved:
    def like(*shape: int, dtype: Any = np.float64) -> Any:
        return jax.ShapeDtypeStruct(shape, dtype)

    each, flags = like(form.conditions), like(form.conditions, dtype=bool)
    point = Point(like(form.size), like(form.groups), each, each, like(form.links))
    return Solved(point, Modes(flags, flags), Scale(like(form.size), *[like()] * 4))


def newton_state(last: Iterate) -> Array:
    return widening.packed(Solved(last.trial, last.modes, last.scale))


def no_newton_state(method: Newton) -> Array:
    size = sum(leaf.size for leaf in jax.tree.leaves(_state_types(method._known_form)))
    return jnp.zeros((size, 2), jnp.uint32)


def from_newton(
    method: Newton,
    oracle: Oracle,
    parameters: Parameters,
    box: Box | None,
    state: Array,
    is_sound: Array,
) -> Callable[[Changes], Tangents]:
    """`state` is from `newton_state`."""
    problem, dtype = method._problem(oracle), oracle.layout.dtype
    types = _state_types(problem.form)
    form, no, parameters = problem.form, jnp.zeros((), bool), list(map(jnp.asarray, parameters))

    def of_conditions(changes: Changes, traced: Callable[..., Any]) -> Any:
        """The tangents of the Lagrangian and of the residuals, with the point held still."""
        point = widening.unpacked(state, types).point
        given = widening.widened((parameters, changes.dots))
        factors = form.backward(point.multipliers, no)[1]
        value, slopes, rows, limits = traced(*given, point.variables, point.levels, factors)
        sides = problem.sides((changes.lower, changes.upper), limits, 0.0).reshape(2, -1)
        # An equality is kept as an upper side, but moves with the limit that it presses on.
        presses_down = form.parted(point.multipliers)[0][1] < 0
        is_pinned = form.parted(form.is_pinned(problem.limits(given[0], box), no))[0][1]
        upper = jnp.where(is_pinned & presses_down, -sides[0], sides[1])
        sides = jnp.pad(jnp.concatenate([sides[0], upper]), (0, form.conditions - form.sides))
        still = jnp.zeros_like(point.variables), jnp.zeros_like(point.levels)
        conditions = form.forward(still[0], rows, still[1], no) - sides
        residuals = Residuals(slopes[0], slopes[1], jnp.zeros_like(point.weights), conditions)
        return value - point.multipliers @ sides, residuals

    def modelled() -> tuple[Model, Solved]:
        solved, wide = widening.unpacked(state, types), widening.widened(parameters)
        question = Question(solved.point.variables, solved.point.multipliers, no, no)
        fixed = method._fixed(oracle, wide, box)
        return method._model(oracle, wide, question).completed(fixed), solved

    def tangents(changes: Changes) -> Tangents:
        traced = _traced_changes(problem, changes)

        @numerics.own_arithmetic
        def of_fun() -> Array:
            """The envelope theorem."""
            return of_conditions(changes, traced)[0].astype(dtype)

        @numerics.own_arithmetic
        def of_point() -> tuple[Array, Array]:
            residuals = of_conditions(changes, traced)[1]
            variables, multipliers = sensitivity.response(form, modelled, residuals)
            multipliers = form.backward(multipliers, no)[1][: form.stated]
            return variables[: form.unknowns].astype(dtype), multipliers.astype(dtype)

        # Apart, so that the compiler drops the second if only the loss is differentiated.
        fun, (x, multipliers) = widening.region(of_fun), widening.region(of_point)
        by_constraint = (multipliers,) if oracle.is_constrained else ()
        return Tangents(x, fun, by_constraint, Validity(is_sound, is_sound))

    return tangents
