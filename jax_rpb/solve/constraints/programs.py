"""What is compiled for a constrained loss, beside its stages. It lives as long as that loss."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program import kinks
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Program
from jax_rpb.solution import Certificate, History, Solution, first_status, method_code
from jax_rpb.solve.constraints import penalty, statement
from jax_rpb.solve.loops.carry import Inputs


class Programs:
    def __init__(self, oracle: Oracle) -> None:
        self.oracle = oracle
        self.first = jax.jit(functools.partial(_first, oracle))
        self.look = jax.jit(functools.partial(_look, oracle))
        self.shaped = jax.jit(functools.partial(_shaped, oracle))

    @functools.cached_property
    def penalised(self) -> Program:
        return Program(penalty.penalised(self.oracle))

    @functools.cached_property
    def lagrangian(self) -> Oracle:
        return penalty.lagrangian(self.oracle)

    @functools.cached_property
    def own_kinks(self) -> kinks.Reading:
        return penalty.reading(self.oracle)

    @staticmethod
    def of(program: Program) -> "Programs":
        oracle = dataclasses.replace(program.oracle)
        return program.compiled.find_or_make(Programs, lambda: Programs(oracle))


def _rows(points: Array, losses: Array, centre: Array) -> History:
    zeros = jnp.zeros(len(points), points.dtype)
    losses, centre = losses.astype(zeros.dtype), centre.astype(zeros.dtype)
    return History(points, losses, centre + zeros, zeros > 0, zeros, zeros, zeros)


def _first(oracle: Oracle, parameters: Parameters, inputs: Inputs) -> Solution:
    """One evaluation, at the start."""
    box, x = inputs.settings.box, oracle.layout.flatten(inputs.x0)
    x = x if box is None else box.clip(x)
    value, found = oracle.loss(x, parameters)
    count, unknown = jnp.zeros((), jnp.int32), Certificate(*[jnp.full((), jnp.inf, x.dtype)] * 3)
    return Solution(
        *(x, value, found, first_status(), count + 1, count, unknown),
        history=_rows(x[None], value[None], value),
        _suspect=jnp.zeros((), bool),
        _method=method_code(type(inputs.opening.method).__name__),
        violation=jnp.zeros((), x.dtype),
        multipliers=(jnp.zeros_like(found.values),),
    )


def _look(
    oracle: Oracle, parameters: Parameters, points: Array, centre: Array
) -> tuple[History, Array]:
    def one(x: Array) -> tuple[Array, Array]:
        value, found = oracle.loss(x, parameters)
        return value, found.values

    losses, values = jax.lax.map(one, points)
    return _rows(points, losses, centre), values


def _shaped(oracle: Oracle, x: Array, multipliers: Array) -> dict[str, Any]:
    by_constraint = statement.by_constraint(multipliers, oracle)
    return {"x": oracle.layout.unflatten(x), "multipliers": by_constraint}
