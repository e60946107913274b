"""The 2-norm, however its sum of squares is written."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks import places
from jax_rpb.program.kinks.forms import Support, working_dtype
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.places import Factor, Labels
from jax_rpb.program.kinks.sets import Ball

MOST_OPERATIONS = 1024  # under one root. It bounds the work, as sums may share their terms


class _Term(NamedTuple):
    """The sum, along `summed`, of `weight` times the squares of `factors` times `node`."""

    node: Node
    labels: Labels
    weight: float = 1.0
    factors: tuple[Factor, ...] = ()
    summed: tuple[tuple[int, int], ...] = ()  # labels, with their lengths

    def of(self, node: Node) -> "_Term":
        """For an operand of an elementwise operation."""
        return self._replace(node=node, labels=places.of_operand(node, self.labels))

    def inside_sum(self, node: Node, axes: tuple[int, ...], rank: int) -> "_Term":
        first = 1 + max((label for label, _ in self.summed), default=rank)
        summed = (*self.summed, *((first + axis, node.shape[axis]) for axis in axes))
        labels = places.before_sum(node, axes, self.labels, first)
        return self._replace(node=node, labels=labels, summed=summed)

    def times(self, node: Node, power: float) -> "_Term":
        """With one more factor, which is squared after it is raised to `power`."""
        if node.number is not None and 0 < node.number < math.inf:
            return self._replace(weight=self.weight * node.number ** (2 * power))
        factor = Factor(*places.source(node, places.of_operand(node, self.labels)), power)
        return self._replace(factors=(*self.factors, factor))

    @property
    def lengths(self) -> dict[int, int]:
        """Of the summed axes along which the factors change."""
        named = {label for factor in self.factors for label in factor.labels}
        return {label: length for label, length in self.summed if label in named}

    @property
    def scale(self) -> float:
        repeats = math.prod(n for label, n in self.summed if label not in self.lengths)
        return math.sqrt(self.weight * repeats)

    @property
    def rows(self) -> int:
        is_real = all(factor.node.is_real for factor in self.factors)
        return math.prod(self.lengths.values()) * (1 if is_real else 2)


def paired_axes(dot: Node) -> tuple[int, ...] | None:
    """Those that it sums along, if it multiplies two arrays of one shape entry by entry."""
    (left, right), (batch, other_batch) = dot.params["dimension_numbers"]
    a, b = (operand.shape for operand in dot.inputs)
    rest = tuple(axis for axis in range(len(a)) if axis not in left)
    matches = tuple(left) == tuple(right) and tuple(batch) == tuple(other_batch) == rest
    return tuple(left) if matches and a == b else None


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
    return None if (axes := paired_axes(product)) is None else (a, axes)


def _parts(term: _Term, rank: int) -> list[_Term] | None:
    """What `term.node` is the sum of."""
    node = term.node
    if node.op == "add":
        return [term.of(operand) for operand in node.inputs]
    if node.op == "reduce_sum":
        return [term.inside_sum(node.inputs[0], tuple(node.params["axes"]), rank)]
    if node.op == "div" and not node.inputs[1].varies:
        return [term.times(node.inputs[1], -0.5).of(node.inputs[0])]
    if node.op == "mul":
        fixed, other = sorted(node.inputs, key=lambda operand: operand.varies)
        return None if fixed.varies else [term.times(fixed, 0.5).of(other)]
    return None


def _weighted_square(node: Node) -> tuple[Node, Node] | None:
    """The `w` and `a` of `w * a * a`."""
    for first, a in (node.inputs, node.inputs[::-1]) if node.op == "mul" else ():
        if first.op == "mul" and a in first.inputs:
            weight = first.inputs[first.inputs[0] is a]
            return None if weight.varies else (weight, a)
    return None


def _squares(total: Node) -> list[_Term] | None:
    """`total` as a sum of terms that are all factors."""
    rank, terms = len(total.shape), list[_Term]()
    waiting = [_Term(total, places.own_labels(total))]
    for _ in range(MOST_OPERATIONS):
        if not waiting:
            return terms
        term = waiting.pop()
        node, labels = places.source(term.node, term.labels)
        term = term._replace(node=node, labels=labels)
        if (product := self_product(node)) is not None:
            term = term.inside_sum(*product, rank)
            node, labels = places.source(term.node, term.labels)
            term = term._replace(node=node, labels=labels)
            if node.exponent == 0.5 and node.is_real:
                waiting.append(term.of(node.inputs[0]))
            else:
                terms.append(term.times(node.inputs[0] if node.op == "abs" else node, 1))
        elif not node.varies and node.is_real:
            terms += [] if node.number == 0 else [term.times(node, 0.5)]
        elif (weighted := _weighted_square(node)) is not None:
            terms.append(term.times(weighted[0], 0.5).times(weighted[1], 1))
        elif node.is_real and (parts := _parts(term, rank)) is not None:
            waiting += parts[::-1]
        else:
            return None
    return None


def _stacked(node: Node, terms: list[_Term]) -> Support:
    factors = [factor for term in terms for factor in term.factors]
    dtype = working_dtype(node)

    def z(*values: Array) -> Array:
        rows, rest = [], iter(values)
        for term in terms:
            order = [*term.lengths, *range(len(node.shape))]
            parts = [jnp.full([1] * len(order), term.scale, dtype)]
            for factor in term.factors:
                value = places.arranged(next(rest), factor.labels, order)
                value = value if factor.power == 1 else jnp.abs(value) ** factor.power
                pieces = (value.real, value.imag) if jnp.iscomplexobj(value) else (value,)
                parts = [part * piece for part in parts for piece in pieces]
            shape = (*term.lengths.values(), *node.shape)
            rows += [jnp.broadcast_to(part, shape).reshape(-1, *node.shape) for part in parts]
        return jnp.concatenate(rows)

    arguments = tuple(factor.node for factor in factors)
    shape = (sum(term.rows for term in terms), *node.shape)
    provisos = tuple(f.node for f in factors if f.power != 1 and not f.node.sign)
    ball = Ball((0,), one_sided=all(f.node.sign for f in factors if f.power == 1))
    return Support(arguments, shape, ball, z, is_norm=True, provisos=provisos)


def _in_place(term: _Term) -> Support:
    """The norm of one real array, which need not be rearranged."""
    ((node, labels, _),) = term.factors
    scale, clips = term.scale, False
    if node.op in ("max", "min"):
        side, bound = sorted(node.inputs, key=lambda operand: operand.number == 0)
        if bound.number == 0 and side.shape == node.shape:
            node, scale, clips = side, scale if node.op == "max" else -scale, True
    axes = tuple(axis for axis, label in enumerate(labels) if label in term.lengths)
    ball = Ball(axes, clips or bool(node.sign))
    return Support((node,), node.shape, ball, lambda a: scale * a, is_norm=True, clips=clips)


def of_operands(node: Node) -> Support | None:
    """`hypot`, or the modulus of a complex array."""
    if not all(operand.is_inexact for operand in node.inputs):
        return None
    placed = node.params["placed"] if node.op == "hypot" else [places.own_labels(node)]
    pairs = zip(node.inputs, placed, strict=True)
    return _stacked(node, [_Term(node, labels).times(operand, 1) for operand, labels in pairs])


def of_root(node: Node) -> Support | None:
    """The square root of a sum of squares."""
    terms = _squares(node.inputs[0])
    factors = [factor for term in terms or () for factor in term.factors]
    if not (terms and factors and all(factor.node.aval.size for factor in factors)):
        return None
    if len(terms) == len(factors) == 1 and factors[0].node.is_real:
        kept = [label for label in factors[0].labels if label not in (None, *terms[0].lengths)]
        if kept == [label for label in places.own_labels(node) if label is not None]:
            return _in_place(terms[0])
    return _stacked(node, terms)
