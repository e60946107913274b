"""Subgradients by autodiff, where JAX's own would be wrong or refused."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jax_rpb.program import jaxprs
from jax_rpb.program.extrema import with_safe_extrema
from jax_rpb.program.layout import Layout
from jax_rpb.program.primals import with_true_values
from jax_rpb.solution import PyTree

T = TypeVar("T")

TANGENTS_AT_ONCE = 64  # in forward mode; each holds a copy of the loss's intermediate values

UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def with_safe_rules(program: Any) -> Any:
    return with_safe_extrema(with_true_values(program))


def needs_forward_mode(program: Any, fun: Callable[..., Any], *args: Any) -> bool:
    """Whether the value `fun(*args)`, traced as `program`, flows through a `while_loop`."""
    if not any(equation.primitive.name == "while" for equation in jaxprs.equations(program)):
        return False
    try:
        jax.eval_shape(jax.grad(fun), *args)
    except ValueError:  # any other fault comes again in forward mode
        return True
    return False


def by_forward_mode(fun: Callable[..., Array]) -> Callable[..., Array]:
    """The gradient of `fun` in its first argument, a vector, from one tangent for each entry."""

    def gradient(x: Array, *args: Any) -> Array:
        places = jnp.arange(x.size, dtype=jnp.int32)

        def slope(place: Array) -> Array:
            return jax.jvp(lambda x: fun(x, *args), (x,), (jnp.where(places == place, 1, 0 * x),))[
                1
            ]

        return jax.lax.map(slope, places, batch_size=min(x.size, TANGENTS_AT_ONCE)).astype(x.dtype)

    return gradient


def through_matrix(linear: Callable[[PyTree], tuple[PyTree, Any]]) -> Callable[[PyTree], Any]:
    """A linear map, with a constant beside it, in a form that reverse mode can transpose."""

    def apply(changes: PyTree) -> tuple[PyTree, Any]:
        layout = Layout.of(changes)
        basis = jnp.eye(layout.size, dtype=layout.dtype)
        columns, constants = jax.vmap(lambda row: linear(layout.unflatten(row)))(basis)

        def product(matrix: Any) -> Any:
            if matrix.dtype == jax.dtypes.float0:
                return np.zeros(matrix.shape[1:], matrix.dtype)
            flat = layout.flatten(changes).astype(matrix.dtype)
            return jnp.tensordot(flat, matrix, 1, precision="highest")

        return jax.tree.map(product, columns), jax.tree.map(lambda rows: rows[0], constants)

    return apply


def reversible(function: Callable[..., T]) -> Callable[..., T]:
    """For a function that has only forward mode, at one tangent for each entry that moves."""
    wrapped: Any = jax.custom_jvp(function)

    def rule(primals: Any, dots: Any) -> tuple[T, T]:
        places = [k for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)]

        def moved(*new: Array) -> T:
            given = dict(enumerate(primals)) | dict(zip(places, new, strict=True))
            return function(*given.values())

        def linear(changes: list[Array]) -> Any:
            return jax.jvp(moved, [primals[k] for k in places], changes)[::-1]

        return through_matrix(linear)([dots[k] for k in places])[::-1]

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def value_and_grad(fun: Callable[..., Any], has_aux: bool = False) -> Callable[..., Any]:
    """`jax.value_and_grad`, with the rules that `minimize` uses. Use it for ask and tell and Optax.

    Compiled, JAX's own derivative of a maximum or a minimum can be wrong far from any kink. This
    one is not. It also differentiates through `lax.while_loop`, by forward mode.

    >>> import jax, jax.numpy as jnp, jax_rpb as rpb
    >>> value, grad = jax.jit(rpb.value_and_grad(jnp.max))(jnp.array([1.0, 3.0]))
    >>> float(value), grad.tolist()
    (3.0, [0.0, 1.0])
    """

    @functools.wraps(fun, updated=())
    def both(x: PyTree, /, *args: Any, **keywords: Any) -> Any:
        try:
            traced, shapes = jax.make_jaxpr(lambda x: fun(x, *args, **keywords), return_shape=True)(
                x
            )
        except UNTRACEABLE:  # it branches on x in Python, so nothing compiles it as a whole
            return jax.value_and_grad(fun, has_aux=has_aux)(x, *args, **keywords)
        program = with_safe_rules(jaxprs.opened(traced))

        def safe(x: PyTree) -> Any:
            outputs = jax.core.eval_jaxpr(program, traced.consts, *jax.tree.leaves(x))
            return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

        def value(x: PyTree) -> Array:
            return safe(x)[0] if has_aux else safe(x)

        if not needs_forward_mode(program, value, x):
            return jax.value_and_grad(safe, has_aux=has_aux)(x)
        x = jax.tree.map(jnp.asarray, x)
        layout = Layout.of(x)
        gradient = by_forward_mode(lambda flat: value(layout.unflatten(flat)))(layout.flatten(x))
        return safe(x), layout.unflatten_subgradient(gradient)

    return both
