"""Polish a solution and its multipliers until they identify the active kinks.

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
from jax_rpb.multipliers.linear.minres import minres
from jax_rpb.multipliers.linear.symmetric import Linear
from jax_rpb.multipliers.semismooth import preconditioner
from jax_rpb.multipliers.semismooth.line_search import wolfe_step
from jax_rpb.multipliers.semismooth.preconditioner import Inverse
from jax_rpb.multipliers.semismooth.saddle import Saddle, Scales, Slopes
from jax_rpb.program.oracle import Parameters

SlopesJvp = Callable[[Array], Slopes]  # the JVP of `Saddle.slopes`

SLOPE_ROUNDINGS = 4.0  # times the accuracy, for a gradient, which is a long sum
# An error of this many accuracies is accepted, once so many steps have not halved it.
ACCEPTED_ERROR, MOST_WAITS = 16.0, 2
# A large penalty converges in few steps, but magnifies the rounding in the multipliers. So it rises
# where they move slowly, and returns to the usual one for the test of optimality.
PENALTY_POWER, MATRIX_FREE_PENALTY = 0.25, 100.0  # of eps; and where there is no matrix
PENALTY_FACTOR, LARGEST_PENALTY = 8.0, 0.01  # the second in inverse roundings
# Factors by which a step changes the multipliers' error.
SUFFICIENT_FALL, TOLERATED_RISE = 0.25, 10.0
INNER_SHARE, MOST_INNER = 0.01, 1000
MOST_POLISHING_STEPS = 100
START_OFFSET = 2.0  # accuracies, by which the start is perturbed


class Polished(NamedTuple):
    x: Array
    estimates: Array
    active: Array  # the variables that are fixed on a bound
    base_penalty: Array  # a kink's penalty parameter is this over its size
    inverse: Inverse
    error: Array  # in the optimality conditions, over the accuracy

    @property
    def holds(self) -> Array:
        return self.error <= ACCEPTED_ERROR


class _Progress(NamedTuple):
    now: Polished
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


class _Polisher(NamedTuple):
    saddle: Saddle
    parameters: Parameters
    scales: Scales
    usual: float  # base penalty

    def moved(self, x: Array, direction: Array) -> Array:
        return self.saddle.domain.allowed(x + direction)

    def unblocked(self, x: Array, direction: Array) -> Array:
        box = self.saddle.domain.box
        return direction if box is None else jnp.where(box.blocks(x, direction), 0, direction)

    def gap(self, now: Polished, here: Slopes, multipliers: Array) -> Array:
        """From the estimates to these multipliers, over what the accuracy allows."""
        gaps = jnp.where(here.weights == 0, 0, multipliers - now.estimates)
        return _share(gaps, self.saddle.accuracy * now.base_penalty)

    def stepped(self, before: _Progress, here: Slopes, jvp: SlopesJvp, gap: Array) -> _Progress:
        """A Newton step in x. If it is taken in full, the multipliers move as it predicts."""
        now, saddle, scales = before.now, self.saddle, self.scales
        product, inverse = masked(lambda v: jvp(v).by_x, ~now.active), now.inverse
        slopes, shift = jnp.where(now.active, 0, here.by_x), inverse.shift * inverse.diagonal
        direction, _ = minres(
            lambda v: product(v) + shift * v, inverse.apply, -slopes, INNER_SHARE, MOST_INNER
        )
        change, penalties = jvp(direction).multipliers, now.base_penalty / scales.kinks

        def slope_at(step: Array) -> Array:
            x = self.moved(now.x, step * direction)
            gradient = saddle.gradient(x, now.estimates, penalties, self.parameters)
            # A variable that a bound has stopped can gain no more, but may have gone too far.
            terms = jnp.where(direction == 0, 0, gradient * direction)
            return jnp.sum(
                jnp.where(self.unblocked(x, direction) == 0, jnp.maximum(terms, 0), terms)
            )

        effect = scales.slopes @ jnp.abs(direction)
        rounding = 2 * jnp.abs(here.weights * change) @ saddle.each(scales.kinks) + effect
        longest = jnp.minimum(numerics.ratio(scales.slopes @ scales.variables, effect, 1), 1)
        first = slopes @ self.unblocked(now.x, direction)
        share, is_whole = wolfe_step(slope_at, first, longest, saddle.eps * rounding)
        x = self.moved(now.x, share * direction)
        stopped = self.unblocked(x, direction) != direction
        moves = (is_whole | (share == 0)) & ~jnp.any(stopped)

        found = here.multipliers + share * change
        left = self.gap(now, here, found)
        larger = jnp.minimum(PENALTY_FACTOR * now.base_penalty, LARGEST_PENALTY / saddle.eps)
        base_penalty = jnp.where(left > SUFFICIENT_FALL * before.gap, larger, now.base_penalty)
        now = now._replace(x=x, active=now.active | stopped)
        with_multipliers = now._replace(
            # A step that only finds the multipliers would take x off its kinks.
            x=jnp.where(left > TOLERATED_RISE * jnp.maximum(gap, ACCEPTED_ERROR), before.now.x, x),
            estimates=found,
            base_penalty=jnp.where(left <= ACCEPTED_ERROR, self.usual, base_penalty),
        )
        now, left = numerics.select(moves, (with_multipliers, left), (now, before.gap))
        return before._replace(now=now, has_moved=moves, gap=left)

    def tested_and_stepped(self, before: _Progress) -> _Progress:
        now, saddle, scales = before.now, self.saddle, self.scales
        penalties = now.base_penalty / scales.kinks
        here, jvp = jax.linearize(
            lambda x: saddle.slopes(x, now.estimates, penalties, self.parameters), now.x
        )
        gradient = saddle.gradient(now.x, now.estimates, 0 * penalties, self.parameters)
        projected_gradient = jnp.abs(self.unblocked(now.x, -gradient))
        rounding = SLOPE_ROUNDINGS * saddle.accuracy * scales.slopes
        gap = self.gap(now, here, here.multipliers)
        error = jnp.maximum(gap, _share(projected_gradient, rounding))

        # A bound is released only when the multipliers have moved, so that the steps do not zigzag.
        free = ~now.active | (before.has_moved & (projected_gradient > rounding))
        inverse = preconditioner.renewed(
            now.inverse, masked(lambda v: jvp(v).by_x, free), scales, free
        )
        counted = jnp.where(now.base_penalty == self.usual, error, jnp.inf)
        now = now._replace(active=~free, inverse=inverse, error=counted)

        waits = jnp.where(now.holds & (error > before.least / 2), before.waits + 1, 0)
        is_over = (counted <= 1) | (waits >= MOST_WAITS) | (before.steps >= MOST_POLISHING_STEPS)
        after = before._replace(
            now=now,
            least=jnp.minimum(before.least, counted),
            waits=waits,
            steps=before.steps + 1,
            is_over=is_over | (error == jnp.inf),
        )
        return numerics.when(~after.is_over, lambda s: self.stepped(s, here, jvp, gap), after)


def polish(
    saddle: Saddle,
    parameters: Parameters,
    scales: Scales,
    x: Array,
    estimates: Array,
    dense: bool,
    wanted: Array,
) -> Polished:
    box, no = saddle.domain.box, jnp.zeros((), bool)
    usual = saddle.eps**-PENALTY_POWER if dense else MATRIX_FREE_PENALTY
    active = jnp.zeros(x.shape, bool) if box is None else box.touches(x)
    # Right at its minimum, a fourth power would pass for flat.
    offset = START_OFFSET * saddle.accuracy * scales.variables * saddle.domain.direction(2)
    x = jnp.where(active, x, saddle.domain.allowed(x + offset))
    infinite, count = jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
    base_penalty = jnp.full_like(infinite, usual)
    now = Polished(x, estimates, active, base_penalty, preconditioner.none_yet(x, dense), infinite)
    first = _Progress(now, no, infinite, infinite, count, count, ~wanted)
    step = _Polisher(saddle, parameters, scales, usual).tested_and_stepped
    return jax.lax.while_loop(lambda state: ~state.is_over, step, first).now
