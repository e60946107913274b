"""Small array helpers that the whole package shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

P = ParamSpec("P")
T = TypeVar("T")


def eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def norm(x: Array) -> Array:
    """The Euclidean norm of a vector, even where its squares would leave float32's range."""
    largest = jnp.maximum(jnp.max(jnp.abs(x)), tiny(x))
    return largest * jnp.sqrt(jnp.sum((x / largest) ** 2))


def rough_norm(x: Array) -> Array:
    """A cheaper `norm`, which is 0 or merely large where the squares leave the range."""
    return jnp.sqrt(jnp.minimum(x @ x, jnp.finfo(x.dtype).max))


def ratio(top: Array | float, bottom: Array, otherwise: Array | float = 0.0) -> Array:
    """`top / bottom` where `bottom` is positive, and `otherwise` elsewhere."""
    positive = bottom > 0
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), otherwise)


def size_of(point: Array) -> Array:
    return jnp.max(jnp.abs(point), initial=1)


def has_diverged(centre: Array, start_size: Array) -> Array:
    """Whether descent has carried the centre so far that the start is lost twice over."""
    return size_of(centre) * eps(centre) ** 2 > start_size


def argmin(values: Array) -> Array:
    return jax.lax.argmin(values, 0, jnp.int32)


def row(rows: Array, index: Array) -> Array:
    """`rows[index]`, without the code for an index that is negative."""
    return jax.lax.dynamic_index_in_dim(rows, index, 0, False, allow_negative_indices=False)


def diagonal(matrix: Array) -> Array:
    """By a mask, which XLA fuses where it would not fuse a gather."""
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)


def zeros_of(types: Any) -> Any:
    """For a pytree of anything with a shape and a dtype."""
    return jax.tree.map(lambda kind: jnp.zeros(kind.shape, kind.dtype), types)


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` over two pytrees. Leaves that the two share cost nothing."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def when(condition: Array, change: Callable[[T], T], operand: T) -> T:
    """`change(operand)` if `condition`, else `operand`.

    A loop of one pass or none. Unlike `lax.cond` it always works in place, and under `vmap` it is
    still skipped when no member needs it.
    """
    stop = jnp.zeros((), bool)
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda carry: (stop, change(carry[1])), (condition, operand)
    )[1]


def hashed(bits: Array) -> Array:
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # MurmurHash3's finaliser
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return bits


def checksum(array: Array, seed: Array) -> Array:
    """32 bits that depend on every bit of `array`, and on `seed`."""
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    bits = jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()
    places = jax.lax.iota(jnp.uint32, bits.size)
    return jnp.sum(hashed(bits ^ hashed(places + seed)), dtype=jnp.uint32) + seed


def own_arithmetic(function: Callable[P, T]) -> Callable[P, T]:
    """The solver's arithmetic, whatever the caller has set for their own.

    Accelerators round float32 matrix products to about three digits unless told not to, and the
    rules multiply numbers by booleans and matrices by vectors, which strict promotion forbids.
    """

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with (
            jax.default_matmul_precision("highest"),
            jax.numpy_dtype_promotion("standard"),
            jax.numpy_rank_promotion("allow"),
        ):
            return function(*args, **kwargs)

    return wrapped
