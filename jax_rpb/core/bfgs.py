"""The BFGS update of an inverse Hessian H, in the three forms that the methods keep it in.

For a step s and the change of gradient y along it, the new H is `V H V' + s s' / s'y`, where
`V = I - s y' / s'y`.

| Form | Keeps | Used by |
|---|---|---|
| `factor_update` | B, where H = B B' | `Adaptive`, whose norm needs B and its inverse |
| `Dense` | H | `Split`, whose steps a factor would slow by a fifth, or 60% if it has bounds |
| `Limited` | the latest pairs (s, y) | `Split`, where H would be too large |

The last two give H g with each update. They get H y as the difference of two such products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics

# BFGS is slow to lengthen steps that are too short, so a `Dense` may grow by this factor a step.
MOST_GROWTH = 2.0


def damped(
    unit: Array, change: Array, least: Array | float, most: Array | float = jnp.inf
) -> tuple[Array, Array]:
    """Powell's damping, in variables where H = I and the step is `unit`, of length 1.

    Gives the change's part along the step, which is the curvature, brought within those ends; and
    its part across. A change with too little is mixed with the step, and one with too much scaled.
    """
    seen = unit @ change
    along = jnp.clip(seen, least, most).astype(seen.dtype)
    share = jnp.where(seen > along, numerics.ratio(along, seen), 1)
    share = jnp.where(seen < along, numerics.ratio(1 - along, 1 - seen), share)
    return along, share * (change - seen * unit)


def factor_update(unit: Array, along: Array, across: Array) -> Array:
    """The v for which B (I + unit v') is a factor of the new H. See `damped`."""
    return unit * (jax.lax.rsqrt(along) - 1) - across / along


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
    is_usable = (curvature > 0) & (square > 0) & jnp.isfinite(curvature / square + square)
    return Pair(step, change, jnp.where(is_usable, curvature, 0), square)


class Dense(NamedTuple):
    """H is `factor * matrix`, or `scale` times the identity while `factor` is 0."""

    matrix: Array
    factor: Array
    scale: Array
    product: Array  # with the last gradient

    @property
    def tolerated_rescaling(self) -> float:
        """The factor by which a variable's unit may be off before a reset is worth it."""
        return 10.0

    @classmethod
    def empty(cls, x0: Array) -> "Dense":
        zero = jnp.zeros((), x0.dtype)
        return cls(jnp.zeros((x0.size, x0.size), x0.dtype), zero, zero, jnp.zeros_like(x0))

    def reset(self, resets: Array) -> "Dense":
        return self._replace(factor=jnp.where(resets, 0, self.factor))

    def scaled(self, by: Array) -> "Dense":
        return self._replace(factor=self.factor * by)

    def with_last_gradient(self, gradient: Array) -> "Dense":
        """For a caller whose next pair does not start from the last gradient that it gave."""
        return self._replace(product=self.factor * (self.matrix @ gradient))

    def updated(self, pair: Pair, gradient: Array) -> tuple["Dense", Array, Array]:
        """Update by the pair that ends at `gradient`. Also gives H g and s'g."""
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
    def tolerated_rescaling(self) -> float:
        return 1.5

    @classmethod
    def empty(cls, x0: Array, slots: int) -> "Limited":
        shapes = (2 * slots, x0.size), (slots, slots), (slots, slots), slots, 2 * slots, ()
        pairs, triangle, squares, curvatures, products, scale = (
            jnp.zeros(shape, x0.dtype) for shape in shapes
        )
        return cls(pairs, triangle, squares, curvatures, products, scale, jnp.zeros((), jnp.int32))

    def reset(self, resets: Array) -> "Limited":
        return self._replace(triangle=jnp.where(resets, 0, self.triangle))

    def scaled(self, by: Array) -> "Limited":
        return self  # the next pair sets the scale

    def with_last_gradient(self, gradient: Array) -> "Limited":
        return self._replace(products=self.pairs @ gradient)

    def updated(self, pair: Pair, gradient: Array) -> tuple["Limited", Array, Array]:
        """Update by the pair that ends at `gradient`. Also gives H g and s'g."""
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
