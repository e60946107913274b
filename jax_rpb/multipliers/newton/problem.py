"""A traced loss in the standard form, with its first and second derivatives in float64."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.newton.form import Form, Matrices, Model, Question
from jax_rpb.program import jaxprs, widening
from jax_rpb.program.box import Box
from jax_rpb.program.kinks.epigraph import Epigraph
from jax_rpb.program.oracle import Oracle, Parameters


class _Programs(NamedTuple):
    first_order: Callable[..., Any]
    jacobian: Callable[..., Array]
    hessian: Callable[..., Array]
    limits: Callable[..., Any]
    true_values: Callable[..., Any] | None


def _matrices(jacobian: Any, hessian: Any) -> Matrices:
    return Matrices(jacobian, hessian, *jax.tree.map(jnp.abs, (jacobian, hessian)))


class Problem:
    """Raises `NotImplementedError`, with the reason, if the loss has no such form."""

    def __init__(self, oracle: Oracle) -> None:
        if oracle.supplies_subgradient:
            raise NotImplementedError("value_and_grad=True hides its second derivatives")
        self.oracle = dataclasses.replace(oracle)  # a copy, which does not keep its key alive
        self.epigraph = epigraph = Epigraph(oracle)
        self.form = Form(
            oracle.layout.size,
            epigraph.size + 1,
            epigraph.constraints,
            epigraph.blocks,
            epigraph.links,
            epigraph.runs,
            epigraph.rows_are_affine,
            epigraph.is_quadratic,
            epigraph.is_in_doubt,
            oracle.layout.eps,
        )

    def vector(self, size: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((size,), self.oracle.layout.dtype)

    def smooth(
        self, parameters: Parameters, variables: Array, levels: Array
    ) -> tuple[Array, Array]:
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
                return factors[0] * value + (0 if form.rows_are_affine else factors[1:] @ rows)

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
                limit = None if pair is None else pair[side]
                parts.append(jnp.full(size, absent) if limit is None else sign * limit)
        return jnp.concatenate(widening.widened(parts))

    def limits(self, parameters: Parameters, box: Box | None) -> Array:
        return self.sides(box, self.programs.limits(parameters), jnp.inf)

    @numerics.own_arithmetic
    def fixed(self, parameters: Parameters, box: Box | None) -> Model:
        """The parts of a model that are the same everywhere. The others are None."""
        form, programs = self.form, self.programs
        # Of constants that `jit` has built in, the compiler would work them out, and very slowly.
        parameters = list(map(jax.lax.optimization_barrier, parameters))
        anywhere, jacobian, hessian = jnp.zeros(form.size), None, None
        if form.rows_are_affine:
            jacobian = programs.jacobian(parameters, anywhere)
        if form.is_quadratic:
            hessian = programs.hessian(parameters, anywhere, jnp.ones(1 + form.rows))
        known = {"matrices": _matrices(jacobian, hessian), "limits": self.limits(parameters, box)}
        return Model._make(map(known.get, Model._fields))

    @numerics.own_arithmetic
    def model(self, parameters: Parameters, question: Question) -> Model:
        """With None for the parts that are `fixed`."""
        form, programs, (variables, multipliers, restores, is_start) = (
            self.form,
            self.programs,
            question,
        )
        jacobian = hessian = true_value = true_constraints = None
        if programs.true_values is not None:
            true_value, rows, implied = programs.true_values(parameters, variables)
            true_constraints = rows[: form.constraints]
            variables = jnp.where(is_start, jnp.pad(implied, (0, 1)), variables)
        if not form.rows_are_affine:
            jacobian = programs.jacobian(parameters, variables)
        if not form.is_quadratic:
            on_rows = form.backward(multipliers, restores)[1]
            factors = jnp.concatenate([jnp.where(restores, 0.0, 1.0)[None], on_rows])
            hessian = programs.hessian(parameters, variables, factors)
        first_order, matrices = (
            programs.first_order(parameters, variables),
            _matrices(jacobian, hessian),
        )
        return Model._make((variables, *first_order, matrices, None, true_value, true_constraints))


_problems = weakref.WeakKeyDictionary[Oracle, Problem]()


def problem_of(oracle: Oracle) -> Problem:
    """It lives as long as that loss."""
    if oracle not in _problems:
        _problems[oracle] = Problem(oracle)
    return _problems[oracle]
