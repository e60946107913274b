"""The merit function: the barrier function, plus each residual times a price.

The prices follow the multipliers by Powell's rule, so that no row's units matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed
from jax_rpb.multipliers.newton.direction import Direction
from jax_rpb.multipliers.newton.form import Form, joined
from jax_rpb.multipliers.newton.stiffness import inside


class Search(NamedTuple):
    prices: Array
    mu: Array
    merit: Array  # at the centre, with its rounding added
    slope: Array  # along the step
    least_error: Array  # so far


def _merit(form: Form, at: Assessed, prices: Array, mu: Array) -> tuple[Array, Array]:
    """And the part of it that the residuals make."""
    slacks = inside(form, at)[0]
    curved = (jnp.sqrt(cones.determinant(s)) for s in form.cones(slacks))
    barrier = -jnp.sum(jnp.log(joined([slacks[: form.scalars], *curved])))
    penalty = prices @ jnp.abs(joined([at.residuals.conditions, at.residuals.links]))
    return at.objective + mu * barrier + penalty, penalty


def begun(
    form: Form, last: Search, at: Assessed, way: Direction, error: Array, is_first: Array
) -> Search:
    point, step, sizes = at.point, way.step, at.sizes
    prices = jnp.abs(joined([point.multipliers + step.multipliers, point.weights + step.weights]))
    prices = th.PRICE * prices + th.LEAST_PRICE * joined(
        [sizes.multipliers, sizes.slopes[form.nested]]
    )
    prices = jnp.where(is_first, prices, jnp.maximum(prices, (prices + last.prices) / 2))
    merit, penalty = _merit(form, at, prices, way.mu)
    merit += th.ROUNDING * (jnp.abs(at.objective) + at.energy)
    least = jnp.where(is_first, th.LOCAL, jnp.minimum(last.least_error, error))
    return Search(prices, way.mu, merit, jnp.minimum(way.slope - penalty, 0), least)


def accepts(form: Form, search: Search, at: Assessed, share: Array, error: Array) -> Array:
    """Near a solution a good step may raise the merit (Maratos's effect), and halve the error."""
    merit = _merit(form, at, search.prices, search.mu)[0]
    is_lower = merit <= search.merit + th.SUFFICIENT * share * search.slope
    return is_lower | (error < search.least_error / 2)
