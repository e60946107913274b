"""What the aggregate subgradient proves about the centre, for `Adaptive`.

For a convex loss, no point at distance d is lower than the centre by more than `e + |g| d`, with
the aggregate's error e and subgradient g. The predicted decrease bounds e. But it weighs g by mu
and the metric, which the steepest term sets, and so can miss a small slope along that term's kink.
Here g is measured by itself, over the variables' sizes and relative to the loss's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive.thresholds import ZERO_SIZE, Thresholds
from jax_rpb.bundle.metric import Dense
from jax_rpb.bundle.model import Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Context

# Times the root of the accuracy, as a share of the loss's size. With no more curvature than that
# size gives, such a slope is worth 100 thresholds, and the default tol has three digits to spare.
NEGLIGIBLE_SLOPE = 10.0
NOISY_SLOPE = 0.3  # the same, times the root of the noise's share of that size
NOISY_ROOM = 0.6  # of a significant decrease, by which two descents may differ under noise
STEEP = 10.0  # times the loss's size: slopes, over the variables' sizes, whose kinks may be curved
LARGEST_REMAINDER = 0.25  # of the largest slopes. It is a coarse test, but uses no values


class Evidence(NamedTuple):
    slope_term: Array  # |B'g|^2 / mu: the part of the predicted decrease that grows as mu falls
    cancels: Array  # the aggregate subgradient is small beside the slopes that were met
    suffices: Array  # its slope is negligible, or more passes would be of no use
    proves: Array  # a success needs no more than this


def sizes_near(point: Array, now: Iterate, context: Context) -> Array:
    return scales.local_sizes(point, now.sizes_at(point), now.memory.max_slopes, context.accuracy)


def _slope(now: Iterate, in_metric: Array, context: Context) -> Array:
    """Of the aggregate, over the variables' sizes. `in_metric` is B'g."""
    aggregate, sizes = now.memory.aggregate, sizes_near(now.centre, now, context)
    slope = numerics.norm(aggregate * sizes)
    if isinstance(now.metric, Dense):
        return slope
    # A large solve has too few cuts to cancel the slopes across all its kinks. There only the
    # slope along the step counts, which the metric keeps off them.
    step = now.metric.displacement(in_metric)
    length = scales.relative_length(step, sizes, now.memory.max_slopes) * context.domain.size**0.5
    return jnp.minimum(slope, numerics.ratio(aggregate @ step, length, jnp.inf))


def _has_reached_zero(now: Iterate, thresholds: Thresholds) -> Array:
    """No descent ends at 0 by chance, unless it began there, or all counts as rounding."""
    progress = now.memory.progress
    slopes = jnp.abs(numerics.row(now.bundle.subgradients, now.bundle.centre_slot))
    change = jnp.maximum(slopes @ now.sizes_at(now.centre), progress.sensitivity)
    has_descended = now.value >= -ZERO_SIZE * jnp.abs(progress.first_value)
    return thresholds.is_zero & has_descended & (thresholds.rounding <= ZERO_SIZE * change)


def _is_resolved(value: Array, thresholds: Thresholds, context: Context) -> Array:
    """Rounding that takes half of the loss's digits may hide a small term."""
    return thresholds.rounding <= jnp.sqrt(context.accuracy) * jnp.abs(value)


def agrees(value: Array, candidate: Array, thresholds: Thresholds, context: Context) -> Array:
    """Whether another descent ended as close to that value as a negligible slope would prove."""
    room = jnp.minimum(
        NEGLIGIBLE_SLOPE**2 * thresholds.stopping, jnp.sqrt(context.accuracy) * thresholds.loss_size
    )
    room = jnp.maximum(room, thresholds.significant)
    is_same = (value - candidate <= room) & _is_resolved(candidate, thresholds, context)
    is_within_noise = value - candidate <= NOISY_ROOM * thresholds.significant
    return jnp.where(thresholds.is_noisy, is_within_noise, is_same)


def _under_noise(
    found: Evidence,
    now: Iterate,
    slope: Array,
    is_zero: Array,
    thresholds: Thresholds,
    context: Context,
) -> Evidence:
    """Noisy values let in cuts from afar, whose slopes may cancel only because a kink is curved.

    So the aggregate proves nothing where the loss is nonconvex, or steep enough to hide that.
    """
    levels, sizes = context.noise_at(now.centre), sizes_near(now.centre, now, context)
    size = jnp.maximum(thresholds.loss_size, thresholds.noise)
    allowed = NOISY_SLOPE * jnp.sqrt(thresholds.noise) * jnp.sqrt(size)
    is_negligible = slope <= allowed + levels.grad * jnp.max(sizes)
    is_steep = cuts.mean_slopes(now.bundle) @ sizes > STEEP * thresholds.loss_size
    is_plain = ~is_steep & ~now.memory.perturbation.nonconvex
    proves = is_negligible & (is_plain | is_zero)
    return numerics.select(
        thresholds._replace(noise=levels.epsilon).is_noisy,
        found._replace(suffices=is_negligible, proves=proves),
        found,
    )


def evidence(now: Iterate, thresholds: Thresholds, context: Context) -> Evidence:
    """It takes passes over the variables, so it is all zeros unless the stopping test passes."""

    def measured(_: Evidence) -> Evidence:
        in_metric = now.metric.slope(now.memory.aggregate)
        remainder = numerics.ratio(now.memory.aggregate, now.memory.max_slopes)
        allowed = NEGLIGIBLE_SLOPE * jnp.sqrt(context.accuracy) * thresholds.loss_size
        slope = _slope(now, in_metric, context)
        # Noise leaves the slope unknown, unless it is in the values: see `_under_noise`.
        is_negligible = thresholds.is_noisy | (slope <= allowed)
        is_zero = _has_reached_zero(now, thresholds)
        is_resolved = thresholds.is_noisy | _is_resolved(now.value, thresholds, context)
        found = Evidence(
            slope_term=in_metric @ in_metric / now.mu,
            cancels=jnp.sum(remainder**2) <= LARGEST_REMAINDER**2 * context.domain.size,
            # mu follows eta, so where that is the larger, more passes would not lengthen the steps.
            suffices=is_negligible | (is_zero & (now.eta > now.mu)),
            proves=(is_negligible & is_resolved) | is_zero,
        )
        if context.is_inexact:
            return _under_noise(found, now, slope, is_zero, thresholds, context)
        return found

    no = jnp.zeros((), bool)
    nothing = Evidence(jnp.zeros_like(now.mu), no, no, no)
    return numerics.when(now.predicted_decrease <= thresholds.stopping, measured, nothing)
