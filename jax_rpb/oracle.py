"""The caller's function as an oracle on flat vectors, traced once and checked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.extrema import with_safe_extrema
from jax_rpb.layout import Layout
from jax_rpb.solution import PyTree

# Everything that the loss reads besides x: `args`, and the values that it closes over.
Parameters = list[Any]

_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True, eq=False)
class Oracle:
    """A traced loss. Its parameters are explicit, so that a solve can be differentiated by them."""

    program: Any
    outputs: PyTree  # the shapes of (value, subgradient or None, aux)
    layout: Layout

    @property
    def supplies_subgradient(self) -> bool:
        return self.outputs[1] is not None

    def _run(self, x: Array, parameters: Parameters) -> PyTree:
        leaves = jax.core.eval_jaxpr(self.program, [], *parameters, x)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), leaves)

    def loss(self, x: Array, parameters: Parameters) -> tuple[Array, PyTree]:
        """`(value, aux)`."""
        value, _, aux = self._run(x, parameters)
        return value, aux

    def answer(self, x: Array, parameters: Parameters) -> tuple[Array, Array, PyTree]:
        """`(value, subgradient, aux)`."""
        if self.supplies_subgradient:
            return self._run(x, parameters)
        (value, aux), subgradient = jax.value_and_grad(self.loss, has_aux=True)(x, parameters)
        return value, subgradient, aux


def _pair(output: object, wanted: str) -> tuple[Any, Any]:
    if not isinstance(output, tuple | list) or len(output) != 2:
        raise TypeError(f"With {wanted}, but it returned {jax.tree.structure(output)}.")
    return output[0], output[1]


def _scalar(value: Any, layout: Layout) -> Array:
    if not isinstance(value, Array | int | float) and not hasattr(value, "dtype"):
        raise TypeError(
            f"fun must return a scalar, but it returned {jax.tree.structure(value)}. For "
            "(value, aux) pass has_aux=True; for (value, subgradient) pass value_and_grad=True."
        )
    value = jnp.asarray(value)
    if value.size != 1:
        raise ValueError(
            f"fun must return a scalar, but it returned shape {value.shape}. Reduce it, for "
            "example with jnp.sum or jnp.max."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar. Take jnp.real or jnp.abs of its value.")
    is_float = jnp.issubdtype(value.dtype, jnp.floating)
    return jnp.asarray(value.reshape(()), value.dtype if is_float else layout.dtype)


def trace_oracle(
    fun: Callable[..., Any],
    args: tuple[Any, ...],
    layout: Layout,
    has_aux: bool,
    value_and_grad: bool,
) -> tuple[Oracle, Parameters]:
    def outputs(x: Array) -> tuple[Array, Array | None, PyTree]:
        output, subgradient, aux = fun(layout.unflatten(x), *args), None, None
        if value_and_grad:
            wanted = "value_and_grad=True, fun must return (value, subgradient)"
            output, tree = _pair(output, wanted)
            subgradient = layout.flatten_subgradient(tree)
        if has_aux:
            shape = "((value, aux), subgradient)" if value_and_grad else "(value, aux)"
            output, aux = _pair(output, f"has_aux=True, fun must return {shape}")
        return _scalar(output, layout), subgradient, aux

    point = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    try:
        traced, shapes = jax.make_jaxpr(outputs, return_shape=True)(point)
    except _UNTRACEABLE as error:
        raise TypeError(
            "fun cannot be traced by JAX: it passes x to NumPy, or branches on it in Python. "
            "Write it with jax.numpy, or call it yourself through ask and tell (rpb.init and "
            "rpb.step), or use rpb.interop.scipy_method."
        ) from error
    # The constants become arguments: they may be tracers, and the program outlives their trace.
    program = traced.jaxpr
    program = program.replace(constvars=[], invars=[*program.constvars, *program.invars])
    return Oracle(with_safe_extrema(program), shapes, layout), list(traced.consts)
