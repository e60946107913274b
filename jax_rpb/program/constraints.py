"""How a traced loss gives its constraints."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.box import Box
from jax_rpb.solution import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True)
class Shapes:
    each: tuple[tuple[int, ...], ...]


class Outputs(NamedTuple):
    """The aux of a loss that is traced with its constraints. Their entries make one vector."""

    value: Array  # the caller's loss, to which a stage adds its penalty
    aux: PyTree
    values: Array
    limits: Box
    shapes: Shapes  # of the constraints


def gaps(values: Array, limits: Box) -> Array:
    """From each value to its nearer limit."""
    nearer = jnp.fmin(jnp.abs(values - limits.lower), jnp.abs(values - limits.upper))
    return jnp.where(jnp.isfinite(nearer), nearer, 0)
