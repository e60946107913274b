"""The verification of a stop: four test points, far and near on either side of the centre.

With penalty parameters of 0, the function is the plain Lagrangian. It is smooth, and to first order
it lies below the loss, so its gradient of zero proves the point stationary. That fails if a concave
kink is active, if an unread kink is, or if a derivative rule is wrong. The tests look for each.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split.iterate import Details, Iterate, Query, Sums, query_code
from jax_rpb.solution import Status, first_status

TEST_POINTS = 4
NEARER = 64.0  # a near test point is this many times closer than a far one
# Of the far change of gradient. At a near point a kink shows all, and a smooth loss 1 / NEARER.
NEAR_CHANGE = 0.25
SIMPSON_ERROR = 0.01  # of the second-order term, by which Simpson's rule may miss
JUMP_ROUNDINGS = 16.0  # of the largest slopes, that a jump may be
SIGNIFICANT = 4.0  # thresholds, from which a decrease counts
CANCELLED = 0.01  # of the largest that an entry of the gradient has been


def _far(context: Context) -> float:
    """As a share of the variables' sizes."""
    return float(max(context.layout.eps, context.value_eps) ** 0.25)


def _is_far(now: Iterate) -> Array:
    return (now.query - int(Query.TEST)) % 2 == 0


def _side(now: Iterate) -> Array:
    return jnp.where(now.query < int(Query.TEST) + TEST_POINTS // 2, 1, -1).astype(now.value.dtype)


def test_point(now: Iterate, context: Context) -> Array:
    length = _side(now) * _far(context) / jnp.where(_is_far(now), 1, NEARER).astype(now.value.dtype)
    return context.domain.test_point(now.centre, length * now.sizes_at(now.centre), 1)


def _with_test(now: Iterate, answer: Answer, details: Details) -> Sums:
    """Over both sides, Simpson's rule on the slopes must give the difference of the values.

    The far pair sees a small error past the rounding, and the near pair past a steep curvature.
    Bounds may reverse a test point, so there each side must pass the trapezoidal rule by itself.
    """
    offset, change = now.trial - now.centre, answer.subgradient - now.gradient
    unexplained = details.lagrangian - now.lagrangian - (now.gradient + change / 3) @ offset
    unexplained = (
        _side(now) * unexplained if now.active is None else abs(unexplained - change @ offset / 6)
    )
    kept, is_far = now.query > int(Query.TEST), _is_far(now)
    pair, before = jnp.stack([is_far, ~is_far]), now.sums
    return Sums(
        kept * before.mismatch + pair * unexplained,
        kept * before.allowance + pair * SIMPSON_ERROR * (jnp.abs(change) @ jnp.abs(offset)),
        jnp.where(is_far, details.concavity, before.concavity),
    )


def _is_smooth(now: Iterate, answer: Answer, details: Details, context: Context) -> Array:
    """Whether a near test point finds no jump in the gradient, and no active concave kink."""
    allowed = NEAR_CHANGE * jnp.abs(now.direction)
    allowed += JUMP_ROUNDINGS * context.value_eps * now.max_slopes
    jumps = jnp.maximum(jnp.abs(answer.subgradient - now.gradient) - allowed, 0)
    # An active kink's concavity grows as the distance does, and a curved one's as its square.
    concavity = details.concavity - now.sums.concavity / (NEAR_CHANGE * NEARER**2)
    slope = jumps @ now.sizes_at(now.centre) + jnp.maximum(concavity, 0) * NEARER / _far(context)
    return slope <= now.record.slope_threshold


def step(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    """Take in the answer at a test point. A stop that fails a test ends as `STALLED`."""
    record, is_far, change = now.record, _is_far(now), answer.subgradient - now.gradient
    is_last = now.query == int(Query.TEST) + TEST_POINTS - 1
    sums = _with_test(now, answer, details)
    lengths = _far(context) * jnp.array([1, 1 / NEARER], change.dtype)
    allowance = sums.allowance + 2 * (record.value_error + lengths * record.slope_threshold)
    holds = answer.finite & (answer.value >= now.best_value - SIGNIFICANT * record.threshold)
    holds &= is_far | _is_smooth(now, answer, details, context)
    holds &= ~is_last | jnp.all(jnp.abs(sums.mismatch) <= allowance)

    # A variable whose slope has always been 0 may have started on a saddle, so it is moved.
    moved = holds & is_far & (now.max_slopes == 0) & (change != 0)
    # One in a tiny unit has a tiny slope however far it has to go, but that slope does not cancel.
    max_slopes = jnp.maximum(
        now.max_slopes, jnp.where(holds & is_far, abs(change), 0) / _far(context)
    )
    share = jnp.maximum(CANCELLED, context.accuracy ** (1 / 3))
    ends = is_last & jnp.all(jnp.abs(now.residual) <= share * max_slopes)
    resumes = jnp.any(moved) | is_last
    # A tol that the dtype cannot express has not been met.
    holds &= ~ends | (context.tol >= context.accuracy)
    return now._replace(
        status=first_status((~holds, Status.STALLED), (ends, Status.CONVERGED)),
        query=jnp.where(resumes, query_code(Query.CENTRE), now.query + 1),
        trial=jnp.where(moved, now.trial, now.centre),
        is_minorant=jnp.where(is_last | ~holds, holds, now.is_minorant),
        max_slopes=max_slopes,
        direction=jnp.where(holds & is_far, change, now.direction),
        sums=numerics.select(holds, sums, now.sums),
    )
