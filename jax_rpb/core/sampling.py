"""How much functions vary near a point, from a few values beside it.

Weights and tests are multiples of these, so the caller's units drop out.
Values serve where slopes would not: on a kink, at the centre of a ball, and in a black box.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.core import scales
from jax_rpb.core.domain import Domain

POINTS = 5
REACH = 0.03  # the points' distance, as a share of the variables' sizes
LEAST_VARIATION = 1e-3  # of the loss: with a smaller effect, x may be what rounding has left of 0


def sizes_at(x: Array, start: Array, domain: Domain) -> Array:
    """The units are |start|. A variable that started at 0 takes the typical size of `x`."""
    typical = jnp.maximum(scales.typical_size(x, 1.0, domain.size), scales.LEAST_SIZE)
    typical = jnp.where(jnp.any(x != 0), typical, 1)
    sizes = scales.sizes_at(x, scales.capped(jnp.where(start == 0, typical, jnp.abs(start))))
    return sizes if domain.box is None else jnp.minimum(sizes, domain.box.upper - domain.box.lower)


def by_effect(sizes: Array, x: Array, value: Array, slopes: Array) -> Array:
    """Where `sizes` are a guess, no more than has the variables' mean effect on the loss."""
    effect = jnp.maximum(slopes @ jnp.abs(x), LEAST_VARIATION * jnp.abs(value)) / x.size
    return scales.shortened(sizes, jnp.abs(x), slopes, effect)


def points(x: Array, sizes: Array, domain: Domain) -> Array:
    def point(seed: Array) -> Array:
        # The lengths vary as well as the signs, since bounds may turn all of them one way.
        direction = domain.direction(seed)
        return domain.beside(x, REACH * sizes * (2 * direction - jnp.sign(direction)))

    return jax.vmap(point)(jnp.arange(POINTS))


def variation(samples: Array) -> Array:
    """Of each column, over the variables' whole sizes. It is 0 where that is unknown."""
    known = jnp.isfinite(samples)
    highest = jnp.max(samples, 0, where=known, initial=-jnp.inf)
    spread = highest - jnp.min(samples, 0, where=known, initial=jnp.inf)
    return jnp.where(jnp.isfinite(spread / REACH), spread / REACH, 0)
