"""Keep a loss's value its own while it is differentiated.

JAX takes the value from the derivative rule then, not from the function. A custom rule may return
anything, and two of JAX's own assume a symmetric matrix where the function reads one triangle.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_rpb.solution import PyTree
from jax_rpb.tracing import expressions, programs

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
    rows, columns = (
        jax.lax.broadcasted_iota(jnp.int32, matrix.shape, matrix.ndim - back) for back in (2, 1)
    )
    is_read = rows >= columns if lower else rows <= columns
    matrix = jnp.where(is_read, matrix, matrix.mT.conj())
    return (
        jnp.where(rows == columns, matrix.real + 0j, matrix) if jnp.iscomplexobj(matrix) else matrix
    )


def _differentiated(equation: Any) -> Any:
    """The program of a custom rule's value, or None if the rule cannot be traced."""
    types = [variable.aval for variable in equation.invars]
    first = equation.params["num_consts"]
    moving = [k for k in range(first, len(types)) if jnp.issubdtype(types[k].dtype, jnp.inexact)]

    def value(moving: list[int], *operands: Any) -> Any:
        def moved(*new: Array) -> Any:
            given = dict(enumerate(operands)) | dict(zip(moving, new, strict=True))
            return programs.bind(equation, *given.values())

        point = [operands[k] for k in moving]
        return jax.jvp(moved, point, point)[0]

    # A rule may refuse to differentiate by some of its operands.
    for places in [moving, *([k] for k in moving if len(moving) > 1)]:
        try:
            return jax.make_jaxpr(functools.partial(value, places))(*types)
        except Exception:
            continue
    return None


def _other_program(equation: Any) -> Any:
    """That program, unless it is the function's: most rules call that, or repeat its formula."""
    traced = _differentiated(equation)
    is_same = traced is None or expressions.are_the_same(traced, programs.body(equation))
    return None if is_same else traced


def _can_run_both(body: Any, other: Any) -> bool:
    """A callback may be the whole cost of a loss, so no second one is added."""
    return programs.is_self_contained(body) or (
        programs.is_self_contained(other) and not body.effects
    )


def true_rule(equation: Any) -> Callable[..., Any] | None:
    """What to call in place of this equation, if differentiating it could change its value."""
    name, bind = equation.primitive.name, functools.partial(programs.bind, equation)
    if name in ("eigh", "cholesky"):
        return lambda matrix: bind(_hermitian(matrix, equation.params.get("lower", True)))
    other = _other_program(equation) if name in programs.CUSTOM_RULES else None
    if other is None or not _can_run_both(programs.body(equation), other):
        return None

    def both(*operands: Any) -> Any:
        body, still = programs.body(equation), jax.lax.stop_gradient(operands)
        values = jax.core.eval_jaxpr(programs.opened(body), body.consts, *still)
        return with_values(values, list(bind(*operands)))

    return both


with_true_values = programs.Rewriter(true_rule)


def are_in_doubt(program: Any) -> bool:
    """Whether `with_true_values` leaves a rule whose value may not be its function's."""
    for equation in programs.equations(program):
        body = programs.body(equation)
        if equation.primitive.name in programs.CUSTOM_RULES and not programs.is_self_contained(
            body
        ):
            other = _other_program(equation)
            if other is not None and not _can_run_both(body, other):
                return True
    return False
