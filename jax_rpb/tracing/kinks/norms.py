"""The 2-norm, however its sum of squares is written."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.tracing.kinks import places
from jax_rpb.tracing.kinks.forms import Support
from jax_rpb.tracing.kinks.nodes import Node
from jax_rpb.tracing.kinks.places import Labels
from jax_rpb.tracing.kinks.sets import Ball

MOST_OPERATIONS = 64  # under one root. It bounds the work, as sums may share their terms


class _Term(NamedTuple):
    """`weight` times the squares of `node`, summed along every label in `summed`."""

    node: Node
    labels: Labels
    weight: float = 1.0
    summed: tuple[tuple[int, int], ...] = ()  # labels, with their lengths

    def of(self, node: Node, factor: float = 1.0) -> "_Term":
        """For an operand of an elementwise operation."""
        return _Term(node, places.of_operand(node, self.labels), self.weight * factor, self.summed)

    def inside_sum(self, node: Node, axes: tuple[int, ...], rank: int) -> "_Term":
        first = 1 + max((label for label, _ in self.summed), default=rank)
        summed = (*self.summed, *((first + axis, node.shape[axis]) for axis in axes))
        return _Term(node, places.before_sum(node, axes, self.labels, first), self.weight, summed)

    @property
    def scale(self) -> float:
        repeats = math.prod(length for label, length in self.summed if label not in self.labels)
        return math.sqrt(self.weight * repeats)

    @property
    def rows(self) -> int:
        count = math.prod(length for label, length in self.summed if label in self.labels)
        return count if self.node.is_real else 2 * count


def self_product(node: Node) -> tuple[Node, tuple[int, ...]] | None:
    """An array and some axes, if `node` sums the array's squared moduli along them."""
    if node.is_real and node.exponent == 2:
        return node.inputs[0], ()
    product = node.inputs[0] if node.op == "real" else node
    if product.op not in ("mul", "dot_general") or not node.is_real:
        return None
    a, b = sorted(product.inputs, key=lambda operand: operand.index)
    if not (a is b if a.is_real else b.op == "conj" and b.inputs[0] is a):
        return None
    if product.op == "mul":
        return a, ()
    (left, right), (batch, other_batch) = product.params["dimension_numbers"]
    rest = tuple(axis for axis in range(len(a.shape)) if axis not in left)
    matches = tuple(left) == tuple(right) and tuple(batch) == tuple(other_batch) == rest
    return (a, tuple(left)) if matches else None


def _parts(term: _Term, rank: int) -> list[_Term] | None:
    """What `term.node` is the sum of."""
    node = term.node
    if node.op == "add":
        return [term.of(operand) for operand in node.inputs]
    if node.op == "reduce_sum":
        return [term.inside_sum(node.inputs[0], tuple(node.params["axes"]), rank)]
    if node.op in ("mul", "div"):
        a, b = node.inputs
        if node.op == "mul" and a.number is not None:
            a, b = b, a
        if b.number is not None and 0 < b.number < math.inf:
            return [term.of(a, b.number if node.op == "mul" else 1 / b.number)]
    return None


def _squares(total: Node) -> tuple[list[_Term], float] | None:
    """`total` as a sum of squares, and a constant."""
    rank, terms, constant = len(total.shape), list[_Term](), 0.0
    waiting = [_Term(total, places.own_labels(total))]
    for _ in range(MOST_OPERATIONS):
        if not waiting:
            return terms, constant
        term = waiting.pop()
        term = _Term(*places.source(term.node, term.labels), term.weight, term.summed)
        if term.node.number is not None and 0 <= term.node.number < math.inf:
            constant += term.node.number * term.weight * math.prod(n for _, n in term.summed)
        elif (product := self_product(term.node)) is not None:
            term = term.inside_sum(*product, rank)
            root, labels = places.source(term.node, term.labels)
            if root.exponent == 0.5 and root.is_real:
                waiting.append(term._replace(node=root.inputs[0], labels=labels))
            elif root.op == "abs":
                terms.append(term._replace(node=root.inputs[0], labels=labels))
            else:
                terms.append(term)
        elif (parts := _parts(term, rank)) is not None:
            waiting += parts[::-1]
        else:
            return None
    return None


def _stacked(node: Node, terms: list[_Term], constant: float = 0.0) -> Support:
    def z(*values: Array) -> Array:
        rows = []
        for term, value in zip(terms, values, strict=True):
            for part in (value.real, value.imag) if jnp.iscomplexobj(value) else (value,):
                part = places.arranged(term.scale * part, term.labels, len(node.shape))
                rows.append(jnp.broadcast_to(part, (len(part), *node.shape)))
        if constant:
            rows.append(jnp.full((1, *node.shape), math.sqrt(constant), rows[0].dtype))
        return jnp.concatenate(rows)

    shape = (sum(term.rows for term in terms) + bool(constant), *node.shape)
    return Support(tuple(term.node for term in terms), shape, Ball((0,)), z, is_norm=True)


def _in_place(term: _Term) -> Support:
    """The norm of one real array, which need not be rearranged."""
    node, scale, one_sided = term.node, term.scale, False
    if node.op in ("max", "min"):
        # A smoothed positive part can be negative, and the norm of that would not be convex.
        side, bound = sorted(node.inputs, key=lambda operand: operand.number == 0)
        if bound.number == 0 and side.shape == node.shape:
            node, scale, one_sided = side, scale if node.op == "max" else -scale, True
    summed = dict(term.summed)
    axes = tuple(axis for axis, label in enumerate(term.labels) if label in summed)
    return Support((node,), node.shape, Ball(axes, one_sided), lambda a: scale * a, is_norm=True)


def of_operands(node: Node) -> Support | None:
    """`hypot`, or the modulus of a complex array."""
    whole = _Term(node, places.own_labels(node))
    if not all(operand.is_inexact or operand.number is not None for operand in node.inputs):
        return None
    terms = [whole.of(operand) for operand in node.inputs if operand.is_inexact]
    return _stacked(node, terms, sum((a.number or 0) ** 2 for a in node.inputs if not a.is_inexact))


def of_root(node: Node) -> Support | None:
    """The square root of a sum of squares."""
    found = _squares(node.inputs[0])
    if found is None or not found[0] or not all(term.node.aval.size for term in found[0]):
        return None
    terms, constant = found
    kept = [label for label in terms[0].labels if label is not None and label < len(node.shape)]
    in_order = kept == [label for label in places.own_labels(node) if label is not None]
    if len(terms) == 1 and not constant and terms[0].node.is_real and in_order:
        return _in_place(terms[0])
    return _stacked(node, terms, constant)
