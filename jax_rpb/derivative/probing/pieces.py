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
from jax_rpb.core.domain import signs

MISSES = 6  # probes in a row, in opposite pairs, that find nothing new before the search ends
# A probe exactly along U would sit on the known kinks, so a pseudo-random vector is added, of
# this relative length: a long one for the first pair, and then a short one.
PERTURBATION = (0.5, 0.03)
PROBE_ROUNDING = 32.0  # units of rounding allowed in each coordinate of a gradient
CLEARANCE = 4.0  # units of rounding in x by which a probe must clear every kink
REDRAWS = 20  # of a probe that does not, before it counts as a miss
TAYLOR_ERROR = 0.1  # share of a gradient's Taylor correction that may be wrong


class Probe(NamedTuple):
    """A piece's value and gradient at the point, by Taylor expansion about `point + offset`.

    So one piece gives the same, to second order, wherever it is probed.
    """

    offset: Array
    seen: Array  # the gradient there
    value: Array
    gradient: Array  # in the scaled loss's units
    correction: Array  # the norm of the Taylor term in it

    def noise(self, coefficients: Array) -> Array:
        """The error in its gradient, less a combination of others."""
        return gradient_noise(coefficients) + TAYLOR_ERROR * self.correction


class ScaledLoss(NamedTuple):
    """The loss, with units in which each coordinate of its gradient is at most about 1."""

    value_and_grad: Callable[[Array], tuple[Array, Array]]
    units: Array
    representable: Callable[[Array], Array]

    def loss(self, point: Array) -> Array:
        return self.value_and_grad(point)[0]

    def gradient(self, point: Array) -> Array:
        return self.value_and_grad(point)[1]

    def hvp(self, point: Array, direction: Array) -> Array:
        """The Hessian at `point` times `direction`, in those units."""
        return self.units * jax.jvp(self.gradient, (point,), (self.units * direction,))[1]

    def probe(self, point: Array, step: Array) -> Probe:
        place = self.representable(point + self.units * step)
        offset = place - point
        (value, seen), (slope, hvp) = jax.jvp(self.value_and_grad, (place,), (offset,))
        value, correction = value - slope + offset @ hvp / 2, jnp.linalg.norm(self.units * hvp)
        return Probe(offset, seen, value, self.units * (seen - hvp), correction)


class Pieces(NamedTuple):
    """Piece 0 and `rank` others, whose gradients differ from its own in independent directions."""

    rank: Array
    offsets: Array  # (n + 1, n) from the point to a place on each piece
    seen: Array  # (n + 1, n) the gradient at each of those places
    gradient: Array  # of piece 0, at the point
    differences: Array  # (n,) the other pieces' values, less piece 0's
    duals: Array  # (n, n) row i is the step in V that raises piece i + 1 by 1 and no other
    smooth: Array  # (n, n) the projector on U

    @property
    def weights(self) -> Array:
        """Weights that sum to 1 and make the pieces' gradients cancel along V."""
        others = -self.duals @ self.gradient
        return jnp.concatenate([1 - jnp.sum(others, keepdims=True), others])


def gradient_noise(coefficients: Array) -> Array:
    """The rounding in a combination of gradients with these coefficients."""
    each = PROBE_ROUNDING * numerics.eps(coefficients) * coefficients.size**0.5
    return each * jnp.sqrt(1 + coefficients @ coefficients)


class _Search(NamedTuple):
    found: Pieces  # with rank -1 until piece 0 is found
    base_value: Array
    misses: Array
    redraws: Array


def _direction(search: _Search, seed: Array) -> Array:
    found, n = search.found, search.found.gradient.size
    draw = ((seed * (n + 2) + found.rank) * MISSES + search.misses // 2) * REDRAWS + search.redraws
    along = found.smooth @ signs(2 * draw, found.gradient)
    perturbation = jnp.where(search.misses < 2, *PERTURBATION) * signs(2 * draw + 1, along)
    direction = numerics.ratio(n**0.5 * along, jnp.sqrt(along @ along)) + perturbation
    return jnp.where(search.misses % 2, -direction, direction)


def _is_clear(scaled: ScaledLoss, place: Array, gradient: Array, seed: Array) -> Array:
    """Whether rounding cannot change the piece at `place`, which is evaluated again later."""
    size = jnp.max(jnp.abs(place) / scaled.units)
    shift = CLEARANCE * numerics.eps(place) * size * signs(seed, place)

    def agrees(step: Array) -> Array:
        side = scaled.probe(place, step)
        return jnp.linalg.norm(side.gradient - scaled.units * gradient) <= side.noise(0 * place)

    return jnp.all(jax.vmap(agrees)(jnp.stack([shift, -shift])))


def no_pieces(like: Array) -> Pieces:
    zeros, rows = jnp.zeros_like(like), jnp.zeros((like.size + 1, like.size), like.dtype)
    identity = jnp.eye(like.size, dtype=like.dtype)
    return Pieces(jnp.full((), -1, jnp.int32), rows, rows, zeros, zeros, rows[1:], identity)


def find_pieces(scaled: ScaledLoss, point: Array, radius: Array, seed: Array) -> Pieces:
    n = point.size

    def probe(search: _Search) -> _Search:
        found, is_base = search.found, search.found.rank < 0
        probed = scaled.probe(point, radius * _direction(search, seed))
        offset, seen, value, gradient, _ = probed
        sound = jnp.isfinite(value + jnp.sum(gradient))

        jump = jnp.where(sound & ~is_base, gradient - found.gradient, 0)
        known = found.duals @ jump
        unexplained = found.smooth @ (found.smooth @ jump)  # twice, to remove rounding
        wanted = sound & (is_base | (jnp.linalg.norm(unexplained) > probed.noise(known)))
        takes = wanted & _is_clear(scaled, point + offset, seen, found.rank + search.redraws)
        unexplained = jnp.where(takes, unexplained, 0)
        dual = numerics.ratio(unexplained, unexplained @ unexplained)

        here = jnp.arange(n) == found.rank
        found = Pieces(
            rank=found.rank + takes,
            offsets=found.offsets.at[found.rank + 1].set(offset),
            seen=found.seen.at[found.rank + 1].set(seen),
            gradient=jnp.where(is_base, gradient, found.gradient),
            differences=jnp.where(here & takes, value - search.base_value, found.differences),
            duals=found.duals + jnp.outer(here - known, dual),
            smooth=found.smooth - jnp.outer(unexplained, dual),
        )
        redraws = jnp.where(wanted & ~takes, (search.redraws + 1) % REDRAWS, 0)
        misses = jnp.where(takes, 0, search.misses + (redraws == 0))
        return _Search(found, jnp.where(is_base, value, search.base_value), misses, redraws)

    count = jnp.zeros((), jnp.int32)
    found = jax.lax.while_loop(
        lambda search: (search.found.rank < n) & (search.misses < MISSES),
        probe,
        _Search(no_pieces(point), jnp.zeros((), point.dtype), count, count),
    ).found
    # Unused rows repeat piece 0, where the loss is known to be differentiable.
    used = (jnp.arange(n + 1) <= found.rank)[:, None]
    return found._replace(
        offsets=jnp.where(used, found.offsets, found.offsets[:1]),
        seen=jnp.where(used, found.seen, 0),
        smooth=jnp.where(found.rank == n, 0, found.smooth),
    )
