"""Where the loss may be evaluated, and the pseudo-random directions in which it is tested."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.program.box import Box
from jax_rpb.program.layout import LONG_LEAF, Layout


class Padding(NamedTuple):
    """The sizes of a solve whose vectors end in zeros, so that it shares a larger one's step."""

    size: Array
    slots: Array
    long_leaves: Array  # for each variable, the number of its long leaf, from 1. Or else 0


class Domain(NamedTuple):
    """The flat vectors that the caller's dtypes hold exactly, within any bounds."""

    layout: Layout
    box: Box | None = None
    padding: Padding | None = None

    @property
    def size(self) -> Array | int:
        """The number of variables. A rule must read it here, since a vector may be padded."""
        return self.layout.size if self.padding is None else self.padding.size

    def unpadded(self, vector: Array, fill: Array | float = 0) -> Array:
        """`vector` at the caller's variables, and `fill` at the padding."""
        if self.padding is None:
            return vector
        return jnp.where(jnp.arange(self.layout.size, dtype=vector.dtype) < self.size, vector, fill)

    def allowed(self, point: Array) -> Array:
        """The nearest point at which the loss may be evaluated."""
        point = self.unpadded(self.layout.representable(point))
        return point if self.box is None else self.box.clip(point)

    def beside(self, point: Array, step: Array) -> Array:
        """An allowed point at about that distance, where the direction matters less."""
        return self.allowed(point + (step if self.box is None else self.box.reflected(point, step)))

    def direction(self, seed: Array | int) -> Array:
        """One that owes nothing to the loss, with entries of size 1/2 to 1."""
        return self.unpadded(signs(seed, jnp.zeros(self.layout.size, self.layout.dtype)))

    def test_point(self, point: Array, lengths: Array, seed: Array | int) -> Array:
        """An allowed point in such a direction, with each variable moved by up to its length."""
        return self.beside(point, lengths * self.direction(seed))

    def by_long_leaf(self, function: Callable[[Array], Array], vector: Array) -> Array:
        """`function`, which must ignore zeros, of each long leaf. It is 0 for the other leaves."""
        if self.padding is None:
            return self.layout.by_long_leaf(function, vector)
        found = jnp.zeros_like(vector)
        for number in range(1, vector.size // (LONG_LEAF + 1) + 1):
            is_in = self.padding.long_leaves == number
            found = jnp.where(is_in, function(jnp.where(is_in, vector, 0)), found)
        return found


def signs(seed: Array | int, like: Array) -> Array:
    """Numbers of either sign and of size 1/2 to 1, shaped as `like` and fixed by `seed`.

    They come from an integer hash, which compiles to far less than `jax.random` does.
    """
    bits = jax.lax.iota(jnp.uint32, like.size).reshape(like.shape)
    stream = (jnp.asarray(seed).astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B9)
    centred = (numerics.hashed(bits + stream) >> 8).astype(like.dtype) / 2**24 - 0.5
    return jnp.where(centred < 0, centred - 0.5, centred + 0.5)
