"""Find the smooth pieces of a black-box loss that meet at a point.

Autodiff at a nearby point picks one piece. The pieces' gradients differ along the kinked directions
V, and agree along the smooth ones U. Known pieces tie along U, so a probe in that direction lands
on a missing piece if there is one, however narrow it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

MISSES = 6  # probes in a row, in opposite pairs, that find nothing new before the search ends
# A probe exactly along U would sit on the known kinks, so it leans to one side: well to the side
# for the first pair, and then just enough.
LEAN = (0.5, 0.03)
GRADIENT_ROUNDING = 32.0  # units of rounding allowed in each coordinate of a gradient
CARRY_ERROR = 0.1  # share of a gradient's carry that may be wrong


class Landscape(NamedTuple):
    """The loss, with units in which each coordinate of its gradient is at most about 1."""

    loss: Callable[[Array], Array]
    units: Array

    def bend(self, point: Array, direction: Array) -> Array:
        """The Hessian at `point` times `direction`, in those units."""
        return self.units * jax.jvp(jax.grad(self.loss), (point,), (self.units * direction,))[1]


class Pieces(NamedTuple):
    """Piece 0 and `rank` others, whose gradients differ from its own in independent directions."""

    rank: Array
    offsets: Array  # (n + 1, n) from the point to a place on each piece
    gradient: Array  # of piece 0
    levels: Array  # (n,) the other pieces' values, less piece 0's
    duals: Array  # (n, n) row i is the step in V that lifts piece i + 1 by 1 and no other
    smooth: Array  # (n, n) the projector on U

    @property
    def weights(self) -> Array:
        """Weights that sum to 1 and make the pieces' gradients cancel along V."""
        others = -self.duals @ self.gradient
        return jnp.concatenate([1 - jnp.sum(others, keepdims=True), others])


def gradient_noise(coefficients: Array) -> Array:
    """The rounding in a combination of gradients with these coefficients."""
    each = GRADIENT_ROUNDING * numerics.eps(coefficients) * coefficients.size**0.5
    return each * jnp.sqrt(1 + coefficients @ coefficients)


def find_pieces(
    landscape: Landscape, point: Array, radius: Array, seed: Array, round_point: Callable[..., Array]
) -> Pieces:
    n = point.size

    def probe(carry: tuple[Pieces, Array, Array]) -> tuple[Pieces, Array, Array]:
        found, base_value, misses = carry
        is_base = found.rank < 0
        draw = 2 * ((seed * (n + 2) + found.rank) * MISSES + misses // 2)
        along = found.smooth @ numerics.scatter_directions(draw, point)
        direction = numerics.ratio(n**0.5 * along, jnp.sqrt(along @ along)) + jnp.where(
            misses < 2, *LEAN
        ) * numerics.scatter_directions(draw + 1, point)
        place = round_point(point + jnp.where(misses % 2, -radius, radius) * landscape.units * direction)
        offset = place - point

        # Carried back to the point, one piece gives one value and gradient wherever it was probed.
        (value, gradient), (rise, bend) = jax.jvp(
            jax.value_and_grad(landscape.loss), (place,), (offset,)
        )
        value, gradient = value - rise + offset @ bend / 2, landscape.units * (gradient - bend)
        finite = jnp.isfinite(value + jnp.sum(gradient))
        jump = jnp.where(finite & ~is_base, gradient - found.gradient, 0)
        known = found.duals @ jump
        news = found.smooth @ (found.smooth @ jump)  # twice, to shed rounding
        noise = gradient_noise(known) + CARRY_ERROR * jnp.linalg.norm(landscape.units * bend)
        is_new = jnp.linalg.norm(news) > noise
        news = jnp.where(is_new, news, 0)
        dual = numerics.ratio(news, news @ news)

        here = jnp.arange(n) == found.rank
        takes = is_new | (is_base & finite)
        found = Pieces(
            rank=found.rank + takes,
            offsets=found.offsets.at[found.rank + 1].set(offset),
            gradient=jnp.where(is_base, gradient, found.gradient),
            levels=jnp.where(here & is_new, value - base_value, found.levels),
            duals=found.duals + jnp.outer(here - known, dual),
            smooth=found.smooth - jnp.outer(news, dual),
        )
        return found, jnp.where(is_base, value, base_value), jnp.where(takes, 0, misses + 1)

    zeros, count = jnp.zeros_like(point), jnp.zeros((), jnp.int32)
    square = jnp.zeros((n + 1, n), point.dtype)
    nothing = Pieces(count - 1, square, zeros, zeros, square[1:], jnp.eye(n, dtype=point.dtype))
    found, _, _ = jax.lax.while_loop(
        lambda carry: (carry[0].rank < n) & (carry[2] < MISSES), probe, (nothing, zeros[0], count)
    )
    # Unused rows repeat piece 0, where the loss is known to be differentiable.
    used = jnp.arange(n + 1) <= found.rank
    return found._replace(
        offsets=jnp.where(used[:, None], found.offsets, found.offsets[:1]),
        smooth=jnp.where(found.rank == n, 0, found.smooth),
    )
