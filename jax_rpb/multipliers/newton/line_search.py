"""Fletcher and Leyffer's filter: a step must lower the barrier function or the infeasibility."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed
from jax_rpb.multipliers.newton.direction import Direction
from jax_rpb.multipliers.newton.form import Form, joined
from jax_rpb.multipliers.newton.system import inside


class Filter(NamedTuple):
    entries: Array  # from `entry`, for the latest centres. The first is the present one
    units: Array  # of the residuals
    mu: Array
    slope: Array  # of the barrier function along the step
    least_error: Array
    rounding: Array  # in the barrier function


def entry(form: Form, at: Assessed, units: Array) -> Array:
    """The infeasibility, the objective and the barrier."""
    slacks = inside(form, at)[0]
    curved = (jnp.sqrt(cones.determinant(s)) for s in form.cones(slacks))
    barrier = -jnp.sum(jnp.log(joined([slacks[: form.scalars], *curved])))
    residuals = joined([at.residuals.conditions, at.residuals.links])
    return jnp.stack([jnp.mean(jnp.abs(residuals) / units), at.objective, barrier])


def updated(
    form: Form, old: Filter, at: Assessed, way: Direction, error: Array, is_first: Array
) -> Filter:
    """For a step from a new centre. The units only grow, so older entries do not get harder."""
    units = joined([at.sizes.conditions, at.sizes.links])
    units = jnp.where(is_first, units, jnp.maximum(old.units, units))
    new = entry(form, at, units)
    entries = jnp.where(is_first, new, jnp.concatenate([new[None], old.entries[:-1]]))
    least = jnp.where(is_first, th.LOCAL, jnp.minimum(old.least_error, error))
    rounding = th.ROUNDING * (jnp.abs(at.objective) + at.energy)
    return Filter(entries, units, way.mu, way.slope, least, rounding)


def accepts(form: Form, kept: Filter, at: Assessed, share: Array, error: Array) -> Array:
    """Near a solution a step may raise both (Maratos's effect), and still halve the error."""
    infeasibility, objective, barrier = entry(form, at, kept.units)
    infeasibilities, merits = kept.entries[:, 0], kept.entries[:, 1] + kept.mu * kept.entries[:, 2]
    is_nearer = infeasibility < (1 - th.SUFFICIENT * share) * infeasibilities
    is_nearer &= infeasibilities > th.EXACT
    decrease = th.SUFFICIENT * share * jnp.minimum(kept.slope, 0)
    is_lower = objective + kept.mu * barrier <= merits + decrease + kept.rounding
    is_bounded = infeasibility <= th.INFEASIBILITY_RISE * infeasibilities[0] + th.MOST_INFEASIBILITY
    return (jnp.all(is_nearer | is_lower) & is_bounded) | (error < kept.least_error / 2)
