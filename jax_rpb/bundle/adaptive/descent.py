"""What `Adaptive` makes of an answer: whether it is usable, and whether the centre moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Answer, Context

DESCENT = 0.063  # the paper's m-bar
OVERFLOW_POWER = 1.5  # a rise of eps^-this predicted decreases gives a cut that may overflow


class Outcome(NamedTuple):
    """The answer, relative to the centre. Where it is not `usable` the numbers are zero."""

    usable: Array
    subgradient: Array
    offset: Array
    decrease: Array
    error: Array  # (26); left as it is, for the stopping rule
    predicted: Array
    gain: Array  # the decrease as a share of the predicted one
    serious: Array
    repeats: Array  # it is a more accurate answer at the centre, and so says nothing of a step
    verified: Array  # a re-evaluation has put the cut's negative error down to nonconvexity


def outcome_of(
    now: Iterate, answer: Answer, verified: Array, thresholds: Thresholds, context: Context
) -> Outcome:
    """Step 4: (28)."""
    memory = now.memory
    predicted = jnp.where(now.fresh, 1, jnp.maximum(now.predicted_decrease, numerics.tiny(now.mu)))
    decrease = jnp.where(context.first, 0, now.value - answer.value)
    offset = now.trial - now.centre
    error = decrease + answer.subgradient @ offset + answer.error
    rise = -decrease * numerics.eps(error) ** OVERFLOW_POWER
    usable = jnp.isfinite(error) & ((rise <= predicted + memory.progress.threshold) | now.fresh)
    decrease, offset, subgradient = (
        jnp.where(usable, part, 0) for part in (decrease, offset, answer.subgradient)
    )
    gain = jnp.where(now.fresh, 0, decrease / predicted)
    # A perturbed point becomes the centre whatever its value. A restart's test point does if it is
    # significantly lower, or lower with a negative error, where eta would reverse its cut's slope.
    is_concave = (decrease > 0) & (error < -thresholds.value_error)
    is_lower = (decrease > thresholds.significant) | is_concave
    is_taken = memory.perturbation.running | (is_lower & (memory.check.failures == 0))
    serious = jnp.where(now.fresh, is_taken, gain >= DESCENT)
    repeats = jnp.zeros((), bool)
    if memory.demand is not None:
        is_finer = memory.demand.asked < now.bundle.centre_accuracy
        repeats = usable & ~now.fresh & is_finer & jnp.all(offset == 0)
        serious |= repeats
    error = jnp.where(jnp.isfinite(error), error, -jnp.inf)
    verified &= usable
    return Outcome(
        usable, subgradient, offset, decrease, error, predicted, gain, serious, repeats, verified
    )
