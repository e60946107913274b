"""When a large solve's metric starts to dilate.

A diagonal metric has cheap steps, and learns all the variables at once, so it is far the faster
where each kink holds one of them. Dilations learn one direction at a time, but any direction. So
the diagonal goes first, and stays while the loss looks separable and the digits come quickly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

WINDOW = 64  # steps
SLOW = 0.3  # the decrease in one, as a share of that in the one before
# In a separable convex loss, no slope falls as its own variable grows. This is the share of the
# slopes' changes that may do so, weighted by the steps.
COUPLING = 0.02


class Pace(NamedTuple):
    value: Array  # at the end of the last window
    decrease: Array  # in that window
    coupling: Array  # summed over this one
    dilates: Array  # for good


def first_pace(like: Array) -> Pace:
    unknown = jnp.full((), jnp.inf, like.dtype)
    return Pace(unknown, unknown, jnp.zeros_like(unknown), jnp.zeros((), bool))


def after_step(
    pace: Pace, steps: Array, value: Array, bends: Array, is_ending: Array, holds_all: bool
) -> Pace:
    """`bends` has each variable's step times the change in its slope.

    A subspace with too few directions forgets some, so slowness alone does not start it.
    """
    coupling = pace.coupling + numerics.ratio(jnp.sum(jnp.maximum(-bends, 0)), jnp.sum(abs(bends)))
    decrease = pace.value - value
    lags = (holds_all & (decrease >= SLOW * pace.decrease)) | (coupling > COUPLING * WINDOW)
    dilates = pace.dilates | (lags & ~is_ending & (decrease < jnp.inf))
    judged = Pace(value, decrease, jnp.zeros_like(coupling), dilates)
    return numerics.select(steps % WINDOW == 0, judged, pace._replace(coupling=coupling))
