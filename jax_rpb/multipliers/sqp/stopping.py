"""When `SQP` may stop: the KKT conditions hold, and a test point confirms the slopes."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Context
from jax_rpb.multipliers.sqp.iterate import Iterate, Linear

ALLOWED_ROUNDINGS = 4.0
FAR = 1 / 32  # of the variables' sizes, over which curvature counts towards the loss's size
ZERO_SHARE, ZERO_THRESHOLDS = 1e-3, 100.0  # as for `Split`
SLOPE_POWER = 0.75
FINAL_VIOLATION = 1e-4  # times the accuracy. Newton's steps square it, so digits cost little
CANCELLED = 0.01  # of the largest that a variable's terms have been
TRAPEZOID_ERROR = 0.05  # of the second-order term, by which the trapezoidal rule may miss


def constraint_rounding(now: Iterate, context: Context) -> Array:
    """The rounding in each constraint's value."""
    here = now.at_centre
    return context.layout.eps * (
        jnp.abs(here.jacobian) @ jnp.abs(now.centre) + jnp.abs(here.values)
    )


def rounding(now: Iterate, context: Context) -> Array:
    """In the merit."""
    own = context.value_eps * jnp.abs(now.value)
    own += context.layout.eps * jnp.abs(now.at_centre.gradient) @ jnp.abs(now.centre)
    return ALLOWED_ROUNDINGS * (own + now.weights @ constraint_rounding(now, context))


def _size(now: Iterate, context: Context) -> Array:
    """Of the loss. Neither an added constant nor a distant start makes it larger."""
    sizes, value = now.sizes_at(now.centre), jnp.abs(now.value)
    slopes = jnp.where(
        now.normal == 0, now.at_centre.terms(now.multipliers) + FAR * now.slope_changes, 0
    )
    zero_size = ZERO_SHARE * jnp.minimum(
        now.highest - now.value, slopes @ sizes / numerics.size_of(sizes) ** 2
    )
    return jnp.where(
        value <= ZERO_THRESHOLDS * context.accuracy * zero_size,
        zero_size,
        jnp.minimum(value, slopes @ sizes),
    )


def tested(now: Iterate, context: Context) -> tuple[Iterate, Array]:
    """Also gives whether the test passes."""
    here, sizes, size = now.at_centre, now.sizes_at(now.centre), _size(now, context)
    value_error = jnp.maximum(context.accuracy * size, rounding(now, context))
    slopes = jnp.abs(now.residual)
    slope_rounding = (
        ALLOWED_ROUNDINGS * context.layout.eps * (here.terms(now.multipliers) + now.slope_changes)
    )
    is_flat = (
        jnp.maximum(slopes - slope_rounding, 0) @ sizes <= context.accuracy**SLOPE_POWER * size
    )
    is_flat &= jnp.all(slopes <= CANCELLED * now.max_slopes)
    allowed = FINAL_VIOLATION * context.accuracy * (jnp.abs(here.jacobian) @ sizes)
    is_feasible = jnp.all(
        here.violations
        <= jnp.maximum(allowed, ALLOWED_ROUNDINGS * constraint_rounding(now, context))
    )
    is_on_bounds = jnp.all((now.normal == 0) | (now.target == now.centre))
    is_low = now.error + now.offset @ now.offset <= value_error
    return now._replace(value_error=value_error), is_flat & is_feasible & is_on_bounds & is_low


def test_point(now: Iterate, context: Context) -> Array:
    length = max(context.layout.eps, context.value_eps) ** 0.25
    return context.domain.test_point(now.centre, length * now.sizes_at(now.centre), 0)


def is_confirmed(now: Iterate, there: Linear, context: Context) -> Array:
    """By the test point's answer. A variable whose slopes have all been 0 may be on a saddle."""
    here, offset = now.at_centre, now.trial - now.centre
    slopes = here.slopes(now.multipliers)
    change = there.slopes(now.multipliers) - slopes
    rise = there.value - here.value + now.multipliers @ (there.values - here.values)
    allowed = TRAPEZOID_ERROR * jnp.abs(change) @ jnp.abs(offset) + 2 * now.value_error
    is_unseen = jnp.any((now.max_slopes == 0) & (change != 0))
    is_lower = (rise < -2 * now.value_error) & jnp.all(now.multipliers == 0)
    # A tol that the dtype cannot express has not been met.
    holds = (jnp.abs(rise - (slopes + change / 2) @ offset) <= allowed) & (
        context.tol >= context.accuracy
    )
    return holds & ~is_unseen & ~is_lower
