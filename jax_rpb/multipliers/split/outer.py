"""Between two inner solves: the stopping test, and the next penalty parameter."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split import thresholds
from jax_rpb.multipliers.split.iterate import Iterate, Progress, Query, Record, query_code
from jax_rpb.solution import Status, first_status

FEW_STEPS, MANY_STEPS, TOO_MANY_STEPS = 5, 50, 150  # in an inner solve
FAST_RATE = 0.25  # an iteration that cuts the error to this share needs no larger penalty
DIVERGING_RATE = 1.5
# The slope lags if it is this many times the error, both in thresholds. With an error below the
# second number, the slope may be the multipliers' rounding.
LAG, LEAST_LAG_ERROR = 10.0, 100.0
# H shrinks across the kinks in proportion to the penalty, and not at all along them.
RESCALING_POWER = 0.75

MOST_FAILED_SOLVES = 6
PROGRESS_SHARE = 0.01  # of the error: a decrease that counts as progress
IDLE_DOUBLINGS = 12  # or halvings, of the penalty, without progress
# Evaluations without progress: a + b n up to c, or half of those so far.
IDLE_EVALUATIONS = (200, 3, 2000)


def _share(amount: Array, threshold: Array) -> Array:
    return numerics.ratio(amount, threshold, jnp.where(amount == 0, 0, jnp.inf))


def _penalty_factor(now: Iterate, error: Array, slope: Array) -> Array:
    """A large penalty moves the multipliers quickly, and a small one makes the inner solve quick.

    `error` and `slope` are in thresholds. The first needs the multipliers, and the second x.
    """
    steps, rate = now.inner.steps, _share(jnp.abs(now.error), now.record.error)
    # With too small a penalty, the iteration can diverge on a nonconvex loss.
    diverges = (rate > DIVERGING_RATE) & (rate < jnp.inf) & (error > 1)
    lags = ((slope > 1) & (error <= 1)) | ((slope > LAG * error) & (error > LEAST_LAG_ERROR))
    lowers = now.inner.failed | lags | ((steps > TOO_MANY_STEPS) & ~diverges)
    stays = (rate < FAST_RATE) | (error <= 1) | ((steps >= MANY_STEPS) & ~diverges)
    factor = jnp.where(lowers, 0.5, jnp.where(stays, 1, jnp.where(steps < FEW_STEPS, 4, 2)))
    return factor.astype(error.dtype)


def _with_progress(now: Iterate, merit: Array, context: Context) -> tuple[Record, Array]:
    """Also gives whether there has been none for too long."""
    record = now.record
    least = jnp.maximum(record.threshold, PROGRESS_SHARE * record.error)
    advanced = merit < record.progress.merit / 2
    advanced |= now.best_value < record.progress.value - least
    progress = Progress(merit, now.best_value, now.penalty, context.nfev)
    progress = numerics.select(advanced, progress, record.progress)
    record = record._replace(
        progress=progress, failures=jnp.where(now.inner.failed, record.failures + 1, 0)
    )
    allowed = jnp.minimum(IDLE_EVALUATIONS[0] + IDLE_EVALUATIONS[1] * now.size, IDLE_EVALUATIONS[2])
    idle = context.nfev - progress.nfev > jnp.maximum(allowed, progress.nfev // 2)
    idle |= jnp.abs(jnp.log2(now.penalty / progress.penalty)) > IDLE_DOUBLINGS
    return record, idle | (record.failures >= MOST_FAILED_SOLVES)


def step(now: Iterate, answer: Answer, context: Context) -> Iterate:
    """Take in the answer at the `NEAR` point. Then verify, solve again, or end."""
    record = thresholds.measured(now, answer, context)
    error, sizes = now.error, now.sizes_at(now.centre)
    errors = _share(jnp.abs(error), record.threshold)
    slopes = _share(jnp.abs(now.residual) @ sizes, record.slope_threshold)
    # Without convexity, the tangent at the centre bounds the loss only close by.
    distance = _share(now.max_slopes @ jnp.abs(now.best - now.centre), now.max_slopes @ sizes)
    is_close = distance <= context.accuracy ** (1 - thresholds.SLOPE_POWER)
    is_close |= now.value - now.best_value <= record.threshold
    passes = (errors <= 1) & (slopes <= 1) & is_close

    factor = _penalty_factor(now, errors, slopes)
    now = now._replace(record=record._replace(error=jnp.abs(error)))
    record, is_idle = _with_progress(now, jnp.maximum(errors, slopes), context)
    has_diverged = numerics.has_diverged(now.centre, record.start_size)
    # The centre has converged above the best point: on a saddle, or in a worse basin.
    is_stuck = (now.inner.steps == 0) & (now.value - now.best_value > record.threshold)
    returns = (slopes <= 1) & (is_stuck | ((errors > 1) & (error < 0)))
    return now._replace(
        trial=jnp.where(returns, now.best, now.centre),
        status=first_status(
            (numerics.has_diverged(now.best, record.start_size), Status.UNBOUNDED),
            (is_idle | has_diverged, Status.STALLED),
        ),
        query=jnp.where(passes, query_code(Query.TEST), query_code(Query.CENTRE)),
        penalty=factor * now.penalty,
        inverse=now.inverse.scaled(factor**-RESCALING_POWER).reset(record.failures > 1),
        record=record,
    )
