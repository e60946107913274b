"""Derivatives of maxima and minima that survive compilation.

JAX differentiates a maximum by testing which inputs equal it. XLA may compute the inputs twice,
with different rounding, and then none is equal: the gradient comes out NaN, or finite and wrong,
at points far from any kink. Comparing the inputs with one another cannot fail that way, so the
traced loss gets these rules in place of JAX's.

A jaxpr's text shows the names of these rules, and saved states hold its checksum: keep the names.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program import devices, jaxprs


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_two(largest: bool, a: Array, b: Array) -> Array:
    # A program is rewritten outside its `shard_map`, where JAX does not pass on these axes.
    return devices.retyped((jax.lax.max if largest else jax.lax.min)(a, b), devices.axes_of((a, b)))


@_of_two.defjvp
def _of_two_jvp(
    largest: bool, primals: tuple[Array, Array], dots: tuple[Array, Array]
) -> tuple[Array, Array]:
    a, b = primals if largest else primals[::-1]
    share = (1 + (a > b).astype(a.dtype) - (a < b).astype(a.dtype)) / 2
    return _of_two(largest, *primals), share * dots[0] + (1 - share) * dots[1]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _of_many(largest: bool, axes: tuple[int, ...], values: Array) -> Array:
    return devices.retyped((jnp.max if largest else jnp.min)(values, axes), devices.axes_of(values))


@_of_many.defjvp
def _of_many_jvp(
    largest: bool, axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Half the first extreme entry and half the last, which is JAX's own rule for a tie of two."""
    extreme = _of_many(largest, axes, primals[0])
    values, dots = (
        jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *extreme.shape)
        for array in (primals[0], tangents[0])
    )
    find = jax.lax.argmax if largest else jax.lax.argmin
    places = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    first = find(values, 0, jnp.int32)[None]
    last = len(values) - 1 - find(values[::-1], 0, jnp.int32)[None]
    weights = ((places == first).astype(dots.dtype) + (places == last).astype(dots.dtype)) / 2
    return extreme, jnp.sum(weights * dots, axis=0)


larger = functools.partial(_of_two, True)
smaller = functools.partial(_of_two, False)
largest = functools.partial(_of_many, True, (0,))
smallest = functools.partial(_of_many, False, (0,))


def safe_rule(equation: Any) -> Callable[..., Array] | None:
    """What to call in place of this equation, if it is a maximum or a minimum."""
    name = equation.primitive.name
    if name not in ("max", "min", "reduce_max", "reduce_min"):
        return None
    operand = equation.invars[0].aval
    if not (operand.size and jnp.issubdtype(operand.dtype, jnp.floating)):
        return None
    if name in ("max", "min"):
        return larger if name == "max" else smaller
    axes = tuple(equation.params["axes"])
    # Explicit sharding allows no search for an index along a sharded axis.
    if not axes or any(operand.sharding.spec):
        return None
    return functools.partial(_of_many, name == "reduce_max", axes)


with_safe_extrema = jaxprs.Rewriter(safe_rule)
