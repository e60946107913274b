"""A round: quasi-Newton steps on the smoothed loss, until little is left to gain from it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import scales
from jax_rpb.core.domain import Domain
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split.inverse import pair_of
from jax_rpb.multipliers.split.iterate import Details, Iterate, Line, Phase, Round, phase_code
from jax_rpb.program.box import Box

SUFFICIENT, FLATTER = 1e-4, 0.9  # Wolfe's two constants
# Values that differ by no more than this many roundings say nothing, and the slopes decide. The
# step may then overshoot until the slope is this share of the first.
BLUR, OVERSHOOT = 256.0, 0.8
# A change of value is rounding if it is this many times what the slopes explain, over a step within
# this share of the variables' sizes. A longer one may have crossed a hill.
UNEXPLAINED, CLOSE = 4.0, 1e-3
STRIDE = 10.0  # the most by which a try lengthens or shortens the step
MOST_TRIES = 24
# A round ends when its pace is this share of its decrease so far, or a step promises far less.
SLOW, NEGLIGIBLE = 0.005, 1e-6
LATEST = 0.25  # the share of a round's steps that its pace is taken over
MOST_STEPS = 300
ASYMMETRY = 0.25  # of the first step, so that variables which start alike can part


def _is_low_enough(now: Iterate, smoothed: Array, slope: Array, context: Context) -> Array:
    line, rise = now.line, smoothed - now.smoothed
    blur = BLUR * context.value_eps * jnp.abs(now.smoothed) + 4 * now.record.rounding
    by_slope = (rise <= blur) & (slope <= -OVERSHOOT * line.slope)
    promised = line.step * line.slope
    if context.box is not None:
        promised = jnp.minimum(now.gradient @ (now.trial - now.centre), 0)
    return jnp.isfinite(rise + slope) & ((rise <= SUFFICIENT * promised) | by_slope)


def _unblocked(direction: Array, point: Array, box: Box | None) -> Array:
    """The way that the search's path goes on from `point`, since bounds bend it."""
    return direction if box is None else jnp.where(box.blocks(point, direction), 0, direction)


def _roughness(now: Iterate, smoothed: Array, slope: Array) -> Array:
    change = jnp.abs(smoothed - now.smoothed)
    explained = UNEXPLAINED * now.line.step * jnp.maximum(jnp.abs(slope), -now.line.slope)
    is_rough = (change > jnp.maximum(explained, now.round.roughness)) & (change < jnp.inf)

    def if_close(roughness: Array) -> Array:
        is_close = jnp.all(jnp.abs(now.trial - now.centre) <= CLOSE * now.sizes_at(now.centre))
        return jnp.where(is_close, change, roughness)

    return numerics.when(is_rough, if_close, now.round.roughness)


def _narrowed(line: Line, is_low: Array, slope: Array) -> Line:
    """The next try is where the slope would vanish, if it changed linearly."""
    line = numerics.select(
        is_low,
        line._replace(low=line.step, low_slope=slope),
        line._replace(high=line.step, high_slope=jnp.where(jnp.isfinite(slope), slope, jnp.inf)),
    )
    longer = jnp.clip(numerics.ratio(-line.slope, slope - line.slope, STRIDE), 2, STRIDE)
    share = numerics.ratio(-line.low_slope, (line.high_slope - line.low_slope), 0.5)
    share = jnp.where(line.high_slope > 0, share, 0.5)
    share = jnp.clip(share, 1 / STRIDE, jnp.where(line.low > 0, 1 - 1 / STRIDE, 0.5))
    between = line.low + share * (line.high - line.low)
    step = jnp.where(line.high < jnp.inf, between, longer * line.step)
    return line._replace(step=step, tries=line.tries + 1)


def _with_units(now: Iterate, gradient: Array) -> Iterate:
    """Units that even out the slopes met so far."""
    units = scales.from_slopes(jnp.maximum(now.envelope, jnp.abs(gradient)))
    shifts = jnp.log(units) - jnp.log(now.units)
    shift = jnp.mean(shifts)
    changes = jnp.max(jnp.abs(shifts - shift)) > math.log(now.inverse.outdated_by)
    changes |= now.inverse.scale == 0
    inverse = now.inverse.forgotten(changes)
    return now._replace(
        units=jnp.where(changes, units, now.units),
        inverse=inverse._replace(scale=inverse.scale * jnp.exp(-2 * shift * changes)),
        record=now.record._replace(reach=now.record.reach * jnp.exp(-shift * changes)),
    )


def _first_direction(now: Iterate, domain: Domain) -> Array:
    """With no curvature to go by: as far as would bring the loss to 0, or as far as x is large."""
    slopes = now.residual * now.units
    direction = -slopes * now.units * (1 + ASYMMETRY * domain.direction(0))
    longest = numerics.ratio(numerics.size_of(now.centre), jnp.max(jnp.abs(direction)))
    to_zero = numerics.ratio(jnp.abs(now.value), slopes @ slopes)
    return direction * jnp.where(to_zero > 0, jnp.minimum(to_zero, longest), longest)


def _counted(before: Round, decrease: Array, opens: Array) -> Round:
    latest = 1 + LATEST * before.steps.astype(decrease.dtype)
    pace = before.pace + (decrease - before.pace) / latest
    after = before._replace(steps=before.steps + 1, decrease=before.decrease + decrease, pace=pace)
    return numerics.select(opens, jax.tree.map(jnp.zeros_like, after), after)


def _moved(now: Iterate, answer: Answer, details: Details, opens: Array, domain: Domain) -> Iterate:
    """Make the trial the centre, and find the next direction."""
    gradient, box = answer.subgradient, domain.box
    now = numerics.when(opens, lambda now: _with_units(now, gradient), now)
    step = jnp.where(opens, 0, now.trial - now.centre) / now.units
    pair = pair_of(step, now.unheld(gradient - now.gradient) * now.units)
    if box is None:
        inverse, product, along = now.inverse.applied(pair, gradient * now.units)
    else:
        now = now._replace(held=box.blocks(now.trial, -gradient) | box.pinned)
        slopes, along = now.unheld(gradient) * now.units, step @ (gradient * now.units)
        inverse, product, _ = now.inverse.primed(slopes - pair.change).applied(pair, slopes)
    # From the slopes, which show it long after the values have stopped doing so.
    decrease = pair.curvature / 2 - along
    now = now._replace(
        centre=now.trial,
        value=answer.value,
        smoothed=details.smoothed,
        gradient=gradient,
        payload=answer.payload,
        is_minorant=details.concavity <= now.record.threshold,
        envelope=jnp.maximum(now.envelope, jnp.abs(gradient)),
        inverse=inverse,
        direction=-product * now.units,
        round=_counted(now.round, decrease, opens),
    )
    direction = numerics.when(
        inverse.scale == 0, lambda _: _first_direction(now, domain), now.direction
    )
    direction = _unblocked(now.unheld(direction), now.centre, box)
    slope = gradient @ direction
    zero = jnp.zeros_like(slope)
    line = Line(slope, zero + 1, zero, slope, zero + jnp.inf, zero, jnp.zeros_like(now.line.tries))
    return now._replace(direction=direction, line=line)


def descend(
    now: Iterate, answer: Answer, details: Details, context: Context
) -> tuple[Iterate, Array]:
    """Take in the answer to an `OPEN` or a `SEARCH`. Also gives whether the round is over."""
    opens = now.phase == int(Phase.OPEN)
    slope = answer.subgradient @ _unblocked(now.direction, now.trial, context.box)
    is_low = _is_low_enough(now, details.smoothed, slope, context)
    is_last = ~opens & (now.line.tries >= MOST_TRIES)
    moves = opens | (is_low & ((slope >= FLATTER * now.line.slope) | is_last))
    line = numerics.select(moves, now.line, _narrowed(now.line, is_low, slope))
    roughness = _roughness(now, details.smoothed, slope)
    now = now._replace(line=line, round=now.round._replace(roughness=roughness))
    now = numerics.when(moves, lambda now: _moved(now, answer, details, opens, context.domain), now)

    line, so_far = now.line, now.round
    trial = context.domain.allowed(now.centre + line.step * now.direction)
    failed = is_last | ~((line.slope < 0) & (line.slope > -jnp.inf))
    failed |= numerics.when(~moves, lambda _: jnp.all(trial == now.centre), failed)
    spent = (so_far.pace < SLOW * so_far.decrease) | (-line.slope < NEGLIGIBLE * so_far.decrease)
    spent |= so_far.steps >= MOST_STEPS
    now = now._replace(
        trial=trial,
        phase=phase_code(Phase.SEARCH),
        round=so_far._replace(failed=failed),
    )
    return now, failed | (moves & spent)
