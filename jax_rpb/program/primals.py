"""Keep a loss's value its own while it is differentiated.

JAX takes the value from the derivative rule then, not from the function. A custom rule may return
anything, and two of JAX's own assume a symmetric matrix where the function reads one triangle.
"""

import enum
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_rpb.program import devices, expressions, internals, jaxprs
from jax_rpb.solution import PyTree

# The value of its first operand, with the derivative of its second.
with_value_p = Primitive("with_value")
with_value_p.def_impl(lambda value, _: value)
with_value_p.def_abstract_eval(lambda _, moving: moving)
mlir.register_lowering(with_value_p, lambda _, value, moving: [value])
ad.defjvp(with_value_p, None, lambda change, *_: change)


def _batched(operands: Any, axes: Any) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    return with_value_p.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0


batching.primitive_batchers[with_value_p] = _batched


def with_values(values: PyTree, moving: PyTree) -> PyTree:
    return jax.tree.map(with_value_p.bind, values, moving)


def _hermitian(matrix: Array, lower: bool) -> Array:
    """The matrix that one triangle stands for."""
    places = [
        jax.lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - back) for back in (2, 1)
    ]
    rows, columns = devices.retyped(places, devices.axes_of(matrix))
    mirror = matrix.mT.conj()
    whole = jax.lax.select(rows > columns if lower else rows < columns, matrix, mirror)
    if not jnp.iscomplexobj(matrix):
        return whole
    return jax.lax.select(rows == columns, matrix.real.astype(matrix.dtype), whole)


def _differentiated(equation: Any) -> Any:
    """The program of a custom rule's value, or None if the rule cannot be traced."""
    types = [variable.aval for variable in equation.invars]
    first = equation.params["num_consts"]
    moving = [k for k in range(first, len(types)) if jnp.issubdtype(types[k].dtype, jnp.inexact)]

    def value(*operands: Any) -> Any:
        def moved(*new: Array) -> Any:
            given = dict(enumerate(operands)) | dict(zip(moving, new, strict=True))
            return internals.bind(equation, *given.values())

        point = [operands[k] for k in moving]
        return jax.jvp(moved, point, point)[0]

    try:
        with internals.context_of(equation):
            return jax.make_jaxpr(value)(*types)
    except Exception:  # it may refuse to differentiate by some of its operands
        return None


class _Remedy(enum.Enum):
    NONE_NEEDED = enum.auto()  # most rules call their function, or repeat its formula
    RUN_BOTH = enum.auto()
    NONE_AFFORDABLE = enum.auto()  # a callback may be a loss's whole cost, so no second is added


def _remedy(equation: Any) -> _Remedy:
    if equation.primitive.name not in jaxprs.CUSTOM_RULES:
        return _Remedy.NONE_NEEDED
    body, ruled = jaxprs.body(equation), _differentiated(equation)
    if ruled is not None and expressions.are_the_same(ruled, body):
        return _Remedy.NONE_NEEDED
    is_only_call = ruled is not None and jaxprs.is_self_contained(ruled) and not body.effects
    is_cheap = jaxprs.is_self_contained(body) or is_only_call
    return _Remedy.RUN_BOTH if is_cheap else _Remedy.NONE_AFFORDABLE


def with_own_value(call: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *given: with_values(call(*jax.lax.stop_gradient(given)), call(*given))


def _true_rule(equation: Any, call: Callable[..., Any]) -> Callable[..., Any] | None:
    """What to call in place of this equation's `call`, if its rule could change its value."""
    if equation.primitive.name in ("eigh", "cholesky"):
        return lambda matrix: call(_hermitian(matrix, equation.params.get("lower", True)))
    if _remedy(equation) is _Remedy.RUN_BOTH:
        return with_own_value(call)
    return None


with_true_values = jaxprs.Rewriter(lambda e: _true_rule(e, jaxprs.stand_in(e)))


def are_in_doubt(program: Any) -> bool:
    """Whether `with_true_values` leaves a rule whose value may not be its function's."""
    return not jaxprs.is_self_contained(program) and any(
        _remedy(equation) is _Remedy.NONE_AFFORDABLE for equation in jaxprs.equations(program)
    )
