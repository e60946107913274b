"""What is known of an operation that is not read as a kink."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
from jax.extend.core import Primitive, primitives

from jax_rpb.program import jaxprs
from jax_rpb.program.kinks import library
from jax_rpb.program.kinks.nodes import (
    COMPARISONS,
    ENTRIES,
    EXITS,
    MOVES,
    STEP_FUNCTIONS,
    Dependence,
    Node,
    Sign,
)

_NONSMOOTH = STEP_FUNCTIONS.union(
    COMPARISONS,
    ("abs", "hypot", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "rem"),
    ("sort", "top_k", "approx_top_k", "eig", "eigh", "svd", "argmax", "argmin", "cbrt", "atan2"),
    ("reduce", "reduce_window", "reduce_window_max", "reduce_window_min", "reduce_precision"),
    ("scatter-max", "scatter-min", "pure_callback", "io_callback", "ffi_call"),
)
# Linear, with no negative coefficient.
SUMS = MOVES.union(
    ("add", "add_any", "reduce_sum", "cumsum", "reduce_window_sum", "part"),
    ("concatenate", "stack", "unstack", "split", "pad", "tile", "select_n", "reshard"),
    ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
)
COMPLEX_LINEAR = ("fft", "real", "imag", "conj", "complex")
_AFFINE = SUMS.union(ENTRIES, EXITS, COMPLEX_LINEAR, ("sub", "neg", "input", "provided"))
_PIECEWISE_AFFINE = _AFFINE.union(
    ("abs", "max", "min", "reduce_max", "reduce_min", "sort", "top_k", "kink", "unsmoothed")
)
BILINEAR = ("mul", "dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general")
# Any other primitive could do anything.
_FAMILIAR = _PIECEWISE_AFFINE.union(
    (value.name for value in vars(primitives).values() if isinstance(value, Primitive)),
    BILINEAR,
    ("square", "cholesky", "triangular_solve", "lu", "qr", "custom_linear_solve"),
)


def programs(params: Mapping[str, Any]) -> list[Any]:
    """Those among an operation's parameters."""
    values = (v for value in params.values() for v in (value if type(value) is tuple else (value,)))
    return [jaxprs.opened(value) for value in values if isinstance(value, jaxprs.PROGRAMS)]


def is_smooth_rule(params: Mapping[str, Any]) -> bool:
    return "call_jaxpr" in params and bool(library.smooth_function(params["call_jaxpr"]))


def kinks_in(program: Any, calls: tuple[Any, ...] = ()) -> Iterator[tuple[Any, ...]]:
    """The equations that might be nonsmooth, each after those of the calls that it lies in."""
    for equation in jaxprs.opened(program).eqns:
        name = equation.primitive.name
        if name in _NONSMOOTH or name == "sqrt":
            if any(jnp.issubdtype(operand.aval.dtype, jnp.inexact) for operand in equation.invars):
                yield (*calls, equation)
        elif not is_smooth_rule(equation.params):
            for inner in programs(equation.params):
                yield from kinks_in(inner, (*calls, equation))


def holds_kinks(params: Mapping[str, Any]) -> bool:
    """Whether the programs among an operation's parameters might be nonsmooth."""
    return not is_smooth_rule(params) and any(any(kinks_in(p)) for p in programs(params))


def is_nonsmooth(node: Node) -> bool:
    """Whether it might be."""
    if node.op == "sqrt" or (node.op == "pow" and 0 < (node.exponent or 0) < 1):
        return node.inputs[0].sign < Sign.POSITIVE
    if node.op in _NONSMOOTH:
        return True
    return holds_kinks(node.params) if programs(node.params) else node.op not in _FAMILIAR


def solves_for_last(node: Node) -> bool:
    """Whether it solves a linear system, whose right side is its last input."""
    if node.op == "custom_linear_solve":
        return sum(node.params["const_lengths"]) == len(node.inputs) - 1
    return node.op == "triangular_solve"


def is_piecewise_affine(node: Node) -> bool:
    """In those of its inputs that depend on x."""
    if node.op in BILINEAR:
        return not all(operand.slopes for operand in node.inputs)
    if node.op == "div":
        return not node.inputs[1].varies
    return node.op in _PIECEWISE_AFFINE or node.exponent == 1


def degree(node: Node, operands: Sequence[float]) -> float:
    """As a polynomial, given those of its inputs. It is infinite for any other function."""
    if not any(operands):
        return 0
    if any(operand.dependence == Dependence.JUMPS for operand in node.inputs):
        return math.inf
    if node.op in BILINEAR:
        return sum(operands)
    if node.op in _AFFINE or (node.op == "div" and not operands[1]):
        return max(operands)
    return node.exponent * operands[0] if node.exponent in (1, 2) else math.inf


def calls_back(node: Node) -> bool:
    is_pure = all(map(jaxprs.is_self_contained, programs(node.params)))
    return node.has_effects or "callback" in node.op or not is_pure


def can_be_batched(node: Node) -> bool:
    """Whether `vmap` is sure to give what a loop would."""
    is_known = node.equation is None or node.op in _FAMILIAR | _NONSMOOTH or programs(node.params)
    return bool(is_known) and not (calls_back(node) or node.op == "ffi_call" or "random" in node.op)


def may_need_a_rule(node: Node) -> bool:
    """Whether its own derivative can be NaN or useless, so that a custom one matters."""
    if node.op == "div":
        return node.inputs[1].varies and node.inputs[1].sign < Sign.POSITIVE
    if node.op in ("sqrt", "pow"):
        return node.slopes and node.inputs[0].sign < Sign.POSITIVE
    return node.dependence == Dependence.JUMPS
