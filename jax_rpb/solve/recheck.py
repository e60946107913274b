"""Evaluate the loss itself at the result, where the solve had its values from a custom rule.

That is so when both the function and its rule call back into Python: see `primals.are_in_doubt`.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.program import primals
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree, Solution, Status, first_status
from jax_rpb.solve.constraints.penalty import largest_violation
from jax_rpb.solve.loops import jobs
from jax_rpb.solve.plan import Inputs, main_settings


class _Found(NamedTuple):
    fun: Array
    aux: PyTree
    violation: Array
    sizes: Array  # of the loss, and of the constraints


def _evaluated(oracle: Oracle, parameters: Parameters, x: Array, constrained: bool) -> _Found:
    value, aux = oracle.loss(x, parameters)
    values, violation = jnp.zeros(1, x.dtype), jnp.zeros((), x.dtype)
    if constrained:
        aux, values, violation = aux.aux, aux.values, largest_violation(aux.values, aux.limits)
    sizes = jnp.stack([jnp.abs(value).astype(x.dtype), jnp.max(jnp.abs(values))])
    return _Found(value, aux, violation, sizes)


@numerics.own_arithmetic
def _differ(found: _Found, claimed: Solution, sizes: Array, eps: float) -> Array:
    """In the first half of their digits. A violation may be smaller than was claimed."""
    room = max(eps, numerics.eps(found.fun)) ** 0.5 * sizes
    assert claimed.violation is not None
    same_value = jnp.abs(found.fun - claimed.fun) <= room[0]
    return ~(same_value & (found.violation - claimed.violation <= room[1]))


def _check(
    oracle: Oracle, parameters: Parameters, given: tuple[Solution, Inputs], constrained: bool
) -> tuple[_Found, Array]:
    (claimed, inputs), layout = given, oracle.layout
    x, x0, settings = (
        layout.flatten(claimed.x),
        layout.flatten(inputs.x0),
        main_settings(inputs.plan),
    )
    x0 = settings.domain.allowed(x0)
    matters = claimed.success & (settings.noise is None)

    def evaluate(now: tuple[Array, Array, _Found]) -> tuple[Array, Array, _Found]:
        """At x, and then at x0 if they differ, since a value near 0 shows no size of its own."""
        count, _, found = now
        new = _evaluated(oracle, parameters, jnp.where(count == 0, x, x0), constrained)
        found = numerics.select(count == 0, new, found)
        sizes = jnp.fmax(found.sizes, new.sizes)
        return count + 1, matters & _differ(found, claimed, sizes, layout.eps), found

    unknown = _Found(claimed.fun, claimed.aux, jnp.zeros((), x.dtype), jnp.zeros(2, x.dtype))
    first = (jnp.zeros((), jnp.int32), jnp.ones((), bool), unknown)
    _, differs, found = jax.lax.while_loop(lambda now: now[1] & (now[0] < 2), evaluate, first)
    return found, first_status((differs, Status.STALLED), otherwise=claimed.status)


def rechecked(solution: Solution, loss: Loss, inputs: Inputs) -> Solution:
    """A solve that has minimised some other function is no success."""
    oracle, constrained = loss.program.oracle, bool(solution.multipliers)
    is_differentiated = constrained or not oracle.supplies_subgradient
    if not (is_differentiated and inputs.injected is None and oracle.values_are_in_doubt):
        return solution
    parameters, given = jax.lax.stop_gradient((loss.parameters, (solution, inputs)))
    job = jobs.Job(_check, constrained)
    found, status = jobs.call(job, loss._replace(parameters=parameters), given)
    fun, aux = primals.with_values((found.fun, found.aux), (solution.fun, solution.aux))
    suspect = solution._suspect | (status != solution.status)
    changes = {"violation": found.violation, "status": status, "_suspect": suspect}
    return dataclasses.replace(solution, fun=fun, aux=aux, **changes)
