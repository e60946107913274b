"""Evaluate the loss at many points without holding all its intermediate values at once."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

BATCH = 32


def map_rows(function: Callable[[Array], Array], rows: Array, needed: Array | int) -> Array:
    """`function` of at least the first `needed` rows. The results for later ones may be zero."""
    if len(rows) <= BATCH:
        return jax.vmap(function)(rows)
    batches = -(-len(rows) // BATCH)
    padded = jnp.pad(rows, ((0, batches * BATCH - len(rows)), (0, 0)), mode="wrap")
    shape = jax.eval_shape(jax.vmap(function), padded[:BATCH])

    @jax.checkpoint
    def one(start_and_rows: tuple[Array, Array]) -> Array:
        start, some = start_and_rows
        skip = jnp.zeros(shape.shape, shape.dtype)
        return jax.lax.cond(start < needed, lambda: jax.vmap(function)(some), lambda: skip)

    results = jax.lax.map(one, (BATCH * jnp.arange(batches), padded.reshape(batches, BATCH, -1)))
    return results.reshape(-1, *shape.shape[1:])[: len(rows)]
