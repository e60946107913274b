"""The caller's constraints: checked, and traced together with the loss."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import checks
from jax_rpb.program import staging
from jax_rpb.program.box import Box
from jax_rpb.program.constraints import Outputs, Shapes
from jax_rpb.program.oracle import Form, parts_of
from jax_rpb.solution import PyTree


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= fun(x, *args) <= upper`, entry by entry. Equal limits make an equality.

    Args:
        fun: written in JAX, with the loss's `args`. It gives a real array, and may have kinks.
        lower, upper: None, a number, or an array that broadcasts to that one's shape.

    >>> import jax.numpy as jnp, jax_rpb as rpb
    >>> ball = rpb.Constraint(lambda x: jnp.abs(x).sum(), upper=1)
    >>> sol = rpb.minimize(lambda x: x @ jnp.array([1, -2]), jnp.zeros(2), constraints=ball)
    >>> round(float(sol.fun), 3), round(float(sol.multipliers[0]), 3)
    (-2.0, 2.0)
    """

    fun: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    lower: Any = None
    upper: Any = None


def listed(constraints: Constraint | Sequence[Constraint] | None) -> list[Constraint]:
    if isinstance(constraints, Constraint):
        return [constraints]
    given = [] if constraints is None else constraints
    if not isinstance(given, Sequence) or not all(isinstance(c, Constraint) for c in given):
        raise TypeError(
            f"constraints must be an rpb.Constraint or a sequence of them, not {constraints!r}."
        )
    return list(given)


def _checked(number: int, constraint: Constraint) -> tuple[Any, ...]:
    """With arrays for limits, since those are inputs of the program."""
    name, limits = f"constraints[{number}]", []
    if not callable(constraint.fun):
        raise TypeError(f"{name} needs a function of x, not {constraint.fun!r}.")
    for limit, absent in ((constraint.lower, -math.inf), (constraint.upper, math.inf)):
        array = checks.limit_array(absent if limit is None else limit, f"A limit of {name}")
        limits.append(array if isinstance(array, Array) else array.astype(float))
    checks.check_limits(f"The limits of {name}", *limits)
    return constraint.fun, *limits


def _rows(number: int, values: Any, limits: Sequence[Any], dtype: np.dtype) -> list[Array]:
    name, values = f"constraints[{number}]", jnp.asarray(values)
    if jnp.iscomplexobj(values):
        raise TypeError(f"{name} must be real. Take jnp.real, jnp.imag or jnp.abs of its value.")
    arrays = (checks.limit_array(limit, f"A limit of {name}", values.shape) for limit in limits)
    return [jnp.broadcast_to(array, values.shape).astype(dtype) for array in (values, *arrays)]


def read(
    fun: Callable[..., Any], args: Any, constraints: list[Constraint], form: Form, inputs: PyTree
) -> staging.Loss:
    """The loss, with `Outputs` for its aux."""

    def together(
        x: PyTree, fun: Callable[..., Any], args: Any, stated: list[Any], **accuracy: Array
    ) -> Any:
        value, subgradient, aux = parts_of(fun(x, *args, **accuracy), form)
        dtype = form.layout.dtype
        rows = [_rows(k, c(x, *args), limits, dtype) for k, (c, *limits) in enumerate(stated)]
        shapes = Shapes(tuple(row[0].shape for row in rows))
        if not any(row[0].size for row in rows):  # the solver needs one entry at least
            rows.append(_rows(0, 0, (-math.inf, math.inf), dtype))
        values, *limits = (
            jnp.concatenate(list(map(jnp.ravel, c))) for c in zip(*rows, strict=True)
        )
        output = value, Outputs(value, aux, values, Box(*limits), shapes)
        return (output, subgradient) if form.value_and_grad else output

    stated = [_checked(*numbered) for numbered in enumerate(constraints)]
    return staging.read((together, (fun, args, stated), {}), form._replace(has_aux=True), inputs)
