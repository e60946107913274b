"""A line search by slopes alone, since near the solution values differ only by rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

WOLFE_CURVATURE = 0.1  # c2 of the strong Wolfe condition, |slope| <= c2 |first slope|
MOST_LINE_POINTS = 40
BACKTRACK = 1 / 16  # of the bracket, until some slope is negative


class _Bracket(NamedTuple):
    step: Array
    slope: Array
    ends: tuple[Array, Array, Array, Array]  # the low step and its slope, then the high ones
    tries: Array


def wolfe_step(
    slope_at: Callable[[Array], Array], first: Array, longest: Array, rounding: Array
) -> tuple[Array, Array]:
    """A step that meets the curvature condition, or a shorter one, and whether 1 meets it."""
    tolerance = jnp.maximum(-WOLFE_CURVATURE * first, rounding)

    def attempt(last: _Bracket) -> _Bracket:
        low, low_slope, high, high_slope = last.ends
        crossing = numerics.ratio(-low_slope, high_slope - low_slope, 0.5)
        # The slope jumps at a kink, where secant steps alone converge slowly.
        share = jnp.where(last.tries % 2 == 1, crossing, jnp.where(low == 0, BACKTRACK, 0.5))
        step = low + jnp.where(share > 0, share, 0.5) * (high - low)
        step = jnp.where(last.tries == 0, high, step)
        slope = slope_at(step)
        slope = jnp.where(jnp.isnan(slope), jnp.inf, slope)
        ends = (step, slope, high, high_slope), (low, low_slope, step, slope)
        return _Bracket(step, slope, numerics.select(slope < 0, *ends), last.tries + 1)

    def goes_on(last: _Bracket) -> Array:
        is_open = last.ends[0] < last.ends[2]
        return (jnp.abs(last.slope) > tolerance) & is_open & (last.tries < MOST_LINE_POINTS)

    zero = jnp.zeros_like(first)
    start = _Bracket(zero, zero + jnp.inf, (zero, first, longest, zero), jnp.zeros((), jnp.int32))
    last = jax.lax.while_loop(goes_on, attempt, start)
    is_met = jnp.abs(last.slope) <= tolerance
    return jnp.where(is_met, last.step, last.ends[0]), is_met & (last.step == 1)
