"""When a large solve's metric switches from diagonal updates to dilations.

A diagonal metric has cheap steps, and learns all the variables at once, so it is far the faster
where each kink involves one of them. Dilations learn one direction at a time, but any direction. So
the diagonal goes first, and stays while the loss looks separable and converges quickly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

WINDOW = 64  # steps
SLOW_RATE = 0.3  # the decrease in one, as a share of that in the one before
# In a separable convex loss, no slope falls as its own variable grows. This is the share of the
# slopes' changes that may do so, weighted by the steps.
COUPLING = 0.02


class Switch(NamedTuple):
    value: Array  # at the end of the last window
    decrease: Array  # in that window
    coupling: Array  # summed over this one
    dilates: Array  # from now on


def first_switch(like: Array) -> Switch:
    unknown = jnp.full((), jnp.inf, like.dtype)
    return Switch(unknown, unknown, jnp.zeros_like(unknown), jnp.zeros((), bool))


def after_step(
    switch: Switch, steps: Array, value: Array, products: Array, is_ending: Array, full_rank: bool
) -> Switch:
    """`products` has each variable's step times the change in its slope.

    A subspace that is not of `full_rank` forgets directions, so slowness alone does not start it.
    """
    negative = numerics.ratio(jnp.sum(jnp.maximum(-products, 0)), jnp.sum(abs(products)))
    coupling, decrease = switch.coupling + negative, switch.value - value
    is_slow = full_rank & (decrease >= SLOW_RATE * switch.decrease)
    is_due = (is_slow | (coupling > COUPLING * WINDOW)) & ~is_ending & (decrease < jnp.inf)
    renewed = Switch(value, decrease, jnp.zeros_like(coupling), switch.dilates | is_due)
    return numerics.select(steps % WINDOW == 0, renewed, switch._replace(coupling=coupling))
