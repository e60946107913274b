"""The record that describes one test problem."""

from collections.abc import Callable
from dataclasses import dataclass

import jax

Loss = Callable[[jax.Array], jax.Array]


@dataclass(frozen=True)
class Problem:
    """A loss, its usual start, its best known value (None if unknown) and its convexity."""

    name: str
    fun: Loss
    x0: jax.Array
    f_best: float | None
    convex: bool
