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
from jax_rpb.multipliers.linear.matrices import Sparse
from jax_rpb.multipliers.linear.symmetric import Linear
from jax_rpb.multipliers.newton.form import Form, Matrices, Model, Question
from jax_rpb.multipliers.newton.structure import Structure
from jax_rpb.program import jaxprs, widening
from jax_rpb.program.box import Box
from jax_rpb.program.kinks.epigraph import Epigraph
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.sparsity import Pattern, pattern_of


class _Programs(NamedTuple):
    first_order: Callable[..., Any]
    jacobian: Callable[..., Array]
    hessian: Callable[..., Array]
    true_values: Callable[..., Any] | None


def _products(function: Callable[[Array], Array], point: Array) -> tuple[Linear, Linear]:
    """With its Jacobian there, and with the transpose."""
    return (
        lambda tangent: jax.jvp(function, (point,), (tangent,))[1],
        lambda cotangent: jax.vjp(function, point)[1](cotangent)[0],
    )


def _matrices(structure: Structure | None, values: list[Any], is_fixed: bool) -> Matrices:
    """From the Jacobian's and the Hessian's values, which may be None. Indices are all fixed."""
    values, indices = [*values, *jax.tree.map(jnp.abs, values)], None
    if structure is not None:
        both = structure.jacobian, structure.hessian
        arrays = [(own.rows, own.columns) for own in both], structure.indices
        # The compiler would try to work out whatever it can from constants, and very slowly.
        known: Any = jax.lax.optimization_barrier(arrays) if is_fixed else None
        unknown: Any = [(None, None)] * 2, None
        places, indices = known or unknown
        triples = zip(values, places * 2, both * 2, strict=True)
        values = [Sparse(own, at[0], at[1], found.shape) for own, at, found in triples]
    return Matrices._make((*values, indices))


class Problem:
    """Raises `NotImplementedError`, with the reason, if the loss has no such form."""

    def __init__(self, oracle: Oracle, is_lifted: bool) -> None:
        if oracle.supplies_subgradient:
            raise NotImplementedError("value_and_grad=True hides its second derivatives")
        self.oracle = dataclasses.replace(oracle)  # a copy, which does not keep its key alive
        self.epigraph = epigraph = Epigraph(oracle, is_lifted)
        self.has_vjp = any("vjp" in e.primitive.name for e in jaxprs.equations(oracle.program))
        self._programs = weakref.WeakKeyDictionary[Any, _Programs]()
        self._limits = widening.traced(epigraph.limits, oracle.types[1])
        self.form = Form(
            oracle.layout.size,
            epigraph.size + 1,
            epigraph.constraints + epigraph.defects,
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

    def _at_no_levels(self, parameters: Parameters, variables: Array) -> tuple[Array, Array]:
        return self.smooth(parameters, variables, jnp.zeros(self.form.groups, variables.dtype))

    def _rows(self, parameters: Parameters, variables: Array) -> Array:
        return self._at_no_levels(parameters, variables)[1]

    def _gradient(self, parameters: Parameters, factors: Array, variables: Array) -> Array:
        """Of the Lagrangian."""

        def lagrangian(variables: Array) -> Array:
            value, rows = self._at_no_levels(parameters, variables)
            return factors[0] * value + (0 if self.form.rows_are_affine else factors[1:] @ rows)

        return jax.grad(lagrangian)(variables)

    def patterns(self, parameter: Callable[[int], Any], limit: float) -> tuple[Pattern, Pattern]:
        """Of the Jacobian and the Hessian. The arguments are those of `pattern_of`."""
        types, point = self.oracle.types[1], self.vector(self.form.size)

        def found(function: Callable[..., Array], is_reverse: bool, *given: Any) -> Pattern:
            def product(*arguments: Any) -> Array:
                *fixed, variables, seed = arguments
                products = _products(functools.partial(function, *fixed), variables)
                return products[is_reverse](seed)

            seed = self.vector(self.form.rows) if is_reverse else point
            program = jax.make_jaxpr(numerics.own_arithmetic(product))(types, *given, point, seed)
            pattern = pattern_of(program, parameter, limit)
            return pattern.T.tocsr() if is_reverse else pattern

        jacobian = found(self._rows, self.has_vjp)
        hessian = found(self._gradient, False, self.vector(1 + self.form.rows))
        return jacobian, hessian + hessian.T

    def programs(self, structure: Structure | None) -> _Programs:
        """The first call traces them, so it must be under the caller's settings."""
        if (key := structure or self) not in self._programs:
            self._programs[key] = self._traced(structure)
        return self._programs[key]

    def _traced(self, structure: Structure | None) -> _Programs:
        form, epigraph, types = self.form, self.epigraph, self.oracle.types[1]

        def first_order(parameters: Parameters, variables: Array) -> tuple[Array, ...]:
            both, levels = jax.value_and_grad(self.smooth, (1, 2), True), self.vector(form.groups)
            (value, rows), slopes = both(parameters, variables, jnp.zeros_like(levels))
            return value, *slopes, rows

        def jacobian(parameters: Parameters, variables: Array) -> Array:
            rows = functools.partial(self._rows, parameters)
            if structure is not None:
                return structure.jacobian.entries(*_products(rows, variables), variables.dtype)
            mode = jax.jacrev if self.has_vjp or form.rows < form.size else jax.jacfwd
            return mode(rows)(variables)

        def hessian(parameters: Parameters, variables: Array, factors: Array) -> Array:
            gradient = functools.partial(self._gradient, parameters, factors)
            if structure is None:
                return jax.jacfwd(gradient)(variables)
            product = _products(gradient, variables)[0]
            return structure.hessian.entries(product, product, variables.dtype)

        point, has_more = self.vector(form.size), form.size > form.unknowns + 1
        return _Programs(
            widening.traced(first_order, types, point),
            widening.traced(jacobian, types, point),
            widening.traced(hessian, types, point, self.vector(1 + form.rows)),
            widening.traced(epigraph.values, types, point) if has_more else None,
        )

    def sides(self, box: Any, limits: Any, absent: float) -> Array:
        """One vector from two pairs of lower and upper limits. Any of them may be None."""
        form, parts = self.form, []
        for side, sign in enumerate((-1, 1)):
            sizes = (form.unknowns, form.size - form.unknowns, form.stated)
            for pair, size in zip((box, None, limits), sizes, strict=True):
                limit = None if pair is None else pair[side]
                parts.append(jnp.full(size, absent) if limit is None else sign * limit)
            parts.append(jnp.zeros(form.defects))
        return jnp.concatenate(widening.widened(parts))

    def limits(self, parameters: Parameters, box: Box | None) -> Array:
        return self.sides(box, self._limits(parameters), jnp.inf)

    @numerics.own_arithmetic
    def fixed(self, structure: Structure | None, parameters: Parameters, box: Box | None) -> Model:
        """The parts of a model that are the same everywhere. The others are None."""
        form, programs = self.form, self.programs(structure)
        # Of constants that `jit` has built in, the compiler would work them out, and very slowly.
        parameters = list(map(jax.lax.optimization_barrier, parameters))
        anywhere, jacobian, hessian = jnp.zeros(form.size), None, None
        if form.rows_are_affine:
            jacobian = programs.jacobian(parameters, anywhere)
        if form.is_quadratic:
            hessian = programs.hessian(parameters, anywhere, jnp.ones(1 + form.rows))
        matrices = _matrices(structure, [jacobian, hessian], is_fixed=True)
        known = {"matrices": matrices, "limits": self.limits(parameters, box)}
        return Model._make(map(known.get, Model._fields))

    @numerics.own_arithmetic
    def model(
        self, structure: Structure | None, parameters: Parameters, question: Question
    ) -> Model:
        """With None for the parts that are `fixed`."""
        form, programs = self.form, self.programs(structure)
        variables, multipliers, restores, is_start = question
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
        first_order = programs.first_order(parameters, variables)
        matrices = _matrices(structure, [jacobian, hessian], is_fixed=False)
        return Model._make((variables, *first_order, matrices, None, true_value, true_constraints))


_problems = weakref.WeakKeyDictionary[Oracle, dict[bool, Problem]]()


def problem_of(oracle: Oracle, is_lifted: bool = False) -> Problem:
    """It lives as long as that loss. Sparse matrices are for the one that `is_lifted`."""
    known = _problems.setdefault(oracle, {})
    if is_lifted not in known:
        known[is_lifted] = Problem(oracle, is_lifted)
    return known[is_lifted]
