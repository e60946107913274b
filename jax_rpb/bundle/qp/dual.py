"""The dual of the proximal step (15): minimise a'Qa / 2 + c'a over the simplex."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.numerics import diagonal

# A gradient entry is trusted to this many units of rounding in the terms that make it up.
GRADIENT_ROUNDING = 2.0


class Dual(NamedTuple):
    """The problem, scaled so that the cuts which matter have entries near 1, and with c >= 0."""

    quadratic: Array
    linear: Array
    live: Array
    lengths: Array  # square roots of Q's diagonal

    def gradient(self, weights: Array) -> Array:
        return self.quadratic @ weights + self.linear

    def violations(self, weights: Array, gradient: Array, accuracy: float) -> Array:
        """How far each cut pushes the duality gap past what `accuracy` and rounding allow."""
        level = weights @ gradient
        rounding = self.lengths * (weights @ self.lengths) + self.linear
        allowed = accuracy * level + GRADIENT_ROUNDING * numerics.eps(weights) * rounding
        return jnp.where(self.live, level - gradient - allowed, -jnp.inf)


def scaled_dual(quadratic: Array, linear: Array, live: Array, warm: Array) -> tuple[Dual, Array]:
    """The scaled problem and a feasible start: `warm`, or the best vertex if that is better."""
    quadratic = jnp.where(live[:, None] & live[None, :], quadratic, 0)
    linear = jnp.where(live, linear - jnp.min(jnp.where(live, linear, jnp.inf)), 0)
    squares = jnp.maximum(diagonal(quadratic), 0)

    vertex_values = jnp.where(live, squares / 2 + linear, jnp.inf)
    vertex = (jnp.arange(live.size) == numerics.argmin(vertex_values)).astype(warm.dtype)
    total = jnp.sum(jnp.where(live, warm, 0))
    warm = numerics.ratio(jnp.where(live, warm, 0), total, vertex)
    warm_value = warm @ (quadratic @ warm / 2 + linear)
    start = jnp.where(warm_value <= jnp.min(vertex_values), warm, vertex)

    size = (start @ jnp.sqrt(squares)) ** 2 + start @ linear
    size = jnp.maximum(size, numerics.eps(warm) ** 3 * jnp.max(squares + linear))
    size = jnp.where(size > 0, size, 1)
    return Dual(quadratic / size, linear / size, live, jnp.sqrt(squares / size)), start
