"""Where to ask instead, when the trial point has a value but no finite subgradient.

By (5), a subgradient from a nearby point will do.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb.core.method import Context, Iterate

# A probe lies a few units of rounding from the point whose subgradient it stands in for. One that
# fails is repeated further out, for kinks that the loss's own rounding makes wider.
RADIUS = 4.0
GROWTH = 32.0
MOST_PROBES = 3
FLOOR = 1e-3  # of a variable's size, so that one near 0 still moves the loss


def probe(now: Iterate, attempt: Array, seed: Array, context: Context) -> Array:
    point = now.trial
    floor = now.sizes_at(point) * jnp.where(point == 0, 1, FLOOR)
    sizes = jnp.maximum(jnp.abs(point), floor)
    radius = RADIUS * context.layout.eps * GROWTH ** (attempt.astype(point.dtype) - 1)
    return context.domain.test_point(point, radius * sizes, seed)
