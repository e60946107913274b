"""What the stopping rule of `Adaptive` remembers of the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

STEEPEST_BOWL = 100.0  # the fall is at most this many times a parabola's through the latest step
# A start far from a loss of 0 looks just like one nearby in other units. A larger fall or slope
# than this is put down to distance, which errs on the side of more digits.
LARGEST_FALL = 1e3


class Watch(NamedTuple):
    ceiling: Array  # the first value plus the first slope. Before that, an earlier method's fall
    first_value: Array
    fall: Array  # the decrease over the last unit of path
    slope: Array  # at the centre, times the variables' local sizes
    sensitivity: Array  # sum |g_j x_j| at the centre: what rounding x does to f, over eps
    roughness: Array  # the largest contradiction between answers that rounding could explain
    reach: Array  # the latest `Thresholds.reach`
    jumps: Array  # recent changes in value that no slope explains
    milestone: Array  # the value at the last real decrease or restart
    waiting: Array  # steps since then
    passes: Array  # of the test, since the last real decrease
    consistent: Array  # the last telling null step was explained by its subgradient
    doubts: Array
    stuck: Array  # a check has failed, or a term of the loss has been seen frozen


def first_watch(like: Array) -> Watch:
    zero, count = jnp.zeros((), like.dtype), jnp.zeros((), jnp.int32)
    counts = dict.fromkeys(("waiting", "passes", "doubts"), count)
    return Watch(*[zero] * len(Watch._fields))._replace(
        consistent=jnp.ones((), bool), stuck=jnp.zeros((), bool), **counts
    )


def at_restart(watch: Watch, value: Array, decrease: Array) -> Watch:
    return watch._replace(
        milestone=value + jnp.maximum(decrease, 0),  # a scout that is really lower voids the check
        waiting=jnp.zeros_like(watch.waiting),
        consistent=jnp.ones((), bool),
    )


def with_first_cut(watch: Watch, value: Array, slope: Array, first: Array) -> Watch:
    """Of the solve if `first`, or else of a check."""
    return watch._replace(
        first_value=jnp.where(first, watch.ceiling + value, watch.first_value),
        ceiling=jnp.maximum(watch.ceiling + jnp.where(first, value, 0), value + slope * first),
        # A start at a minimum of value 0 has no other scale to offer.
        fall=jnp.maximum(watch.fall, numerics.eps(slope) ** 0.5 * slope * (watch.fall == 0)),
    )


def after_serious_step(watch: Watch, decrease: Array, change: Array, length: Array) -> Watch:
    """`change` is what the step did to the loss, before its coordinates' parts cancelled."""
    # The square errs on the small side: a distant start must not loosen the test.
    fall = watch.fall * jnp.maximum(1 - length, 0) + decrease / jnp.maximum(length, 1) ** 2
    # Nor must a loss that grows faster than the path is forgotten.
    bowl = numerics.ratio(STEEPEST_BOWL * change, length**2, jnp.inf)
    return watch._replace(fall=jnp.minimum(fall, bowl))


def with_slopes(watch: Watch, slope: Array, sensitivity: Array) -> Watch:
    return watch._replace(
        slope=jnp.minimum(slope, sensitivity + LARGEST_FALL), sensitivity=sensitivity
    )
