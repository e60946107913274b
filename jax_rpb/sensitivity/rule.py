"""The derivative of a solve, as a rule for JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_rpb import numerics
from jax_rpb.drivers.carry import Inputs
from jax_rpb.sensitivity.ending import Run, has_ended_well, solve_sharply
from jax_rpb.sensitivity.pieces import Landscape
from jax_rpb.sensitivity.refusals import first_order_only, refuse_unless_possible
from jax_rpb.sensitivity.ridge import find_ridge
from jax_rpb.sensitivity.tangent import tangents
from jax_rpb.solution import Solution
from jax_rpb.tracing import gradients
from jax_rpb.tracing.oracle import Oracle, Parameters

Solve = Callable[[Parameters, Inputs], tuple[Solution, Array]]


def _zero_like(leaf: Array) -> Any:
    is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


def differentiable(run: Run, oracle: Oracle) -> Solve:
    """`run`, with a derivative. Its second result is false where that derivative does not hold."""

    @jax.custom_jvp
    def solve(parameters: Parameters, inputs: Inputs) -> tuple[Solution, Array]:
        return run(parameters, inputs, lambda _: None).solution, jnp.ones((), bool)

    def solve_jvp(primals: Any, all_changes: Any) -> Any:
        (parameters, inputs), (changes, _) = primals, all_changes
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        if not moving:
            result = solve(parameters, inputs)
            return result, jax.tree.map(_zero_like, result)
        refuse_unless_possible(oracle, inputs)

        def with_moving(moved: list[Array]) -> Parameters:
            replaced = dict(zip(moving, moved, strict=True))
            return [replaced.get(i, parameter) for i, parameter in enumerate(given)]

        given = first_order_only(parameters)
        moved, changes = [given[i] for i in moving], [changes[i] for i in moving]
        solution, (x, status, threshold, units) = solve_sharply(run, oracle, given, inputs)

        def loss(x: Array, moved: list[Array]) -> tuple[Array, Array]:
            value, gradient, _ = oracle.answer(x, with_moving(moved))
            return value.astype(x.dtype), gradient

        landscape = Landscape(lambda x: loss(x, moved), units, oracle.layout.representable)
        ridge = numerics.own_arithmetic(find_ridge)(landscape, x, threshold)
        sound = ridge.holds & has_ended_well(solution.status) & has_ended_well(status)

        @numerics.own_arithmetic
        def linear(changes: list[Array]) -> tuple[Any, Array]:
            in_step = bool(oracle.axes)
            x_dot, fun_dot, found_again = tangents(loss, ridge, units, moved, changes, in_step)
            # Compiled code cannot raise, and any number but NaN would pass for a derivative.
            mark = jnp.where(sound & found_again, 1, jnp.nan).astype(x.dtype)
            x_dot, fun_dot = mark * x_dot, (mark * fun_dot).astype(solution.fun.dtype)
            aux_dot = None
            if solution.aux is not None:
                aux_dot = jax.jvp(
                    lambda x, moved: oracle.loss(x, with_moving(moved))[1],
                    (solution.x, moved),
                    (x_dot, changes),
                )[1]
            return (x_dot, fun_dot, aux_dot), sound & found_again

        apply = gradients.through_matrix(linear) if oracle.needs_forward_mode else linear
        (x_dot, fun_dot, aux_dot), holds = apply(changes)
        zeros = jax.tree.map(_zero_like, solution)
        dots = dataclasses.replace(zeros, x=x_dot, fun=fun_dot, aux=aux_dot)
        return (solution, holds), (dots, _zero_like(holds))

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return lambda parameters, inputs: solve(parameters, jax.lax.stop_gradient(inputs))
