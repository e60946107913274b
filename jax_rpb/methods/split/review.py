"""Between two rounds: how far the solve has come, and how stiff the next smoothing should be."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.methods.base import Answer, Context
from jax_rpb.methods.split.iterate import Iterate, Phase, Record, phase_code
from jax_rpb.solution import Status, first_status

GAUGE = 16.0  # roundings of x by which the gauge moves
# The loss falls by the slope times the distance to go, which is by then a small share of x's size.
SLOPE_POWER = 2 / 3
NEAR_ZERO, LARGEST_FALL = 1e-3, 1e3  # see `_size_of_loss`

BRISK, SHORT, LONG = 5, 50, 150  # steps in a round
ON_COURSE = 0.25  # a round that cuts the error to this share needs no stiffer smoothing

MOST_FAILURES = 6
PATIENCE = 200  # evaluations without progress, or half of those so far if that is more


def gauge_point(now: Iterate, context: Context) -> Array:
    shares = GAUGE * context.layout.eps * numerics.scatter_directions(context.nfev, now.best)
    return context.layout.representable(now.best + shares * now.best)


def _size_of_loss(value: Array, fall: Array, sensitivity: Array, accuracy: Array) -> Array:
    """What `tol` is relative to. Neither an added constant nor a distant start makes it larger.

    A loss that ends at 0 has no size, so once it is that close to 0, a share of its fall stands in.
    """
    own = jnp.minimum(jnp.abs(value), jnp.maximum(fall, sensitivity))
    lost = NEAR_ZERO * jnp.minimum(fall, sensitivity + NEAR_ZERO * jnp.minimum(fall, LARGEST_FALL))
    return jnp.where(jnp.abs(value) <= accuracy * lost, lost, own)


def _measured(now: Iterate, gauged: Array, context: Context) -> Record:
    """With thresholds from the loss `gauged` beside the best point."""
    change = jnp.abs(gauged - now.best_value)
    sensitivity = jnp.where(jnp.isfinite(change), change, 0) / (GAUGE * context.layout.eps)
    rounding = context.layout.eps * sensitivity / 2
    ceiling = jnp.maximum(now.record.ceiling, now.value)
    accuracy = context.accuracy
    size = _size_of_loss(now.best_value, ceiling - now.best_value, sensitivity, accuracy)
    blur = rounding + 4 * context.value_eps * jnp.abs(now.best_value)
    return now.record._replace(
        rounding=rounding,
        threshold=jnp.maximum(accuracy * size, blur),
        slope_threshold=jnp.maximum(accuracy**SLOPE_POWER * size, 4 * rounding),
        ceiling=ceiling,
        reach=jnp.maximum(now.record.reach, now.typical_size(now.centre)),
    )


def _share(amount: Array, threshold: Array) -> Array:
    return numerics.ratio(amount, threshold, jnp.where(amount == 0, 0, jnp.inf))


def _stiffening(now: Iterate, error: Array, slope: Array, on_course: Array) -> Array:
    """A stiff smoothing moves the multipliers quickly, and a soft one is quick to minimise.

    `error` and `slope` are in thresholds. The first needs the multipliers, and the second x.
    """
    steps = now.round.steps
    lags = (slope > 1) & (error <= 1)
    softens = now.round.failed | lags | (steps > LONG)
    stays = on_course | (error <= 1) | (steps >= SHORT)
    factor = jnp.where(softens, 0.5, jnp.where(stays, 1, jnp.where(steps < BRISK, 4, 2)))
    return factor.astype(error.dtype)


def _with_progress(now: Iterate, merit: Array, context: Context) -> tuple[Record, Array]:
    """Also gives whether the solve crawls."""
    record = now.record
    advanced = (merit < record.merit / 2) | (now.best_value < record.value - record.threshold)
    advanced_to = record._replace(merit=merit, value=now.best_value, nfev=context.nfev)
    record = numerics.select(advanced, advanced_to, record)
    record = record._replace(failures=jnp.where(now.round.failed, record.failures + 1, 0))
    idle = context.nfev - record.nfev > jnp.maximum(PATIENCE, record.nfev // 2)
    return record, idle | (record.failures >= MOST_FAILURES)


def review(now: Iterate, answer: Answer, context: Context) -> Iterate:
    """Take in the answer to a `GAUGE`. Next comes a check, another round, or the end."""
    record, error, sizes = (
        _measured(now, answer.value, context),
        now.error,
        now.sizes_at(now.centre),
    )
    errors = _share(jnp.abs(error), record.threshold)
    slopes = _share(jnp.abs(now.gradient) @ sizes, record.slope_threshold)
    # Without convexity, the tangent at the centre speaks only for points close by.
    distance = _share(now.envelope @ jnp.abs(now.best - now.centre), now.envelope @ sizes)
    is_close = distance <= context.accuracy ** (1 - SLOPE_POWER)
    is_close |= now.value - now.best_value <= record.threshold
    passes = (errors <= 1) & (slopes <= 1) & is_close

    factor = _stiffening(now, errors, slopes, jnp.abs(error) < ON_COURSE * record.error)
    now = now._replace(record=record._replace(error=jnp.abs(error)))
    record, crawls = _with_progress(now, jnp.maximum(errors, slopes), context)
    lost = numerics.has_run_away(now.centre, record.start_size)
    return now._replace(
        status=first_status(
            (numerics.has_run_away(now.best, record.start_size), Status.UNBOUNDED),
            (crawls | lost, Status.STALLED),
        ),
        phase=jnp.where(passes, phase_code(Phase.SCOUT), phase_code(Phase.OPEN)),
        firmness=factor * now.firmness,
        inverse=now.inverse.stiffened(factor).forgotten(record.failures > 1),
        record=record,
    )
