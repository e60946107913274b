"""What stands in for pivoting."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.shifting import ROUNDING_SHIFT

LOST = 1e3  # roundings of its terms, within which a pivot's sign means nothing


def guarded(pivot: Array, terms: Array, sign: Array) -> Array:
    """It is moved clear of the rounding of its terms, towards the sign that it should have."""
    rounding, own = numerics.eps(pivot) * terms, sign * pivot
    return sign * (jnp.where(own > -LOST * rounding, jnp.abs(own), own) + ROUNDING_SHIFT * rounding)
