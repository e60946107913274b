"""The metric with which `Adaptive` starts, and starts again to check a result."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.methods.stopping import Thresholds

VISIBLE = 100.0  # roundings of the loss that the first step must promise, to be judged at all
# Thresholds that a check's first step promises. To pass, the aggregate subgradient must shrink
# by the square root of this. Noise thresholds are large, so a check under noise promises fewer.
AMBITION = 1e4
NOISY_AMBITION = 30.0
FORGETTING = 0.1  # of the envelope, for every n + 10 steps: a max shows each coordinate seldom


def widen(envelope: Array, subgradient: Array) -> Array:
    """The envelope is the largest recent size of each coordinate of the subgradient."""
    return jnp.maximum(jnp.abs(subgradient), envelope * (1 - FORGETTING / (envelope.size + 10)))


def natural_shape(envelope: Array) -> Array:
    """Step sizes, 1 or more, at which every coordinate moves the loss alike, whatever its units."""
    largest = jnp.max(envelope)
    floored = jnp.maximum(envelope, numerics.eps(envelope) * largest)
    return jnp.where(envelope > 0, numerics.ratio(largest, floored, 1), 1)


def first_scale(
    centre: Array, subgradient: Array, envelope: Array, limits: Thresholds, first: Array
) -> Array:
    """A diagonal B for mu = 1.

    The first step is as long as x0 is large. A check owes nothing to the learnt metric, whose
    faults it is there to find.
    """
    shape = jnp.where(first, 1, natural_shape(envelope))
    slope, size = numerics.norm(shape * subgradient), jnp.maximum(numerics.rough_norm(centre), 1)
    promise = jnp.where(
        first,
        jnp.maximum(slope * size, VISIBLE * limits.rounding),
        jnp.maximum(AMBITION * limits.exact, NOISY_AMBITION * limits.noise),
    )
    length = jnp.minimum(numerics.ratio(promise, slope), size / numerics.eps(centre))
    return shape * jnp.where(length > 0, numerics.ratio(jnp.sqrt(length), jnp.sqrt(slope)), 1)
