"""How much functions vary near a point, from a few values beside it.

Weights and tests are multiples of these, so the caller's units drop out.
Values serve where slopes would not: on a kink, at the centre of a ball, and in a black box.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import Domain

POINTS = 5
REACH = 0.03  # of the variables' sizes
SMALLEST = 1e-3  # size of a variable that started at 0, however near 0 all the others have come
FAINT = 1e-3  # of the loss: with a smaller effect, x may be what rounding has left of 0


def sizes_at(x: Array, start: Array, domain: Domain) -> Array:
    typical = jnp.clip(numerics.norm(x) / x.size**0.5, SMALLEST, 1)
    typical = jnp.where(jnp.any(x != 0), typical, 1)
    sizes = jnp.maximum(jnp.abs(x), jnp.where(start == 0, typical, jnp.minimum(jnp.abs(start), 1)))
    if domain.box is not None:
        sizes = jnp.minimum(sizes, domain.box.upper - domain.box.lower)
    return sizes


def by_effect(sizes: Array, x: Array, value: Array, slopes: Array) -> Array:
    """Where `sizes` are a guess, no more than has the variables' mean effect on the loss."""
    effect = jnp.maximum(slopes @ jnp.abs(x), FAINT * jnp.abs(value)) / x.size
    limit = jnp.where(effect > 0, numerics.ratio(effect, slopes, jnp.inf), jnp.inf)
    return jnp.minimum(sizes, jnp.maximum(jnp.abs(x), limit))


def points(x: Array, sizes: Array, domain: Domain) -> Array:
    def point(seed: Array) -> Array:
        # The lengths vary as well as the signs, since bounds may turn all of them one way.
        scatter = domain.direction(seed)
        way = REACH * sizes * (2 * scatter - jnp.sign(scatter))
        return domain.beside(x, way)

    return jax.vmap(point)(jnp.arange(POINTS))


def variation(samples: Array) -> Array:
    """Of each column, over the variables' whole sizes. It is 0 where that is unknown."""
    known = jnp.isfinite(samples)
    highest = jnp.max(samples, 0, where=known, initial=-jnp.inf)
    spread = highest - jnp.min(samples, 0, where=known, initial=jnp.inf)
    return jnp.where(jnp.isfinite(spread / REACH), spread / REACH, 0)
