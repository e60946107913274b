"""BFGS's inverse Hessian of the smoothed loss, as a matrix or as its latest pairs.

Both work in the variables' units, and are read once or twice a step. The product with a change of
gradient is had from the products with the two gradients.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

# BFGS is slow to lengthen steps that are too short, so the whole matrix may grow by this a step.
MOST_GROWTH = 2.0
# A stiffer smoothing shortens the steps across kinks in proportion, but not those along them.
STIFF_SHARE = 0.75


class Pair(NamedTuple):
    """A step and the change of gradient along it. One that does not count has a curvature of 0."""

    step: Array
    change: Array
    curvature: Array  # their product
    square: Array  # of the change

    @property
    def counts(self) -> Array:
        return self.curvature > 0

    def scale_or(self, otherwise: Array) -> Array:
        """The multiple of the identity that best turns the change into the step."""
        return jnp.where(self.counts, numerics.ratio(self.curvature, self.square), otherwise)


def pair_of(step: Array, change: Array) -> Pair:
    curvature, square = step @ change, change @ change
    sound = (curvature > 0) & (square > 0) & jnp.isfinite(curvature / square + square)
    return Pair(step, change, jnp.where(sound, curvature, 0), square)


class Dense(NamedTuple):
    """It stands for `factor * matrix`, or for `scale` times the identity while `factor` is 0."""

    matrix: Array
    factor: Array
    scale: Array
    product: Array  # with the last gradient

    @property
    def outdated_by(self) -> float:
        """The change of a unit for which it is worth giving up."""
        return 10.0

    @classmethod
    def empty(cls, x0: Array) -> "Dense":
        zero = jnp.zeros((), x0.dtype)
        return cls(jnp.zeros((x0.size, x0.size), x0.dtype), zero, zero, jnp.zeros_like(x0))

    def forgotten(self, forgets: Array) -> "Dense":
        return self._replace(factor=jnp.where(forgets, 0, self.factor))

    def stiffened(self, by: Array) -> "Dense":
        return self._replace(factor=self.factor * by**-STIFF_SHARE)

    def primed(self, gradient: Array) -> "Dense":
        """As if that had been the last gradient."""
        return self._replace(product=self.factor * (self.matrix @ gradient))

    def applied(self, pair: Pair, gradient: Array) -> tuple["Dense", Array, Array]:
        """Learn from the pair up to `gradient`, and multiply that by the inverse and the step."""
        learnt = self.factor > 0
        scale = pair.scale_or(self.scale)
        product = jnp.where(learnt, self.factor * (self.matrix @ gradient), scale * gradient)
        image = jnp.where(learnt, product - self.product, scale * pair.change)
        share = numerics.ratio(image @ pair.change, pair.curvature, 1)
        growth = jnp.clip(numerics.ratio(1, share, 1), 1, MOST_GROWTH)
        partner = (1 + growth * share) / 2 * pair.step - growth * image
        partner = numerics.ratio(partner, pair.curvature)
        along = pair.step @ gradient
        product = growth * product + partner * along + pair.step * (partner @ gradient)

        identity = jnp.eye(gradient.size, dtype=gradient.dtype)
        matrix = jnp.where(learnt, growth * self.factor * self.matrix, growth * scale * identity)
        matrix += jnp.outer(partner, pair.step) + jnp.outer(pair.step, partner)
        factor = (learnt | pair.counts).astype(scale.dtype)
        return Dense(matrix, factor, scale, product), product, along


class Limited(NamedTuple):
    """L-BFGS in its compact form, in a ring of slots."""

    pairs: Array  # the steps, and then the changes
    triangle: Array  # the inverse of their R. An empty slot's row and column are zero
    squares: Array  # the changes' products with each other
    curvatures: Array
    products: Array  # of `pairs` with the last gradient
    scale: Array
    slot: Array  # the next to fill

    @property
    def outdated_by(self) -> float:
        return 1.5

    @classmethod
    def empty(cls, x0: Array, slots: int) -> "Limited":
        shapes = (2 * slots, x0.size), (slots, slots), (slots, slots), slots, 2 * slots, ()
        pairs, triangle, squares, curvatures, products, scale = (
            jnp.zeros(shape, x0.dtype) for shape in shapes
        )
        return cls(pairs, triangle, squares, curvatures, products, scale, jnp.zeros((), jnp.int32))

    def forgotten(self, forgets: Array) -> "Limited":
        return self._replace(triangle=jnp.where(forgets, 0, self.triangle))

    def stiffened(self, by: Array) -> "Limited":
        return self  # the next pair sets the scale

    def primed(self, gradient: Array) -> "Limited":
        return self._replace(products=self.pairs @ gradient)

    def applied(self, pair: Pair, gradient: Array) -> tuple["Limited", Array, Array]:
        """Learn from the pair up to `gradient`, and multiply that by the inverse and the step."""
        slots = len(self.curvatures)
        new = jnp.arange(slots, dtype=jnp.int32) == self.slot
        pairs = self.pairs.at[self.slot].set(pair.step).at[slots + self.slot].set(pair.change)
        products = pairs @ gradient
        by_steps, by_changes = jnp.split(products - self.products, 2)

        kept = jnp.where(new | new[:, None], 0, self.triangle)
        column = numerics.ratio(jnp.where(new, 1, -kept @ by_steps), pair.curvature)
        triangle = jnp.where(new, column[:, None], kept)
        row = jnp.where(new, pair.square, by_changes)
        squares = jnp.where(new, row[:, None], jnp.where(new[:, None], row, self.squares))
        curvatures = jnp.where(new, pair.curvature, self.curvatures)
        scale = pair.scale_or(self.scale)

        q = triangle @ products[:slots]
        p = (curvatures * q + scale * (squares @ q - products[slots:])) @ triangle
        product = scale * gradient + jnp.concatenate([p, -scale * q]) @ pairs
        slot = (self.slot + pair.counts) % slots
        learnt = Limited(pairs, triangle, squares, curvatures, products, scale, slot)
        return learnt, product, products[self.slot]


Inverse = Dense | Limited
