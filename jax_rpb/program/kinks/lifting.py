"""The values that get variables of their own, so that the derivatives of a loss stay sparse.

An equality, the value's *defect*, ties each such variable to what the program computes. For a
loop's carries this is multiple shooting.
"""

import math
from collections.abc import Callable, Collection, Iterable, Mapping

import jax
from jax import Array

from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.graph import ancestors
from jax_rpb.program.kinks.nodes import Node

LONG = 32  # passes of a loop or terms of a sum, from which it makes a dense block


def _terms(node: Node) -> float:
    """That each entry of a sum or a product has, in the mean. A square matrix gives 1."""
    if node.op not in ("reduce_sum", "dot_general", "bcoo_dot_general", "bcsr_dot_general"):
        return 0
    sizes = [operand.aval.size for operand in node.inputs if operand.slopes]
    return sum(sizes) / max(node.aval.size, 1)


def _is_long_sum(node: Node) -> bool:
    if node.op == "dot_general":
        axes = node.params["dimension_numbers"][0][0]
        return math.prod(node.inputs[0].shape[axis] for axis in axes) >= LONG and _terms(node) >= 2
    return _terms(node) >= LONG


def lifted(
    steps: list[Node],
    degrees: Mapping[Node, float],
    kinks: Collection[Node],
    sources: Callable[[Node], Iterable[Node]],
) -> list[Node]:
    """Long recurrences, and long linear sums that are later curved or spread over many entries."""

    def fills(node: Node) -> bool:
        operands = [operand for operand in sources(node) if operand.slopes and operand.aval]
        is_curved = operations.degree(node, [min(degrees[a], 1) for a in sources(node)]) > 1
        is_spread = node.aval and any(node.aval.size >= LONG * a.aval.size for a in operands)
        return node not in kinks and (is_curved or bool(is_spread))

    filling = ancestors((a for node in steps if fills(node) for a in sources(node)), sources)
    after_kinks = set(kinks)
    after_kinks.update(node for node in steps if not after_kinks.isdisjoint(node.inputs))

    def is_lifted(node: Node) -> bool:
        if node.op == "carry":
            return node.scope.lengths[-1] >= LONG
        if node.op == "cumsum":
            return node.shape[node.params["axis"]] >= LONG
        is_linear = degrees[node] == 1 and node not in after_kinks
        return is_linear and node in filling and _is_long_sum(node)

    return [node for node in steps if node.slopes and node.is_real and is_lifted(node)]


def accumulated(node: Node, totals: Array, terms: Array) -> Array:
    """A cumulative sum's totals, each from its term and the one before it in `totals`."""
    ends = [(0, 0, 0)] * totals.ndim
    ends[node.params["axis"]] = (-1, 1, 0) if node.params["reverse"] else (1, -1, 0)
    return terms + jax.lax.pad(totals, totals.dtype.type(0), ends)
