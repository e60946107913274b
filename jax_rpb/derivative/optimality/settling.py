"""Sharpen a solution and its multipliers until the active kinks are settled.

This is the method of multipliers, with Newton steps. At its end the optimality conditions hold to
rounding. The point is then the exact solution of a problem that differs from the caller's by no
more than that, and so are its active kinks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.derivative.optimality import inverse as inverses
from jax_rpb.derivative.optimality.inverse import Inverse
from jax_rpb.derivative.optimality.line import levelled
from jax_rpb.derivative.optimality.minres import Linear, minres
from jax_rpb.derivative.optimality.saddle import Saddle, Scales, Slopes
from jax_rpb.program.oracle import Parameters

Bend = Callable[[Array], Slopes]

SLOPE_ROUNDINGS = 4.0  # times the accuracy, for a gradient, which is a long sum
ACCEPTED, MOST_WAITS = 16.0, 2  # times the accuracy, once so many steps have not halved the error
# A stiff smoothing settles in few steps, but magnifies the rounding in the multipliers. So the
# firmness rises where they move slowly, and returns to the usual one for the verdict.
FIRMNESS_POWER, LARGE_FIRMNESS = 0.25, 100.0  # of eps; and where there is no matrix
STIFFER, STIFFEST = 8.0, 0.01  # the second in inverse roundings
ON_COURSE, ASTRAY = 0.25, 10.0  # factors by which a step changes the multipliers' error
INNER_SHARE, MOST_INNER = 0.01, 1000
MOST_STEPS = 100
NUDGE = 2.0  # accuracies


class Settled(NamedTuple):
    x: Array
    centres: Array
    held: Array  # by a bound
    firmness: Array  # the stiffness of a kink of size 1
    inverse: Inverse
    error: Array  # in the optimality conditions, over the accuracy

    @property
    def holds(self) -> Array:
        return self.error <= ACCEPTED


class _Settling(NamedTuple):
    now: Settled
    has_moved: Array  # the multipliers have, in the last step
    gap: Array  # their error before that
    least: Array  # error so far
    waits: Array  # steps at an accepted error that have not halved it
    steps: Array
    is_over: Array


def masked(product: Linear, free: Array) -> Linear:
    return lambda vector: jnp.where(free, product(jnp.where(free, vector, 0)), 0)


def _share(errors: Array, scales: Array) -> Array:
    """The largest. A NaN is infinite."""
    shares = jnp.where(errors == 0, 0, jnp.abs(errors) / jnp.maximum(scales, numerics.tiny(scales)))
    return jnp.max(jnp.where(jnp.isnan(shares), jnp.inf, shares), initial=0)


class _Settler(NamedTuple):
    saddle: Saddle
    parameters: Parameters
    scales: Scales
    usual: float  # firmness

    def moved(self, x: Array, way: Array) -> Array:
        return self.saddle.domain.allowed(x + way)

    def unblocked(self, x: Array, way: Array) -> Array:
        box = self.saddle.domain.box
        return way if box is None else jnp.where(box.blocks(x, way), 0, way)

    def gap(self, now: Settled, here: Slopes, multipliers: Array) -> Array:
        """From the centres to these multipliers, over what the accuracy allows."""
        gaps = jnp.where(here.weights == 0, 0, multipliers - now.centres)
        return _share(gaps, self.saddle.accuracy * now.firmness)

    def stepped(self, before: _Settling, here: Slopes, bend: Bend, gap: Array) -> _Settling:
        """A Newton step in x. If it ends level, the multipliers move to where it predicts."""
        now, saddle, scales = before.now, self.saddle, self.scales
        product, inverse = masked(lambda v: bend(v).by_x, ~now.held), now.inverse
        slopes, ridge = jnp.where(now.held, 0, here.by_x), inverse.ridge * inverse.diagonal
        way, _ = minres(
            lambda v: product(v) + ridge * v, inverse.apply, -slopes, INNER_SHARE, MOST_INNER
        )
        change, stiffness = bend(way).multipliers, now.firmness / scales.kinks

        def rise(step: Array) -> Array:
            x = self.moved(now.x, step * way)
            gradient = saddle.gradient(x, now.centres, stiffness, self.parameters)
            # A variable that a bound has stopped can gain no more, but may have gone too far.
            rises = jnp.where(way == 0, 0, gradient * way)
            return jnp.sum(jnp.where(self.unblocked(x, way) == 0, jnp.maximum(rises, 0), rises))

        effect = scales.slopes @ jnp.abs(way)
        rounding = 2 * jnp.abs(here.weights * change) @ saddle.each(scales.kinks) + effect
        longest = jnp.minimum(numerics.ratio(scales.slopes @ scales.variables, effect, 1), 1)
        first = slopes @ self.unblocked(now.x, way)
        share, is_whole = levelled(rise, first, longest, saddle.eps * rounding)
        x = self.moved(now.x, share * way)
        stopped = self.unblocked(x, way) != way
        moves = (is_whole | (share == 0)) & ~jnp.any(stopped)

        found = here.multipliers + share * change
        left = self.gap(now, here, found)
        stiffer = jnp.minimum(STIFFER * now.firmness, STIFFEST / saddle.eps)
        firmness = jnp.where(left > ON_COURSE * before.gap, stiffer, now.firmness)
        now = now._replace(x=x, held=now.held | stopped)
        with_multipliers = now._replace(
            # A step that only finds the multipliers would take x off its kinks.
            x=jnp.where(left > ASTRAY * jnp.maximum(gap, ACCEPTED), before.now.x, x),
            centres=found,
            firmness=jnp.where(left <= ACCEPTED, self.usual, firmness),
        )
        now, left = numerics.select(moves, (with_multipliers, left), (now, before.gap))
        return before._replace(now=now, has_moved=moves, gap=left)

    def judged_and_stepped(self, before: _Settling) -> _Settling:
        now, saddle, scales = before.now, self.saddle, self.scales
        stiffness = now.firmness / scales.kinks
        here, bend = jax.linearize(
            lambda x: saddle.slopes(x, now.centres, stiffness, self.parameters), now.x
        )
        gradient = saddle.gradient(now.x, now.centres, 0 * stiffness, self.parameters)
        pulls = jnp.abs(self.unblocked(now.x, -gradient))
        rounding = SLOPE_ROUNDINGS * saddle.accuracy * scales.slopes
        gap = self.gap(now, here, here.multipliers)
        error = jnp.maximum(gap, _share(pulls, rounding))

        # A bound lets go only when the multipliers have moved, so that the steps do not zigzag.
        free = ~now.held | (before.has_moved & (pulls > rounding))
        inverse = inverses.renewed(now.inverse, masked(lambda v: bend(v).by_x, free), scales, free)
        counted = jnp.where(now.firmness == self.usual, error, jnp.inf)
        now = now._replace(held=~free, inverse=inverse, error=counted)

        waits = jnp.where(now.holds & (error > before.least / 2), before.waits + 1, 0)
        is_over = (counted <= 1) | (waits >= MOST_WAITS) | (before.steps >= MOST_STEPS)
        after = before._replace(
            now=now,
            least=jnp.minimum(before.least, counted),
            waits=waits,
            steps=before.steps + 1,
            is_over=is_over | (error == jnp.inf),
        )
        return numerics.when(~after.is_over, lambda s: self.stepped(s, here, bend, gap), after)


def settle(
    saddle: Saddle,
    parameters: Parameters,
    scales: Scales,
    x: Array,
    centres: Array,
    dense: bool,
    wanted: Array,
) -> Settled:
    box, no = saddle.domain.box, jnp.zeros((), bool)
    usual = saddle.eps**-FIRMNESS_POWER if dense else LARGE_FIRMNESS
    held = jnp.zeros(x.shape, bool) if box is None else box.touches(x)
    # Right at its minimum, a fourth power would pass for flat.
    nudge = NUDGE * saddle.accuracy * scales.variables * saddle.domain.direction(2)
    x = jnp.where(held, x, saddle.domain.allowed(x + nudge))
    infinite, count = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
    firmness = jnp.full_like(infinite, usual)
    now = Settled(x, centres, held, firmness, inverses.none_yet(x, dense), infinite)
    first = _Settling(now, no, infinite, infinite, count, count, ~wanted)
    step = _Settler(saddle, parameters, scales, usual).judged_and_stepped
    return jax.lax.while_loop(lambda state: ~state.is_over, step, first).now
