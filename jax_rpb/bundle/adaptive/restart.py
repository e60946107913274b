"""How `Adaptive` starts, and starts again to check a result."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Answer, Context

# Thresholds that a check's first step promises. To pass, the aggregate subgradient must shrink
# by the square root of this. Noise thresholds are large, so a check under noise promises fewer.
AMBITION = 1e4
NOISY_AMBITION = 30.0
FORGETTING = 0.1  # of the envelope, for every n + 10 steps: a max shows each coordinate seldom

SCOUT_CHANGE = 2e3  # thresholds by which the slopes should change the loss on the way to a scout
SCOUT_RANGE = 10.0  # times the root of the accuracy: the most of its size that a variable moves
SILENT_RANGE = 0.1  # the same for a variable that has never shown a slope
SCOUT_ENVELOPE = 0.3  # stands in for the slopes at a smooth minimum, which has none
RECALL = -1 / 30  # of the way to a scout that went too far. The other side may be in the domain
MOST_RECALLS = 3  # and then the centre itself is asked


def widen(envelope: Array, subgradient: Array, size: Array | int) -> Array:
    """The envelope is the largest recent size of each coordinate of the subgradient."""
    return jnp.maximum(jnp.abs(subgradient), envelope * (1 - FORGETTING / (size + 10)))


def scout(now: Iterate, limits: Thresholds, context: Context) -> Array:
    """Where a check takes its first cut.

    Not at the centre, where autodiff may be at fault and no value could show it, but far enough
    off for the centre's value to test the cut. The direction owes nothing to the subgradients, so
    a term that they leave out shows too.
    """
    slopes = jnp.maximum(cuts.usual_slopes(now.bundle), SCOUT_ENVELOPE * now.memory.envelope)
    change = SCOUT_CHANGE * limits.exact / context.domain.size**0.5
    share = jnp.where(slopes > 0, SCOUT_RANGE * jnp.sqrt(context.accuracy), SILENT_RANGE)
    longest = jnp.minimum(share, SILENT_RANGE) * now.sizes_at(now.centre)
    lengths = scales.equilibrated(longest, slopes, most=change)
    return context.domain.test_point(now.centre, lengths, context.nfev)


def recalled(now: Iterate, answer: Answer, limits: Thresholds, context: Context) -> Iterate:
    """Ask nearer the centre if a restart's answer is of no use, or says little of the centre."""
    memory, way = now.memory, now.trial - now.centre
    rise = answer.value - now.value
    error = answer.subgradient @ way + answer.error - rise
    # Up the side of a bowl, a cut's error is as large as the rise.
    bowl = jnp.minimum(rise, 2 * error) > jnp.maximum(rise / 2, limits.real_decrease + limits.doubt)
    too_far = (~answer.finite | (bowl & ~memory.appeal.away)) & (memory.recalls <= MOST_RECALLS)
    nearer = jnp.where(memory.recalls < MOST_RECALLS, RECALL * way, 0)
    return now._replace(
        trial=jnp.where(too_far, context.domain.beside(now.centre, nearer), now.trial),
        memory=memory._replace(recalls=memory.recalls + too_far),
    )


def first_scale(now: Iterate, subgradient: Array, limits: Thresholds, context: Context) -> Array:
    """A diagonal B for mu = 1.

    The first step is as long as x0 is large. A check owes nothing to the learnt metric, whose
    faults it is there to find.
    """
    first = context.first
    if context.box is not None:  # a slope promises nothing where a bound is in the way
        room = jnp.where(subgradient == 0, 0, context.box.room(now.centre, -subgradient))
        promises = room * jnp.abs(subgradient) > limits.real_decrease
        subgradient = jnp.where(promises | ~jnp.any(promises), subgradient, 0)
    opening = scales.tempered(now.units, now.centre, subgradient, context.layout)
    shape = jnp.where(first, opening, scales.balanced(now.units, now.memory.envelope))
    slope = numerics.norm(shape * subgradient)
    size = jnp.maximum(numerics.rough_norm(now.centre / shape), 1)
    ambition = jnp.maximum(AMBITION * limits.exact, NOISY_AMBITION * limits.noise)
    promise = jnp.where(first, slope * size, ambition)
    promise = jnp.maximum(promise, now.value - now.best_value)  # the way down from a leap
    length = jnp.minimum(numerics.ratio(promise, slope), size / numerics.eps(size))
    return shape * jnp.where(length > 0, numerics.ratio(jnp.sqrt(length), jnp.sqrt(slope)), 1)
