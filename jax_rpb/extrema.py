"""A derivative for `jnp.max` and `jnp.min` that survives compilation.

JAX differentiates a maximum by testing which entries equal it. XLA may compute the entries twice,
with different rounding, and then none is equal: the gradient of `jnp.max(jnp.stack([...]))` comes
out NaN, or finite and wrong, at points far from any kink. Choosing by index cannot fail that way.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _extremum(values: Array, axes: tuple[int, ...], largest: bool) -> Array:
    return (jnp.max if largest else jnp.min)(values, axes)


@_extremum.defjvp
def _extremum_jvp(
    axes: tuple[int, ...], largest: bool, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Half the first extreme entry and half the last, which is JAX's own rule for a tie of two."""
    extreme = _extremum(primals[0], axes, largest)
    values, dots = (
        jnp.moveaxis(array, axes, range(len(axes))).reshape(-1, *extreme.shape)
        for array in (primals[0], tangents[0])
    )
    find = jnp.argmax if largest else jnp.argmin
    places = jax.lax.broadcasted_iota(jnp.int32, values.shape, 0)
    first = find(values, 0, keepdims=True).astype(jnp.int32)
    last = len(values) - 1 - find(values[::-1], 0, keepdims=True).astype(jnp.int32)
    weights = ((places == first).astype(dots.dtype) + (places == last).astype(dots.dtype)) / 2
    return extreme, jnp.sum(weights * dots, axis=0)


def _rewrite_equation(equation: Any) -> Any:
    name = equation.primitive.name
    if name in ("reduce_max", "reduce_min"):
        operand, axes = equation.invars[0].aval, tuple(equation.params["axes"])
        explicitly_sharded = any(operand.sharding.spec) or not operand.sharding.mesh.empty
        if axes and operand.size and jnp.issubdtype(operand.dtype, jnp.floating):
            if not explicitly_sharded:
                traced = jax.make_jaxpr(lambda v: _extremum(v, axes, name == "reduce_max"))(operand)
                return traced.eqns[0].replace(invars=equation.invars, outvars=equation.outvars)
    if name in ("jit", "scan", "cond", "checkpoint", "remat2"):
        params = {key: with_safe_extrema(value) for key, value in equation.params.items()}
        if any(params[key] is not value for key, value in equation.params.items()):
            return equation.replace(params=params)
    return equation


def with_safe_extrema(program: Any) -> Any:
    """A jaxpr, or a tuple of them, with that derivative put in. Anything else is left as it is."""
    if type(program) is tuple:
        parts = tuple(map(with_safe_extrema, program))
        return program if all(a is b for a, b in zip(parts, program, strict=True)) else parts
    if not hasattr(program, "eqns"):
        return program
    inner = getattr(program, "jaxpr", program)  # before JAX 0.12, a closed jaxpr wraps an open one
    equations = [_rewrite_equation(equation) for equation in inner.eqns]
    if all(new is old for new, old in zip(equations, inner.eqns, strict=True)):
        return program
    rewritten = inner.replace(eqns=equations)
    return rewritten if inner is program else program.replace(jaxpr=rewritten)
