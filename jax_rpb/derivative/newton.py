"""The tangents of a solution that `Newton` has found or finished, in float64."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.derivative.changes import Changes, Tangents
from jax_rpb.derivative.refusals import Validity
from jax_rpb.multipliers.newton import active_set, sensitivity
from jax_rpb.multipliers.newton.conditions import Residuals, assessed
from jax_rpb.multipliers.newton.iterate import Iterate, first_iterate
from jax_rpb.multipliers.newton.problem import Problem, problem_of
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


def _state_types(problem: Problem) -> Iterate:
    with jax.enable_x64(True):
        variables = jax.ShapeDtypeStruct((problem.form.size,), jnp.float64)
        first = functools.partial(first_iterate, problem.form, closeness=1.0)
        return jax.eval_shape(first, variables, variables)


def no_newton_state(oracle: Oracle) -> Array:
    """As long as a packed `Iterate`."""
    size = sum(leaf.size for leaf in jax.tree.leaves(_state_types(problem_of(oracle))))
    return jnp.zeros((size, 2), jnp.uint32)


def from_newton(
    oracle: Oracle, parameters: Parameters, box: Box | None, state: Array, is_sound: Array
) -> Callable[[Changes], Tangents]:
    """`state` is the last `Iterate`, packed."""
    problem, dtype = problem_of(oracle), oracle.layout.dtype
    types = _state_types(problem)
    form, no, parameters = problem.form, jnp.zeros((), bool), list(map(jnp.asarray, parameters))

    def of_conditions(changes: Changes, traced: Callable[..., Any], now: Iterate) -> Any:
        """The tangents of the Lagrangian and of the residuals, with the point held still."""
        point, given = now.trial, widening.widened((parameters, changes.dots))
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

    def tangents(changes: Changes) -> Tangents:
        traced = _traced_changes(problem, changes)

        @numerics.own_arithmetic
        def of_fun() -> Array:
            """The envelope theorem."""
            return of_conditions(changes, traced, widening.unpacked(state, types))[0].astype(dtype)

        @numerics.own_arithmetic
        def of_point() -> tuple[Array, Array]:
            now = widening.unpacked(state, types)
            wide = widening.widened(parameters)
            model = problem.model(wide, now.question).completed(problem.fixed(wide, box))
            at = assessed(form, model, now.trial, now.modes, no, now.scale)
            # A solve that ended inside its barriers would give a blend of the two sides of a kink.
            point, modes = active_set.identified(form, model, at, at.point, at.values, ~no)
            point, modes = numerics.select(
                jnp.any(at.modes.barrier), (point, modes), (at.point, at.modes)
            )
            at, residuals = (
                at._replace(point=point, modes=modes),
                of_conditions(changes, traced, now)[1],
            )
            variables, multipliers = sensitivity.response(form, model.matrices, at, residuals)
            multipliers = form.backward(multipliers, no)[1][: form.constraints]
            return variables[: form.unknowns].astype(dtype), multipliers.astype(dtype)

        # Apart, so that the compiler drops the second if only the loss is differentiated.
        fun, (x, multipliers) = widening.region(of_fun), widening.region(of_point)
        by_constraint = (multipliers,) if oracle.is_constrained else ()
        return Tangents(x, fun, by_constraint, Validity(is_sound, is_sound))

    return tangents
