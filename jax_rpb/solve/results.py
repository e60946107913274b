"""The solver's flat points and outputs before a solve, and the caller's own after it."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program.constraints import Outputs, Shapes
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Oracle
from jax_rpb.solution import Certificate, OnDemandHistory, Solution, Status, status_code
from jax_rpb.solve.constraints.penalty import largest_violation
from jax_rpb.solve.plan import Inputs, Interim, first_settings
from jax_rpb.solve.step.carry import Rows

unflatten, _violation = jax.jit(Layout.unflatten), jax.jit(largest_violation)


def before(x0: Array, inputs: Inputs, oracle: Oracle) -> Interim:
    value, _, aux = oracle.outputs
    count = aux.values.size if oracle.is_constrained else 0
    return Interim.before(x0, first_settings(inputs.plan), value.dtype, count)._replace(
        warm=inputs.warm
    )


def flat(solution: Solution, rows: Rows | None = None) -> Solution:
    """With its history, and with the caller's loss and aux in place of a penalty's."""
    if rows is not None:
        history = (
            rows.history
            if rows.accuracy is None
            else OnDemandHistory.of(rows.history, rows.accuracy)
        )
        solution = dataclasses.replace(solution, history=history, _row_methods=rows.methods)
    if not isinstance(found := solution.aux, Outputs):
        return solution
    largest = _violation(found.values, found.limits)
    return dataclasses.replace(solution, fun=found.value, aux=found.aux, violation=largest)


def unfinished(solution: Solution) -> Solution:
    """Between two phases, the last one's status is not the solve's, nor a penalty's certificate."""
    fields: dict[str, Any] = {"status": status_code(Status.RUNNING)}
    if isinstance(solution.aux, Outputs):
        fields["certificate"] = Certificate(*[jnp.full((), jnp.inf, solution.x.dtype)] * 3)
    return dataclasses.replace(solution, **fields)


@functools.partial(jax.jit, static_argnums=1)
def _by_constraint(multipliers: Array, shapes: Shapes) -> tuple[Array, ...]:
    pieces = jnp.split(multipliers, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.each]))
    return tuple(piece.reshape(shape) for piece, shape in zip(pieces, shapes.each, strict=False))


def shaped(solution: Solution, oracle: Oracle) -> Solution:
    """A flat solution, with x shaped as x0 and the multipliers as the constraints."""
    if not oracle.layout.is_flat:
        solution = dataclasses.replace(solution, x=unflatten(oracle.layout, solution.x))
    if not oracle.is_constrained:
        return solution
    multipliers = _by_constraint(solution.multipliers[0], oracle.outputs[2].shapes)
    return dataclasses.replace(solution, multipliers=multipliers)
