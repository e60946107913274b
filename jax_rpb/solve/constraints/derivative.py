"""The derivative of a constrained solve, which is that of an exact penalty's."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import sampling
from jax_rpb.core.domain import Domain
from jax_rpb.derivative import Linearised, semismooth
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import Solution, Status
from jax_rpb.solve.constraints import penalty, steering

POLISHED_VIOLATION = 1e3  # accuracies of the polished point, in the constraints' spans
LEAST_WEIGHT = 0.03  # of the usual. Under a large one, a kink inside a constraint converges slowly


@numerics.own_arithmetic
def linearised(
    oracle: Oracle, parameters: Parameters, domain: Domain, x0: Array, solution: Solution
) -> Linearised:
    """`solution` is flat."""
    x = solution.x

    def values_at(point: Array) -> tuple[Array, Array]:
        value, found = oracle.loss(point, parameters)
        return value.astype(x.dtype), found.values

    sizes = sampling.sizes_at(x, x0, domain)
    beside = sampling.points(x, sizes, domain)[0]
    pull_back = jax.vjp(values_at, beside)[1]
    one, multipliers = jnp.ones((), x.dtype), solution.multipliers[0]
    slopes = abs(pull_back((one, 0 * multipliers))[0]) + abs(pull_back((0 * one, multipliers))[0])
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    sizes = sampling.by_effect(sizes, x, solution.fun.astype(x.dtype), slopes)
    points = sampling.points(x, sizes, domain)
    losses, values = jax.lax.map(values_at, jnp.concatenate([x[None], points]))
    slope, scales = (jnp.where(v > 0, v, 1) for v in map(sampling.variation, (losses, values)))
    limits = oracle.loss(x, parameters)[1].limits
    weights = steering.WEIGHT_MARGIN * jnp.maximum(
        jnp.abs(multipliers), LEAST_WEIGHT * slope / scales
    )
    spans = jnp.maximum(jnp.maximum(scales, jnp.abs(values[0])), steering.gaps(values[0], limits))

    found = semismooth.Found(x, x0, solution.status == int(Status.CONVERGED))
    extras = [weights, spans, jnp.zeros_like(spans)]
    linear = semismooth.linearised(
        penalty.derived(oracle).lagrangian, parameters, domain, found, extras
    )
    # With too small a weight, the polishing would have left the constraints.
    over = penalty.excesses(values_at(linear.polished.x)[1], limits)
    is_feasible = jnp.all(over <= POLISHED_VIOLATION * linear.saddle.accuracy * spans)
    return Linearised(solution, linear.requiring(is_feasible).tangents)
