"""The derivative of a solve, as a rule for JAX."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jax_rpb import numerics
from jax_rpb.derivative.changes import Changes, Linearised
from jax_rpb.derivative.refusals import Validity, first_order_only
from jax_rpb.program import devices, gradients
from jax_rpb.program.box import Box
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import PyTree, Solution

T = TypeVar("T")


def _zero_like(leaf: Array) -> Any:
    is_float = jnp.issubdtype(leaf.dtype, jnp.inexact)
    return jnp.zeros_like(leaf) if is_float else np.zeros(leaf.shape, jax.dtypes.float0)


def _nan_unless(holds: Array, results: PyTree, causes: PyTree) -> PyTree:
    """Compiled code cannot raise, and any number but NaN would pass for a derivative.

    It multiplies the input tangents directly: in reverse mode a later mask could drop it.
    """
    totals = [jnp.sum(dot).real for dot in devices.retyped(jax.tree.leaves(causes), frozenset())]

    def marked(result: Array) -> Array:
        mark = jnp.where(holds, 0, jnp.nan).astype(result.dtype)
        return sum((mark * total.astype(result.dtype) for total in totals), result)

    return jax.tree.map(marked, results)


@custom_vmap
def _true_for_each_member(causes: PyTree) -> Array:
    return jnp.ones((), bool)


@_true_for_each_member.def_vmap
def _true_for_the_batch(size: int, _: Any, causes: PyTree) -> tuple[Array, bool]:
    return jnp.broadcast_to(_true_for_each_member(causes), size), True


def _batched_alike(
    solution: Solution, validity: Validity, causes: PyTree
) -> tuple[Solution, Validity]:
    """Under a `vmap` of any of the causes, every result has the batch as its first axis.

    `vmap` of `jit` notes each result's batch axis from the plain solve. If a derivative is then
    taken, JAX assumes without checking that the rule's results have the same.
    """
    true = _true_for_each_member(jax.tree.leaves((causes, solution.status)))
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), (solution, validity))


def differentiable(
    run: Callable[[Parameters, T], Solution],
    linearise: Callable[[Parameters, T], Linearised],
    oracle: Oracle,
    own_aux: Callable[[PyTree], PyTree] = lambda aux: aux,
) -> Callable[[Parameters, Box | None, T], tuple[Solution, Validity]]:
    """`run`, with a derivative by the parameters and by the bounds, which its inputs hold too."""

    @jax.custom_jvp
    def solve(parameters: Parameters, box: Box | None, inputs: T) -> tuple[Solution, Validity]:
        holds = jnp.ones((), bool)
        return _batched_alike(run(parameters, inputs), Validity(holds, holds), (parameters, inputs))

    def solve_jvp(primals: Any, dots: Any) -> Any:
        (parameters, box, inputs), (changes, box_changes, _) = primals, dots
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
        sides = [
            None if isinstance(dot, SymbolicZero) else dot for dot in box_changes or [None] * 2
        ]
        if not moving and sides[0] is sides[1] is None:
            result = solve(parameters, box, inputs)
            return result, jax.tree.map(_zero_like, result)

        given, inputs = first_order_only((parameters, box))[0], jax.lax.stop_gradient(inputs)
        solution, tangents = linearise(given, inputs)

        @numerics.own_arithmetic
        def linear(dots: tuple[list[Array], list[Any]]) -> tuple[Any, Validity]:
            changes = Changes(given, moving, dots[0], *dots[1])
            found = tangents(changes)
            x_dot, multipliers_dot = _nan_unless(
                found.validity.of_x, (found.x, found.multipliers), dots
            )
            fun_dot = _nan_unless(found.validity.of_fun, found.fun, dots).astype(solution.fun.dtype)
            aux_dot = None
            if solution.aux is not None:
                aux_dot = changes.of(lambda *at: own_aux(oracle.loss(*at)[1]), solution.x, x_dot)
            return (x_dot, fun_dot, aux_dot, multipliers_dot), found.validity

        apply = gradients.through_matrix(linear) if oracle.needs_forward_mode else linear
        found, validity = apply(([changes[i] for i in moving], sides))
        named = dict(zip(("x", "fun", "aux", "multipliers"), found, strict=True))
        solution_dot = dataclasses.replace(jax.tree.map(_zero_like, solution), **named)
        result = _batched_alike(solution, validity, (given, inputs))
        return result, (solution_dot, jax.tree.map(_zero_like, validity))

    solve.defjvp(solve_jvp, symbolic_zeros=True)
    return lambda parameters, box, inputs: solve(parameters, box, jax.lax.stop_gradient(inputs))
