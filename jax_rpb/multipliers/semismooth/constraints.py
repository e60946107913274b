"""The sizes of the constraints and of their multipliers, which those are measured in."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.core import sampling
from jax_rpb.core.domain import Domain
from jax_rpb.program.constraints import gaps
from jax_rpb.program.oracle import Oracle, Parameters

# A multiplier's unit sets its penalty parameter. With a larger one, the Newton steps are cut short
# wherever a kink inside the constraint curves it; with a smaller, the multiplier moves slowly.
UNIT_IN_SIZES = 0.3
LEAST_SIZE = 0.03  # of the multiplier that would balance the loss's slope


class Constraints(NamedTuple):
    """An entry for each."""

    multipliers: Array  # the solve's
    units: Array  # of those
    spans: Array  # the size of the terms in its value


def measured(
    oracle: Oracle, parameters: Parameters, domain: Domain, x: Array, start: Array, given: Array
) -> Constraints:
    """At the solution `x`, which has the `given` multipliers."""

    def values_at(point: Array) -> tuple[Array, Array]:
        value, found = oracle.loss(point, parameters)
        return value.astype(x.dtype), found.values

    (value, here), sizes = oracle.loss(x, parameters), sampling.sizes_at(x, start, domain)
    pull_back = jax.vjp(values_at, sampling.points(x, sizes, domain)[0])[1]
    one = jnp.ones((), x.dtype)
    slopes = abs(pull_back((one, 0 * given))[0]) + abs(pull_back((0 * one, given))[0])
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    sizes = sampling.by_effect(sizes, x, value.astype(x.dtype), slopes)
    samples = jax.lax.map(values_at, jnp.concatenate([x[None], sampling.points(x, sizes, domain)]))
    slope, scales = (jnp.where(v > 0, v, 1) for v in map(sampling.variation, samples))
    units = UNIT_IN_SIZES * jnp.maximum(jnp.abs(given), LEAST_SIZE * slope / scales)
    spans = jnp.maximum(jnp.maximum(scales, jnp.abs(here.values)), gaps(here.values, here.limits))
    return Constraints(given, units, spans)
