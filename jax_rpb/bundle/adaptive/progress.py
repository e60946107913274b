"""What the stopping rule of `Adaptive` remembers of the path."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

MOST_CURVATURE = 100.0  # the local decrease is at most this times change / length^2 of a step
# A start far from a loss of 0 looks just like one nearby in other units. A larger decrease or slope
# than this is put down to distance, which errs on the side of more digits.
LARGEST_VARIATION = 1e3


class Progress(NamedTuple):
    highest: Array  # the first value plus the first slope. Before that, earlier phases' decrease
    first_value: Array
    local_decrease: Array  # of the loss, over the last unit of path
    slope: Array  # sum |g_j| size_j at the centre
    sensitivity: Array  # sum |g_j x_j| at the centre: what rounding x does to f, over eps
    observed_rounding: Array  # the most negative error of a cut that rounding could explain
    threshold: Array  # the latest `Thresholds.stopping`
    value_jumps: Array  # recent changes in value that no slope explains
    reference_value: Array  # at the last significant decrease or restart
    idle_steps: Array  # since then
    passes: Array  # of the stopping test, since the last significant decrease
    consistent: Array  # the last null step above rounding level was explained by its subgradient
    failed_restarts: Array
    # The allowance for rounding covers lost digits too, since a restart has failed or the loss has
    # been seen not to respond to a short step.
    widened: Array


def first_progress(like: Array) -> Progress:
    zero, count = jnp.zeros((), like.dtype), jnp.zeros((), jnp.int32)
    counts = dict.fromkeys(("idle_steps", "passes", "failed_restarts"), count)
    return Progress(*[zero] * len(Progress._fields))._replace(
        consistent=jnp.ones((), bool), widened=jnp.zeros((), bool), **counts
    )


def at_restart(progress: Progress, value: Array, decrease: Array) -> Progress:
    return progress._replace(
        # From before the move, so that a test point that is significantly lower resets the passes.
        reference_value=value + jnp.maximum(decrease, 0),
        idle_steps=jnp.zeros_like(progress.idle_steps),
        consistent=jnp.ones((), bool),
    )


def with_first_cut(progress: Progress, value: Array, slope: Array, first: Array) -> Progress:
    """Of the solve if `first`, or else of a restart."""
    highest, local = progress.highest, progress.local_decrease
    return progress._replace(
        first_value=jnp.where(first, highest + value, progress.first_value),
        highest=jnp.maximum(highest + jnp.where(first, value, 0), value + slope * first),
        # A start at a minimum of value 0 has no other scale.
        local_decrease=jnp.maximum(local, numerics.eps(slope) ** 0.5 * slope * (local == 0)),
    )


def after_serious_step(
    progress: Progress, decrease: Array, change: Array, length: Array
) -> Progress:
    """`change` is `decrease + sum |g_j step_j|`, and `length` is in the variables' sizes."""
    # The square errs on the small side: a distant start must not loosen the test.
    local = progress.local_decrease * jnp.maximum(1 - length, 0)
    local += decrease / jnp.maximum(length, 1) ** 2
    # Nor must a loss that grows faster than the path is forgotten.
    most = numerics.ratio(MOST_CURVATURE * change, length**2, jnp.inf)
    return progress._replace(local_decrease=jnp.minimum(local, most))


def with_slopes(progress: Progress, slope: Array, sensitivity: Array) -> Progress:
    return progress._replace(
        slope=jnp.minimum(slope, sensitivity + LARGEST_VARIATION), sensitivity=sensitivity
    )
