"""Which decreases are too small for `Split` to pursue, from two evaluations beside the best point.

The far one shows how much the loss varies there, and the near one what rounding x costs. So neither
an added constant nor a distant start makes a threshold larger.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split.iterate import Iterate, Record

FAR = 1 / 32  # of the variables' sizes. Any further, and a high power would inflate the rise
NEAR_ROUNDINGS = 16.0  # of x: the near point's distance
ALLOWED_ROUNDINGS = 4.0  # units of rounding that a computed value is allowed
# The loss falls by the slope times the distance to go, which is by then a small share of x's size.
SLOPE_POWER = 2 / 3
# A loss that ends at 0 has no size. Within so many thresholds of 0, a share of its slope is one.
ZERO_SHARE, ZERO_THRESHOLDS = 1e-3, 100.0
# Floats grow ever finer towards 0. There, this share of x's largest size counts as a rounding.
FINEST = 1e-14


def _beside(now: Iterate, lengths: Array, context: Context) -> Array:
    return context.domain.test_point(now.best, lengths, context.nfev)


def _least_size(now: Iterate, context: Context) -> Array:
    """Of a variable whose rounding is measured, in the units."""
    largest = jnp.minimum(now.record.largest_size, 1 / jnp.max(now.units))
    return min(FINEST / context.layout.eps, scales.LEAST_SIZE) * largest


def size_point(now: Iterate, context: Context) -> Array:
    return _beside(now, FAR * jnp.where(now.is_warm, now.sizes_at(now.best), now.best), context)


def far_point(now: Iterate, context: Context) -> Array:
    # The units may date from a distant start, so they lengthen nothing past the largest variable.
    largest = jnp.maximum(
        jnp.max(jnp.abs(now.best)), scales.LEAST_SIZE * now.record.largest_size * jnp.min(now.units)
    )
    sizes = jnp.minimum(now.sizes_at(now.best), jnp.where(largest > 0, largest, 1))
    return _beside(now, FAR * sizes, context)


def near_point(now: Iterate, context: Context) -> Array:
    sizes = jnp.maximum(jnp.abs(now.best), _least_size(now, context) * now.units)
    if context.box is not None:  # a variable on a bound is exact, and this point may be the result
        sizes = jnp.where(context.box.touches(now.best), 0, sizes)
    return _beside(now, NEAR_ROUNDINGS * context.layout.eps * sizes, context)


def _finite(amount: Array) -> Array:
    return jnp.where(jnp.isfinite(amount), amount, 0)


def measured(now: Iterate, near: Answer, context: Context) -> Record:
    """`now.record.rise` is from the far point."""
    value, accuracy, record = jnp.abs(now.best_value), context.accuracy, now.record
    eps, value_rounding = context.layout.eps, ALLOWED_ROUNDINGS * context.value_eps
    sensitivity = _finite(jnp.abs(near.value - now.best_value)) / (NEAR_ROUNDINGS * eps)
    decrease = record.highest - now.best_value
    # The loss may be what is left of terms as large as it once was, and have their rounding.
    observed = jnp.minimum(now.inner.observed_rounding, value_rounding * decrease)
    rounding = eps * sensitivity / 2

    own = jnp.minimum(jnp.minimum(value, record.rise / FAR), jnp.maximum(decrease, sensitivity))
    # A large variable may be a small one with an offset, so none counts for more than 1 here.
    zero_size = ZERO_SHARE * jnp.minimum(decrease, sensitivity / numerics.size_of(now.best))
    size = jnp.where(value <= ZERO_THRESHOLDS * accuracy * zero_size, zero_size, own)

    # Slopes are taken over sizes that do not shrink with x, so their rounding does not either.
    typical = jnp.maximum(now.typical_size(now.best), _least_size(now, context))
    ratio = jnp.maximum(numerics.ratio(scales.LEAST_SIZE * record.largest_size, typical), 1)
    slope_change = jnp.abs(now.free(near.subgradient - now.gradient)) @ now.sizes_at(now.best)
    slope_change = _finite(slope_change) / NEAR_ROUNDINGS
    slope_rounding = ratio * rounding + observed + slope_change * jnp.all(now.best == now.centre)
    all_rounding = rounding + observed + value_rounding * value
    # Wrong slopes look like that rounding too, so it is allowed only in a loss that has cancelled.
    has_cancelled = value <= ZERO_THRESHOLDS * context.value_eps * decrease
    value_error = rounding + has_cancelled * observed + value_rounding * value
    return record._replace(
        rounding=rounding + observed,
        threshold=jnp.maximum(accuracy * size, all_rounding),
        value_error=jnp.maximum(accuracy * size, value_error),
        slope_threshold=jnp.maximum(
            accuracy**SLOPE_POWER * size, ALLOWED_ROUNDINGS * slope_rounding
        ),
    )
