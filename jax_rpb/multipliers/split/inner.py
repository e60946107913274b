"""An inner solve: BFGS on the augmented Lagrangian, until little is left to gain from it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.core.bfgs import pair_of
from jax_rpb.core.domain import Domain
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split.iterate import Details, Inner, Iterate, Line, Query, query_code
from jax_rpb.program.box import Box

WOLFE_DECREASE, WOLFE_CURVATURE = 1e-4, 0.9
# Values that differ by no more than this many roundings say nothing, and the slopes decide. The
# step may then overshoot until the slope is this share of the first.
EQUAL_ROUNDINGS, OVERSHOOT = 256.0, 0.8
# A change of value is rounding if it is this many times what the slopes explain, over a step within
# this share of the variables' sizes. A longer one may have crossed a local maximum.
UNEXPLAINED, ROUNDING_RANGE = 4.0, 1e-3
SEARCH_FACTOR = 10.0  # the most by which a try lengthens or shortens the step
MOST_TRIES = 24
# The solve ends when its latest steps average this share of its decrease so far, or when the next
# one predicts far less.
LEAST_RECENT, LEAST_PREDICTED = 0.005, 1e-6
LATEST = 0.25  # the share of its steps that the average is taken over
MOST_INNER_STEPS = 300
FAR_OFF = 1e4  # a unit this wrong, as from a slope that was only rounding, has spoilt H's scale too
ASYMMETRY = 0.25  # of the first step, so that variables which start alike can part


def _is_low_enough(now: Iterate, lagrangian: Array, slope: Array, context: Context) -> Array:
    line, rise = now.line, lagrangian - now.lagrangian
    rounding = EQUAL_ROUNDINGS * context.value_eps * jnp.abs(now.lagrangian)
    rounding += 4 * now.record.rounding
    by_slope = (rise <= rounding) & (slope <= -OVERSHOOT * line.slope)
    predicted = line.step * line.slope
    if context.box is not None:
        predicted = jnp.minimum(now.gradient @ (now.trial - now.centre), 0)
    return jnp.isfinite(rise + slope) & ((rise <= WOLFE_DECREASE * predicted) | by_slope)


def _unblocked(direction: Array, point: Array, box: Box | None) -> Array:
    """The direction of the projected path at `point`."""
    return direction if box is None else jnp.where(box.blocks(point, direction), 0, direction)


def _observed_rounding(now: Iterate, lagrangian: Array, slope: Array) -> Array:
    change = jnp.abs(lagrangian - now.lagrangian)
    explained = UNEXPLAINED * now.line.step * jnp.maximum(jnp.abs(slope), -now.line.slope)
    before = now.inner.observed_rounding

    def if_close(_: Array) -> Array:
        longest = ROUNDING_RANGE * now.sizes_at(now.centre)
        return jnp.where(jnp.all(jnp.abs(now.trial - now.centre) <= longest), change, before)

    return numerics.when(
        (change > jnp.maximum(explained, before)) & (change < jnp.inf), if_close, before
    )


def _narrowed(line: Line, is_low: Array, slope: Array) -> Line:
    """The next try is where the slope would vanish, if it changed linearly."""
    line = numerics.select(
        is_low,
        line._replace(low=line.step, low_slope=slope),
        line._replace(high=line.step, high_slope=jnp.where(jnp.isfinite(slope), slope, jnp.inf)),
    )
    longer = numerics.ratio(-line.slope, slope - line.slope, SEARCH_FACTOR)
    longer = jnp.clip(longer, 2, SEARCH_FACTOR)
    share = numerics.ratio(-line.low_slope, (line.high_slope - line.low_slope), 0.5)
    share = jnp.where(line.high_slope > 0, share, 0.5)
    share = jnp.clip(share, 1 / SEARCH_FACTOR, jnp.where(line.low > 0, 1 - 1 / SEARCH_FACTOR, 0.5))
    between = line.low + share * (line.high - line.low)
    step = jnp.where(line.high < jnp.inf, between, longer * line.step)
    return line._replace(step=step, tries=line.tries + 1)


def _with_units(now: Iterate, gradient: Array, domain: Domain) -> Iterate:
    """New units reset the inverse Hessian, so they wait until the old ones are far off."""
    units = scales.from_slopes(jnp.maximum(now.max_slopes, jnp.abs(gradient)), domain.size)
    units = domain.unpadded(units, units[0])  # so that the padding sets no least or largest unit
    shifts = jnp.log(units) - jnp.log(now.units)
    shift = jnp.sum(domain.unpadded(shifts)) / domain.size
    furthest = jnp.max(jnp.abs(shifts - shift))
    changes = furthest > math.log(now.inverse.tolerated_rescaling)
    changes |= now.inverse.scale == 0
    inverse, largest = now.inverse.reset(changes), now.record.largest_size
    scale = inverse.scale * jnp.exp(-2 * shift * changes) * (furthest < math.log(FAR_OFF))
    return now._replace(
        units=jnp.where(changes, units, now.units),
        inverse=inverse._replace(scale=scale),
        record=now.record._replace(largest_size=largest * jnp.exp(-shift * changes)),
    )


def _first_direction(now: Iterate, domain: Domain) -> Array:
    """With no curvature to go by: as far as would bring the loss to 0, or as far as x is large."""
    slopes = now.residual * now.units
    direction = -slopes * now.units * (1 + ASYMMETRY * domain.direction(0))
    longest = numerics.ratio(numerics.size_of(now.centre), jnp.max(jnp.abs(direction)))
    to_zero = numerics.ratio(jnp.abs(now.value), slopes @ slopes)
    return direction * jnp.where(to_zero > 0, jnp.minimum(to_zero, longest), longest)


def _counted(before: Inner, decrease: Array, first: Array) -> Inner:
    latest = 1 + LATEST * before.steps.astype(decrease.dtype)
    recent_decrease = before.recent_decrease + (decrease - before.recent_decrease) / latest
    after = before._replace(
        steps=before.steps + 1, decrease=before.decrease + decrease, recent_decrease=recent_decrease
    )
    return numerics.select(first, jax.tree.map(jnp.zeros_like, after), after)


def _moved(now: Iterate, answer: Answer, details: Details, first: Array, domain: Domain) -> Iterate:
    """Make the trial the centre, and find the next direction."""
    gradient, box = answer.subgradient, domain.box
    now = numerics.when(first, lambda now: _with_units(now, gradient, domain), now)
    step = jnp.where(first, 0, now.trial - now.centre) / now.units
    pair = pair_of(step, now.free(gradient - now.gradient) * now.units)
    if box is None:
        inverse, product, along = now.inverse.updated(pair, gradient * now.units)
    else:
        now = now._replace(active=box.blocks(now.trial, -gradient) | box.pinned)
        slopes, along = now.free(gradient) * now.units, step @ (gradient * now.units)
        inverse = now.inverse.with_last_gradient(slopes - pair.change)
        inverse, product, _ = inverse.updated(pair, slopes)
    # From the slopes, which show it long after the values have stopped doing so.
    decrease = pair.curvature / 2 - along
    now = now._replace(
        centre=now.trial,
        value=answer.value,
        lagrangian=details.lagrangian,
        gradient=gradient,
        payload=answer.payload,
        is_minorant=details.concavity <= now.record.threshold,
        max_slopes=jnp.maximum(now.max_slopes, jnp.abs(gradient)),
        inverse=inverse,
        direction=-product * now.units,
        inner=_counted(now.inner, decrease, first),
    )
    direction = numerics.when(
        inverse.scale == 0, lambda _: _first_direction(now, domain), now.direction
    )
    direction = _unblocked(now.free(direction), now.centre, box)
    slope = gradient @ direction
    zero = jnp.zeros_like(slope)
    line = Line(slope, zero + 1, zero, slope, zero + jnp.inf, zero, jnp.zeros_like(now.line.tries))
    return now._replace(direction=direction, line=line)


def descend(
    now: Iterate, answer: Answer, details: Details, context: Context
) -> tuple[Iterate, Array]:
    """Take in the answer to a `CENTRE` or a `SEARCH`. Also gives whether the inner solve ends."""
    first = now.query == int(Query.CENTRE)
    slope = answer.subgradient @ _unblocked(now.direction, now.trial, context.box)
    is_low = _is_low_enough(now, details.lagrangian, slope, context)
    is_last = ~first & (now.line.tries >= MOST_TRIES)
    moves = first | (is_low & ((slope >= WOLFE_CURVATURE * now.line.slope) | is_last))
    line = numerics.select(moves, now.line, _narrowed(now.line, is_low, slope))
    observed_rounding = _observed_rounding(now, details.lagrangian, slope)
    now = now._replace(line=line, inner=now.inner._replace(observed_rounding=observed_rounding))
    now = numerics.when(moves, lambda now: _moved(now, answer, details, first, context.domain), now)

    line, so_far = now.line, now.inner
    trial = context.domain.allowed(now.centre + line.step * now.direction)
    failed = is_last | ~((line.slope < 0) & (line.slope > -jnp.inf))
    failed |= numerics.when(~moves, lambda _: jnp.all(trial == now.centre), failed)
    is_done = so_far.recent_decrease < LEAST_RECENT * so_far.decrease
    is_done |= -line.slope < LEAST_PREDICTED * so_far.decrease
    is_done |= so_far.steps >= MOST_INNER_STEPS
    now = now._replace(
        trial=trial,
        query=query_code(Query.SEARCH),
        inner=so_far._replace(failed=failed),
    )
    return now, failed | (moves & is_done)
