"""The least shift of its diagonal with which a matrix has the factorisation that is wanted."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

ROUNDING_SHIFT = 4.0  # roundings of a pivot's terms, which it is always given
FIRST_SHIFT, LARGEST_SHIFT = 1e-8, 1e20
SHIFT_GROWTH, SHIFT_DECAY = 8.0, 4.0


class Shifting(NamedTuple):
    """The matrix gets `diagonal + shift * metric`. If `least` fails, the next is near `last`."""

    diagonal: Array
    metric: Array
    least: Array
    last: Array

    def searched(
        self, attempt: Callable[[Array], T], holds: Callable[[T], Array], failure: T
    ) -> tuple[T, Array]:
        """The first attempt that holds, and its shift."""

        def next_attempt(now: tuple[T, Array]) -> tuple[T, Array]:
            grown = jnp.maximum(SHIFT_GROWTH * now[1], self.last / SHIFT_DECAY)
            shift = jnp.where(now[1] < 0, self.least, jnp.maximum(grown, FIRST_SHIFT))
            return attempt(shift), shift

        first = failure, jnp.full((), -1, self.metric.dtype)
        return jax.lax.while_loop(
            lambda now: ~holds(now[0]) & (now[1] < LARGEST_SHIFT), next_attempt, first
        )
