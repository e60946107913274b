"""How `Adaptive` starts, and restarts with an empty bundle to test a result."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Answer, Context

# The decrease that a restart's first step predicts, in thresholds. To pass the test, the aggregate
# subgradient must shrink by the square root of this. Noise thresholds are large, so fewer of those.
FIRST_DECREASE, NOISY_FIRST_DECREASE = 1e4, 30.0
WARM_DECREASE = 100.0  # the same for a warm start, in the thresholds of the earlier solve
MAX_SLOPE_DECAY = 0.1  # of the largest slopes, in n + 10 steps: a max shows each coordinate seldom

TEST_CHANGE = 2e3  # thresholds by which the slopes should change the loss up to the test point
TEST_RANGE = 10.0  # times the root of the accuracy: the most of its size that a variable moves
LONGEST_TEST = 0.1  # the same, outright, which holds for a variable that has never had a slope
LEAST_TEST_SLOPE = 0.3  # of the largest slopes. A smooth minimum has none of its own
TEST_BACKTRACK = -1 / 30  # of the way to a test point that is too far. The other side may be finite
MOST_BACKTRACKS = 3  # and then the centre itself is evaluated


def max_slopes(before: Array, subgradient: Array, size: Array | int) -> Array:
    """The largest recent size of each coordinate of the subgradient."""
    return jnp.maximum(jnp.abs(subgradient), before * (1 - MAX_SLOPE_DECAY / (size + 10)))


def test_point(now: Iterate, thresholds: Thresholds, context: Context) -> Array:
    """Where a restart takes its first cut.

    Not at the centre, where autodiff may be at fault and no value could show it, but far enough
    off for the centre's value to test the cut. The direction does not depend on the subgradients,
    so a term that they leave out shows too.
    """
    slopes = jnp.maximum(cuts.mean_slopes(now.bundle), LEAST_TEST_SLOPE * now.memory.max_slopes)
    change = TEST_CHANGE * thresholds.noiseless / context.domain.size**0.5
    share = jnp.where(slopes > 0, TEST_RANGE * jnp.sqrt(context.accuracy), LONGEST_TEST)
    longest = jnp.minimum(share, LONGEST_TEST) * now.sizes_at(now.centre)
    lengths = scales.equilibrated(longest, slopes, most=change)
    return context.domain.test_point(now.centre, lengths, context.nfev)


def backtracked(now: Iterate, answer: Answer, thresholds: Thresholds, context: Context) -> Iterate:
    """Move the trial in if a restart's first answer is not finite, or says little of the centre."""
    memory, offset = now.memory, now.trial - now.centre
    rise = answer.value - now.value
    error = answer.subgradient @ offset + answer.error - rise
    # Where curvature dominates, a cut's error is as large as the rise. Across a kink it is 0.
    least = jnp.maximum(rise / 2, thresholds.significant + thresholds.value_error)
    is_curved = (jnp.minimum(rise, 2 * error) > least) & ~memory.perturbation.running
    too_far = (~answer.finite | is_curved) & (memory.backtracks <= MOST_BACKTRACKS)
    nearer = jnp.where(memory.backtracks < MOST_BACKTRACKS, TEST_BACKTRACK * offset, 0)
    return now._replace(
        trial=jnp.where(too_far, context.domain.beside(now.centre, nearer), now.trial),
        memory=memory._replace(backtracks=memory.backtracks + too_far),
    )


def first_scale(
    now: Iterate, subgradient: Array, thresholds: Thresholds, context: Context
) -> Array:
    """A diagonal B for mu = 1.

    The first step is as long as x0 is large, or for a warm start as its metric and its predicted
    decrease have it. A restart uses nothing of the learnt metric, whose
    faults it is there to find.
    """
    if context.box is not None:  # a slope gives no decrease where a bound is in the way
        room = jnp.where(subgradient == 0, 0, context.box.room(now.centre, -subgradient))
        counts = room * jnp.abs(subgradient) > thresholds.significant
        subgradient = jnp.where(counts | ~jnp.any(counts), subgradient, 0)
    at_start = scales.tempered(now.units, now.centre, subgradient, context.layout)
    shape = jnp.where(context.first, at_start, scales.balanced(now.units, now.memory.max_slopes))
    is_warm = context.first & (now.predicted_decrease < jnp.inf)
    shape = jnp.where(is_warm, now.metric.lengths, shape)
    slope = numerics.norm(shape * subgradient)
    size = jnp.maximum(numerics.rough_norm(now.centre / shape), 1)
    decrease = jnp.maximum(
        FIRST_DECREASE * thresholds.noiseless, NOISY_FIRST_DECREASE * thresholds.noise
    )
    decrease = jnp.where(context.first, slope * size, decrease)
    decrease = jnp.where(is_warm, now.predicted_decrease, decrease)
    decrease = jnp.maximum(decrease, now.value - now.best_value)  # from a perturbed point
    length = jnp.minimum(numerics.ratio(decrease, slope), size / numerics.eps(size))
    return shape * jnp.where(length > 0, numerics.ratio(jnp.sqrt(length), jnp.sqrt(slope)), 1)
