"""Errors of a chosen size on any loss, which the solver is not told of."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jax_rpb as rpb


def draws(x: Array, seed: Array | int) -> Array:
    """Uniform on [-1, 1), one more than `x` has entries, and fixed by it and the seed."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).ravel()
    mixed = (bits * jnp.arange(1, 2 * bits.size, 2, jnp.uint32)).sum(dtype=jnp.uint32)
    key = jax.random.fold_in(jax.random.key(seed), mixed)
    return jax.random.uniform(key, (x.size + 1,), x.dtype, -1, 1)


@functools.cache
def repeatable(fun: Callable[[Array], Array]) -> Callable[..., tuple[Array, Array]]:
    """An oracle of `(x, value_error, grad_error, seed)`, which is rough but never changes."""

    @jax.jit
    def oracle(x: Array, value_error: Any, grad_error: Any, seed: Any) -> tuple[Array, Array]:
        (value, grad), shares = rpb.value_and_grad(fun)(x), draws(x, seed)
        return value + value_error * shares[0], grad + grad_error * shares[1:] / x.size**0.5

    return oracle
