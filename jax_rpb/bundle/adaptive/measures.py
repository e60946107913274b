"""What each answer tells `Adaptive` of the scales of the variables and of the loss."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive import progress, proximity, restart, stopping
from jax_rpb.bundle.adaptive.descent import Outcome
from jax_rpb.bundle.adaptive.progress import Progress
from jax_rpb.bundle.adaptive.thresholds import SIGNIFICANT, Thresholds
from jax_rpb.bundle.model import Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Context


def _at_centre(now: Iterate, outcome: Outcome, change: Array, context: Context) -> Progress:
    """From the cut of a new centre, or the first cut of a restart."""
    before, weights, sizes = now.memory.progress, now.memory.max_slopes, now.sizes_at(now.centre)
    local = scales.local_sizes(now.centre, sizes, weights, context.accuracy)
    slopes = jnp.abs(outcome.subgradient)
    slope = slopes @ scales.capped(local)
    length = scales.relative_length(outcome.offset, scales.capped(sizes), weights)
    length *= context.domain.size**0.5
    after = numerics.select(
        now.fresh,
        progress.with_first_cut(before, now.value, slope, context.first),
        progress.after_serious_step(before, outcome.decrease, outcome.decrease + change, length),
    )
    return progress.with_slopes(after, slope, slopes @ jnp.abs(now.centre))


def _beside_centre(now: Iterate, outcome: Outcome, context: Context) -> Progress:
    """Right on a kink the centre's cut may have no slope across it. Another through it does."""
    before, sensitivity = now.memory.progress, jnp.abs(outcome.subgradient) @ jnp.abs(now.centre)
    is_through = jnp.abs(outcome.error) <= SIGNIFICANT * context.layout.eps * sensitivity
    return before._replace(sensitivity=jnp.maximum(before.sensitivity, sensitivity * is_through))


def with_answer(now: Iterate, outcome: Outcome, change: Array, context: Context) -> Iterate:
    """Update the units, the largest slopes and the loss's scale. `change` is sum |g_j step_j|."""
    units = numerics.when(
        context.first,
        lambda _: scales.from_start(now.centre, now.value, outcome.subgradient, context.domain),
        now.units,
    )
    # What a perturbed descent or an overshoot meets says nothing of the point under test.
    memory, counts = now.memory, ~now.memory.perturbation.running
    nearby = jnp.where(counts & (outcome.gain > -proximity.LARGE_RISE), outcome.subgradient, 0)
    restarted = progress.at_restart(memory.progress, now.value, outcome.decrease)
    memory = memory._replace(
        max_slopes=restart.max_slopes(memory.max_slopes, nearby, context.domain.size),
        progress=numerics.select(now.fresh, restarted, memory.progress),
    )
    now = now._replace(units=units, memory=memory)
    is_central = outcome.serious | now.fresh

    def measured(_: Progress) -> Progress:
        at_centre = _at_centre(now, outcome, change, context)
        return numerics.select(is_central, at_centre, _beside_centre(now, outcome, context))

    # This takes several passes over the variables, which most null steps can do without.
    is_due = counts & (is_central | memory.progress.widened)
    after = numerics.when(is_due, measured, memory.progress)
    return now._replace(memory=memory._replace(progress=after))


def with_error(now: Iterate, outcome: Outcome, change: Array, thresholds: Thresholds) -> Iterate:
    """After a null step, note whether the new cut's error explains it."""
    memory, expected = now.memory, jnp.where(now.fresh, change, outcome.predicted)
    after = stopping.after_null_step(
        memory.progress, outcome.error, expected, change, outcome.verified, thresholds
    )
    after = numerics.select(outcome.serious | memory.perturbation.running, memory.progress, after)
    return now._replace(memory=memory._replace(progress=after))
