"""Between two rounds: how far the solve has come, and how stiff the next smoothing should be."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split import thresholds
from jax_rpb.multipliers.split.iterate import Iterate, Mark, Phase, Record, phase_code
from jax_rpb.solution import Status, first_status

BRISK, SHORT, LONG = 5, 50, 150  # steps in a round
ON_COURSE = 0.25  # a round that cuts the error to this share needs no stiffer smoothing
ASTRAY = 1.5  # the growth of the error over a round that has strayed
LOPSIDED, CLEAR = 10.0, 100.0  # with a smaller error, the slope may be the multipliers' rounding

MOST_FAILURES = 6
WORTHWHILE = 0.01  # of the error
IN_VAIN = 12  # doublings or halvings of the stiffness, without progress
# Evaluations without progress: so many, with more for each variable, or half of those so far.
PATIENCE, PATIENCE_EACH, MOST_PATIENCE = 200, 3, 2000


def _share(amount: Array, threshold: Array) -> Array:
    return numerics.ratio(amount, threshold, jnp.where(amount == 0, 0, jnp.inf))


def _stiffening(now: Iterate, error: Array, slope: Array) -> Array:
    """A stiff smoothing moves the multipliers quickly, and a soft one is quick to minimise.

    `error` and `slope` are in thresholds. The first needs the multipliers, and the second x.
    """
    steps, change = now.round.steps, _share(jnp.abs(now.error), now.record.error)
    # Too soft a smoothing of a nonconvex loss leads away from it.
    strays = (change > ASTRAY) & (change < jnp.inf) & (error > 1)
    lags = ((slope > 1) & (error <= 1)) | ((slope > LOPSIDED * error) & (error > CLEAR))
    softens = now.round.failed | lags | ((steps > LONG) & ~strays)
    stays = (change < ON_COURSE) | (error <= 1) | ((steps >= SHORT) & ~strays)
    factor = jnp.where(softens, 0.5, jnp.where(stays, 1, jnp.where(steps < BRISK, 4, 2)))
    return factor.astype(error.dtype)


def _with_progress(now: Iterate, merit: Array, context: Context) -> tuple[Record, Array]:
    """Also gives whether the solve crawls."""
    record = now.record
    worthwhile = jnp.maximum(record.threshold, WORTHWHILE * record.error)
    advanced = (merit < record.mark.merit / 2) | (now.best_value < record.mark.value - worthwhile)
    mark = Mark(merit, now.best_value, now.firmness, context.nfev)
    mark = numerics.select(advanced, mark, record.mark)
    record = record._replace(
        mark=mark, failures=jnp.where(now.round.failed, record.failures + 1, 0)
    )
    patience = min(PATIENCE + PATIENCE_EACH * now.centre.size, MOST_PATIENCE)
    idle = context.nfev - mark.nfev > jnp.maximum(patience, mark.nfev // 2)
    idle |= jnp.abs(jnp.log2(now.firmness / mark.firmness)) > IN_VAIN
    return record, idle | (record.failures >= MOST_FAILURES)


def review(now: Iterate, answer: Answer, context: Context) -> Iterate:
    """Take in the answer at the `NEAR` point. Next comes a check, another round, or the end."""
    record = thresholds.measured(now, answer, context)
    error, sizes = now.error, now.sizes_at(now.centre)
    errors = _share(jnp.abs(error), record.threshold)
    slopes = _share(jnp.abs(now.residual) @ sizes, record.slope_threshold)
    # Without convexity, the tangent at the centre speaks only for points close by.
    distance = _share(now.envelope @ jnp.abs(now.best - now.centre), now.envelope @ sizes)
    is_close = distance <= context.accuracy ** (1 - thresholds.SLOPE_POWER)
    is_close |= now.value - now.best_value <= record.threshold
    passes = (errors <= 1) & (slopes <= 1) & is_close

    factor = _stiffening(now, errors, slopes)
    now = now._replace(record=record._replace(error=jnp.abs(error)))
    record, crawls = _with_progress(now, jnp.maximum(errors, slopes), context)
    lost = numerics.has_run_away(now.centre, record.start_size)
    # The centre has settled above the best point: on a saddle, or in a worse basin.
    is_stuck = (now.round.steps == 0) & (now.value - now.best_value > record.threshold)
    returns = (slopes <= 1) & (is_stuck | ((errors > 1) & (error < 0)))
    return now._replace(
        trial=jnp.where(returns, now.best, now.centre),
        status=first_status(
            (numerics.has_run_away(now.best, record.start_size), Status.UNBOUNDED),
            (crawls | lost, Status.STALLED),
        ),
        phase=jnp.where(passes, phase_code(Phase.SCOUT), phase_code(Phase.OPEN)),
        firmness=factor * now.firmness,
        inverse=now.inverse.stiffened(factor).forgotten(record.failures > 1),
        record=record,
    )
