"""The simplex dual: jaxopt's box-QP solver first, then an exact finish if its gap is too large."""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.qp.active_set import finish
from jax_rpb.bundle.qp.box import ROUTES
from jax_rpb.bundle.qp.dual import scaled_dual

__all__ = ["ROUTES", "reweighted", "solve_dual"]


def solve_dual(
    quadratic: Array, linear: Array, live: Array, warm: Array, route: str, accuracy: float
) -> Array:
    """Weights on the `live` slots that minimise a'Qa / 2 + c'a over the simplex.

    The duality gap is at most `accuracy` times the predicted decrease, or at rounding level. The
    weights are in the simplex whatever happens, and the stopping tests rely on nothing more.
    """
    dual, start = scaled_dual(quadratic, linear, live, warm)
    boxed = jnp.where(live, jnp.maximum(ROUTES[route](dual, start), 0), 0)
    boxed = numerics.ratio(boxed, jnp.sum(boxed), start)
    # A NaN fails this comparison too.
    improves = (boxed - start) @ dual.gradient((boxed + start) / 2) <= 0
    return finish(dual, jnp.where(improves, boxed, start), accuracy)


def reweighted(quadratic: Array, linear: Array, live: Array, weights: Array) -> Array:
    """The same minimum, by pivots from the `weights` of a step, which lie close to it."""
    return finish(*scaled_dual(quadratic, linear, live, weights), 0.0)
