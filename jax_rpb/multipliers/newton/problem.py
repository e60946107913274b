"""A traced loss in the standard form, with its first and second derivatives in float64."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.newton.form import Form, Matrices, Model, Point
from jax_rpb.program import jaxprs, widening
from jax_rpb.program.box import Box
from jax_rpb.program.kinks.epigraph import Epigraph
from jax_rpb.program.oracle import Oracle, Parameters


class Fixed(NamedTuple):
    """What does not change during a solve. All of it is in float64."""

    parameters: Parameters
    limits: Array
    jacobian: tuple[Array, Array] | None  # with its absolute values
    hessian: tuple[Array, Array] | None


class _Programs(NamedTuple):
    first_order: Callable[..., Any]
    jacobian: Callable[..., Array]
    hessian: Callable[..., Array]
    limits: Callable[..., Any]
    true_values: Callable[..., Any] | None


def _with_sizes(matrix: Array) -> tuple[Array, Array]:
    return matrix, jnp.abs(matrix)


class Problem:
    """Raises `NotImplementedError`, with the reason, if the loss has no such form."""

    def __init__(self, oracle: Oracle) -> None:
        if oracle.supplies_subgradient:
            raise NotImplementedError("value_and_grad=True hides its second derivatives")
        if oracle.needs_forward_mode:
            raise NotImplementedError("it has a while_loop. Use lax.scan")
        self.oracle = dataclasses.replace(oracle)  # a copy, which does not keep its key alive
        self.epigraph = epigraph = Epigraph(oracle)
        self.form = Form(
            oracle.layout.size,
            epigraph.size + 1,
            epigraph.constraints,
            epigraph.blocks,
            epigraph.links,
            epigraph.link_of_group,
            epigraph.is_quadratic,
            epigraph.is_in_doubt,
            oracle.layout.eps,
        )

    def vector(self, size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size,), self.oracle.layout.dtype)

    def smooth(self, parameters: Parameters, variables: Array, levels: Array) -> tuple[Array, Array]:
        """The objective and the rows."""
        return self.epigraph.values(parameters, variables, levels)[:2]

    @functools.cached_property
    def programs(self) -> _Programs:
        form, epigraph, types = self.form, self.epigraph, self.oracle.types[1]
        has_vjp = any("vjp" in e.primitive.name for e in jaxprs.equations(self.oracle.program))

        def smooth(parameters: Parameters, variables: Array) -> tuple[Array, Array]:
            return self.smooth(parameters, variables, jnp.zeros(form.groups, variables.dtype))

        def first_order(parameters: Parameters, variables: Array) -> tuple[Array, ...]:
            both, levels = jax.value_and_grad(self.smooth, (1, 2), True), self.vector(form.groups)
            (value, rows), slopes = both(parameters, variables, jnp.zeros_like(levels))
            return value, *slopes, rows

        def jacobian(parameters: Parameters, variables: Array) -> Array:
            mode = jax.jacrev if has_vjp or form.rows < form.size else jax.jacfwd
            return mode(lambda variables: smooth(parameters, variables)[1])(variables)

        def hessian(parameters: Parameters, variables: Array, factors: Array) -> Array:
            def lagrangian(variables: Array) -> Array:
                value, rows = smooth(parameters, variables)
                return factors[0] * value + (0 if epigraph.rows_are_affine else factors[1:] @ rows)

            return jax.jacfwd(jax.grad(lagrangian))(variables)

        point, has_more = self.vector(form.size), form.size > form.unknowns + 1
        return _Programs(
            widening.traced(first_order, types, point),
            widening.traced(jacobian, types, point),
            widening.traced(hessian, types, point, self.vector(1 + form.rows)),
            widening.traced(epigraph.limits, types),
            widening.traced(epigraph.values, types, point) if has_more else None,
        )

    def sides(self, box: Any, limits: Any, absent: float) -> Array:
        """One vector from two pairs of lower and upper limits. Any of them may be None."""
        form, parts = self.form, []
        for side, sign in enumerate((-1, 1)):
            sizes = (form.unknowns, form.size - form.unknowns, form.constraints)
            for pair, size in zip((box, None, limits), sizes, strict=True):
                is_absent = pair is None or pair[side] is None
                parts.append(jnp.full(size, absent) if is_absent else sign * pair[side])
        return jnp.concatenate(widening.widened(parts))

    def limits(self, parameters: Parameters, box: Box | None) -> Array:
        return self.sides(box, self.programs.limits(parameters), jnp.inf)

    def fixed(self, parameters: Parameters, box: Box | None) -> Fixed:
        form, programs, parameters = self.form, self.programs, widening.widened(parameters)
        anywhere, jacobian, hessian = jnp.zeros(form.size), None, None
        if self.epigraph.rows_are_affine:
            jacobian = _with_sizes(programs.jacobian(parameters, anywhere))
        if form.is_quadratic:
            hessian = _with_sizes(programs.hessian(parameters, anywhere, jnp.ones(1 + form.rows)))
        return Fixed(parameters, self.limits(parameters, box), jacobian, hessian)

    def model(self, fixed: Fixed, point: Point, restores: Array, is_start: Array) -> Model:
        """At a start, the variables beyond x are given the values that x implies."""
        form, programs, parameters = self.form, self.programs, fixed.parameters
        variables, true = point.variables, (None, None)  # type: tuple[Array, tuple[Any, Any]]
        if programs.true_values is not None:
            value, rows, implied = programs.true_values(parameters, variables)
            true = value, rows[: form.constraints]
            variables = jnp.where(is_start, jnp.pad(implied, (0, 1)), variables)
        value, gradient, weights, rows = programs.first_order(parameters, variables)
        jacobian = fixed.jacobian or _with_sizes(programs.jacobian(parameters, variables))
        if (hessian := fixed.hessian) is None:
            on_rows = form.backward(point.multipliers, restores)[1]
            factors = jnp.concatenate([jnp.where(restores, 0.0, 1.0)[None], on_rows])
            hessian = _with_sizes(programs.hessian(parameters, variables, factors))
        matrices = Matrices(jacobian[0], hessian[0], jacobian[1], hessian[1])
        return Model(variables, value, gradient, weights, rows, matrices, fixed.limits, *true)


_problems = weakref.WeakKeyDictionary[Oracle, Problem]()


def problem_of(oracle: Oracle) -> Problem:
    """It lives as long as that loss."""
    if oracle not in _problems:
        _problems[oracle] = Problem(oracle)
    return _problems[oracle]
