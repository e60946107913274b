"""What the aggregate subgradient proves about the centre, for `Adaptive`.

For a convex loss, no point at distance d is lower than the centre by more than `e + |g| d`, with
the aggregate's error e and subgradient g. The predicted decrease bounds e. But it weighs g by mu
and the metric, which a steep wall sets, and so says nothing of a faint slope along that wall. Here
g is measured by itself, over the variables' own sizes and beside the loss's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.thresholds import ZERO_SIZE, Thresholds
from jax_rpb.bundle.metric import Dense
from jax_rpb.bundle.model import Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Context

# Times the root of the accuracy, as a share of the loss's size. With no more curvature than that
# size gives, such a slope is worth 100 thresholds, and the default tol has three digits to spare.
FLAT = 10.0


class Evidence(NamedTuple):
    suffices: Array  # the slope is negligible, or more passes would be of no use
    proves: Array  # a success needs no more than this


def no_evidence() -> Evidence:
    return Evidence(jnp.zeros((), bool), jnp.zeros((), bool))


def sizes_near(point: Array, now: Iterate, context: Context) -> Array:
    return scales.local_sizes(point, now.sizes_at(point), now.memory.envelope, context.accuracy)


def _slope(now: Iterate, sizes: Array, context: Context) -> Array:
    aggregate = now.memory.aggregate
    slope = numerics.norm(aggregate * sizes)
    if isinstance(now.metric, Dense):
        return slope
    # A large solve has too few cuts to cancel the slopes across all its kinks. There only the
    # slope along the step counts, which the metric keeps off them.
    step = now.metric.displacement(now.metric.slope(aggregate))
    length = scales.relative_length(step, sizes, now.memory.envelope) * context.domain.size**0.5
    return jnp.minimum(slope, numerics.ratio(aggregate @ step, length, jnp.inf))


def _is_zero(now: Iterate, limits: Thresholds) -> Array:
    """No descent ends at 0 by chance, unless it began there, or all counts as rounding."""
    slopes = jnp.abs(numerics.row(now.bundle.subgradients, now.bundle.centre_slot))
    change = jnp.maximum(slopes @ now.sizes_at(now.centre), now.memory.watch.sensitivity)
    has_descended = now.value >= -ZERO_SIZE * jnp.abs(now.memory.watch.first_value)
    return limits.vanishes & has_descended & (limits.rounding <= ZERO_SIZE * change)


def _is_resolved(value: Array, limits: Thresholds, context: Context) -> Array:
    """Rounding that takes half of the loss's digits may hide a faint term."""
    return limits.rounding <= jnp.sqrt(context.accuracy) * jnp.abs(value)


def agrees(value: Array, claimed: Array, limits: Thresholds, context: Context) -> Array:
    """Whether another descent has ended as close to a claim as a flat aggregate would prove."""
    room = jnp.minimum(FLAT**2 * limits.reach, jnp.sqrt(context.accuracy) * limits.size)
    room = jnp.maximum(room, limits.real_decrease)
    return (value - claimed <= room) & _is_resolved(claimed, limits, context)


def evidence(now: Iterate, limits: Thresholds, context: Context) -> Evidence:
    """At a pass of the test. Declared noise leaves the slope unknown."""
    slope = _slope(now, sizes_near(now.centre, now, context), context)
    is_zero = _is_zero(now, limits)
    flat = limits.is_noisy | (slope <= FLAT * jnp.sqrt(context.accuracy) * limits.size)
    resolved = _is_resolved(now.value, limits, context)
    # mu keeps up with eta, so where that is the larger, more passes would not lengthen the steps.
    return Evidence(flat | (is_zero & (now.eta > now.mu)), (flat & resolved) | is_zero)
