"""What `Adaptive` makes of an answer: whether it is of use, and whether the centre moves."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Answer, Context

DESCENT = 0.063  # the paper's m-bar
WILD = 1.5  # a rise of eps^-this predicted decreases gives a cut whose square may overflow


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
    cleared: Array  # by a retrial, as merely nonconvex


def outcome_of(
    now: Iterate, answer: Answer, cleared: Array, limits: Thresholds, context: Context
) -> Outcome:
    """Step 4: (28). A cut is `cleared` if a retrial has shown the loss to be merely nonconvex."""
    predicted = jnp.where(now.fresh, 1, jnp.maximum(now.predicted_decrease, numerics.tiny(now.mu)))
    decrease = jnp.where(context.first, 0, now.value - answer.value)
    offset = now.trial - now.centre
    error = decrease + answer.subgradient @ offset + answer.error
    tame = -decrease * numerics.eps(error) ** WILD <= predicted + now.memory.watch.reach
    usable = jnp.isfinite(error) & (tame | now.fresh)
    decrease, offset, subgradient = (
        jnp.where(usable, part, 0) for part in (decrease, offset, answer.subgradient)
    )
    gain = jnp.where(now.fresh, 0, decrease / predicted)
    # A leap is taken at any height. A scout is taken if it is really lower, or is down a concave
    # slope, where eta would turn its cut around.
    lower = (decrease > limits.real_decrease) | ((decrease > 0) & (error < -limits.doubt))
    lands = now.memory.appeal.away | (lower & (now.memory.audit.failures == 0))
    serious = jnp.where(now.fresh, lands, gain >= DESCENT)
    error = jnp.where(jnp.isfinite(error), error, -jnp.inf)
    cleared &= usable
    return Outcome(usable, subgradient, offset, decrease, error, predicted, gain, serious, cleared)
