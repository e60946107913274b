"""A line search by slopes alone, since the values are by now level to within rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

LEVEL = 0.1  # of the first slope
MOST_TRIES = 40
RETREAT = 1 / 16  # of the way, until some slope is negative


class _Bracket(NamedTuple):
    step: Array
    slope: Array
    ends: tuple[Array, Array, Array, Array]  # the low step and its slope, then the high ones
    tries: Array


def levelled(
    slope_at: Callable[[Array], Array], first: Array, longest: Array, rounding: Array
) -> tuple[Array, Array]:
    """The step at which the slope levels out, or a shorter one, and whether it is level at 1."""
    level = jnp.maximum(-LEVEL * first, rounding)

    def attempt(last: _Bracket) -> _Bracket:
        low, low_slope, high, high_slope = last.ends
        crossing = numerics.ratio(-low_slope, high_slope - low_slope, 0.5)
        # A kink that lies close ahead is a steep wall, and secants alone would crawl up to it.
        share = jnp.where(last.tries % 2 == 1, crossing, jnp.where(low == 0, RETREAT, 0.5))
        step = low + jnp.where(share > 0, share, 0.5) * (high - low)
        step = jnp.where(last.tries == 0, high, step)
        slope = slope_at(step)
        slope = jnp.where(jnp.isnan(slope), jnp.inf, slope)
        ends = (step, slope, high, high_slope), (low, low_slope, step, slope)
        return _Bracket(step, slope, numerics.select(slope < 0, *ends), last.tries + 1)

    def goes_on(last: _Bracket) -> Array:
        is_open = last.ends[0] < last.ends[2]
        return (jnp.abs(last.slope) > level) & is_open & (last.tries < MOST_TRIES)

    zero = jnp.zeros_like(first)
    start = _Bracket(zero, zero + jnp.inf, (zero, first, longest, zero), jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(goes_on, attempt, start)
    is_level = jnp.abs(last.slope) <= level
    return jnp.where(is_level, last.step, last.ends[0]), is_level & (last.step == 1)
