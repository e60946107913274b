"""Functions that take several operations to write, none of which shows their curvature alone."""

from typing import NamedTuple

import jax.numpy as jnp

from jax_rpb.program.kinks import norms, places, spellings
from jax_rpb.program.kinks.graph import Graph, summands
from jax_rpb.program.kinks.nodes import COMPARISONS, MOVES, Node
from jax_rpb.program.kinks.places import Labels
from jax_rpb.program.kinks.polynomials import ROUNDING, Algebra, Polynomial, scaled

Source = tuple[Node, Labels]


class Scaled(NamedTuple):
    """`base`, times or over some weights that do not depend on x."""

    weights: list[Node]
    base: Node


def _operand(node: Node, place: int, labels: Labels) -> Source:
    return places.source(node.inputs[place], places.of_operand(node.inputs[place], labels))


def _unweighted(node: Node, labels: Labels) -> tuple[list[Node], Source]:
    weights, (node, labels) = [], places.source(node, labels)
    while node.op in ("mul", "div") and node.is_real:
        varies = [operand.varies for operand in node.inputs]
        if all(varies) or not any(varies) or (node.op == "div" and varies[1]):
            break
        weights.append(node.inputs[varies[0]])
        node, labels = _operand(node, varies[1], labels)
    return weights, (node, labels)


def _factors(node: Node) -> list[Source] | None:
    """Those of a product that pairs like entries, whether or not it then sums them."""
    if node.op == "mul":
        return [(a, places.of_operand(a, places.own_labels(node))) for a in node.inputs]
    if node.op != "dot_general" or norms.paired_axes(node) is None:
        return None
    return [(a, places.own_labels(a)) for a in node.inputs]


def square(node: Node) -> Scaled | None:
    """If `node` is a weighted square, a squared modulus, or a sum of either."""
    if (found := norms.self_product(node)) is not None:
        return Scaled([], found[0])
    if not (node.is_real and (factors := _factors(node))):
        return None
    (left, base), (right, other) = (_unweighted(*factor) for factor in factors)
    return Scaled(left + right, base[0]) if base == other else None


def entropy(node: Node) -> Scaled | None:
    """If `node` is `v a * (log(w a) + c)`, or a sum of such. Its weights are v and w."""
    factors = _factors(node) or []
    for (a, labels), other in zip(factors, factors[::-1], strict=True):
        (weights, base), (more, (total, labels)) = _unweighted(a, labels), _unweighted(*other)
        terms = [term for term in summands(total, lambda _: False) if term[1].varies]
        if len(terms) != 1 or terms[0][0] < 0:
            continue
        log, labels = places.source(terms[0][1], places.of_operand(terms[0][1], labels))
        if log.op == "log" and log.is_real:
            inner, same = _unweighted(log.inputs[0], labels)
            if same == base:
                return Scaled(weights + more + inner, base[0])
    return None


def guarded_entropy(node: Node) -> tuple[Node, Node | None] | None:
    """The product that a `where` makes 0 at 0; and its factor, if it does so below 0 too."""
    if node.op != "select_n" or len(node.inputs) != 3 or node.inputs[1].number != 0:
        return None
    test, product = node.inputs[0], node.inputs[2]
    if test.op == "or" and test.inputs[1].op == "ne" and len(set(test.inputs[1].inputs)) == 1:
        test = test.inputs[0]  # `xlogy` passes on a NaN
    if test.op not in ("ne", "gt") or test.inputs[1].number != 0:
        return None
    factor = test.inputs[0]
    if product.op != "mul" or factor not in product.inputs or entropy(product) is None:
        return None
    return product, factor if test.op == "gt" else None


def _without_shift(graph: Graph, node: Node, labels: Labels, shift: Source) -> Node | None:
    """A sum of `exp(a - shift)` as that of `exp(a)`, if all of its terms have that same shift."""
    place, inner = 0, places.before_move(node, labels)
    if node.op == "exp":
        lowered = node.inputs[0]
        if lowered.op != "sub" or lowered.inputs[0].shape != lowered.shape:
            return None
        is_same = _operand(lowered, 1, labels) == shift
        return graph.rebuilt(node, lowered.inputs[:1]) if is_same else None
    if node.op == "reduce_sum":
        first = -len(node.inputs[0].shape) * (1 + node.index)  # apart from all other labels
        inner = places.before_sum(node.inputs[0], node.params["axes"], labels, first)
    elif node.op in ("abs", "mul", "div", "select_n"):
        varying = [k for k, operand in enumerate(node.inputs) if operand.varies]
        place, others = varying[0], (a for a in node.inputs[1:] if not a.varies)
        is_masked = place > 0 and all(operand.number == 0 for operand in others)
        if varying[1:] or not {"div": place == 0, "select_n": is_masked}.get(node.op, True):
            return None
        inner = places.of_operand(node.inputs[place], labels)
    if inner is None or (new := _without_shift(graph, node.inputs[place], inner, shift)) is None:
        return None
    return graph.rebuilt(node, (*node.inputs[:place], new, *node.inputs[place + 1 :]))


def _log_without_shift(graph: Graph, node: Node, labels: Labels, shift: Source) -> Node | None:
    if node.op == "log" and node.varies:
        new = _without_shift(graph, node.inputs[0], labels, shift)
    elif (earlier := places.before_move(node, labels)) is not None:
        new = _log_without_shift(graph, node.inputs[0], earlier, shift)
    else:
        return None
    return new and graph.rebuilt(node, [new])


def unshifted(graph: Graph, node: Node) -> Node | None:
    """A `logsumexp` or a `log_softmax`, without the shift that keeps it from overflowing."""
    labels = places.own_labels(node)
    if node.op == "sub" and (lowered := node.inputs[0]).op == "sub":
        log, shift = node.inputs[1], _operand(lowered, 1, places.of_operand(lowered, labels))
        new = _log_without_shift(graph, log, places.of_operand(log, labels), shift)
        return new and graph.rebuilt(node, [lowered.inputs[0], new])
    for place in (0, 1) if node.op == "add" else ():
        shift = _operand(node, 1 - place, labels)
        may_be = node.inputs[place].shape == node.shape and shift[0].varies
        if may_be and (new := _log_without_shift(graph, node.inputs[place], labels, shift)):
            return new
    return None


def softplus(node: Node) -> tuple[Node, list[tuple[int, Node]]] | None:
    """The `z` and the other terms of a sum that has `max(z, 0) + log1p(exp(-abs(z)))`."""
    if node.op != "add" or not any(map(spellings.softplus_tail, node.inputs)):
        return None
    terms = summands(node, lambda inner: inner.height > node.height - 4)
    added = [term for sign, term in terms if sign > 0]
    for tail, size in ((term, spellings.softplus_tail(term)) for term in added):
        for ramp in (term for term in added if size and term.op == "max"):
            z, floor = sorted(ramp.inputs, key=lambda operand: operand.number == 0)
            if (
                floor.number == 0
                and size
                and spellings.unsigned(z) is spellings.unsigned(size.inputs[0])
            ):
                terms.remove((1, tail))
                terms.remove((1, ramp))
                return z, terms
    return None


def _multiple_of_square(algebra: Algebra, node: Node, labels: Labels, base: Polynomial) -> float:
    """The c for which `node` is `c * base**2`, or 0."""
    terms = algebra.of_operand(node, labels)
    if [len(monomial) for monomial in terms] != [1] or not base:
        return 0
    (((factor,), scale),) = terms.items()
    if factor.power != 1 or not (factor.node.op == "mul" or factor.node.exponent == 2):
        return 0
    pair = factor.node.inputs if factor.node.op == "mul" else factor.node.inputs[:1] * 2
    found = algebra.product(*(algebra.of_operand(operand, factor.labels) for operand in pair))
    pivot, size = next(iter((squared := algebra.product(base, base)).items()))
    c = found.get(pivot, 0) / size
    return 0 if algebra.sum(found, scaled(squared, c), -1) else c * scale


def huber(node: Node) -> tuple[float, Node, Node] | None:
    """The `c`, `a` and `delta` of `c` times Huber's function of `a`, quadratic up to `delta`."""
    if (parts := spellings.huber(node)) is not None:
        return 1.0, *parts
    if node.op != "select_n" or len(node.inputs) != 3 or node.inputs[0].op not in COMPARISONS:
        return None
    test, outer, inner = node.inputs
    a, delta = sorted(test.inputs, key=lambda operand: not operand.varies)
    if delta.varies or a.op != "abs" or not a.inputs[0].is_real:
        return None
    if (test.op in ("lt", "le")) != (a is test.inputs[0]):
        inner, outer = outer, inner
    algebra, labels = Algebra(node), places.own_labels(node)
    size, edge, signed, line = (algebra.of_operand(n, labels) for n in (a, delta, *a.inputs, outer))
    c = sum(_multiple_of_square(algebra, inner, labels, base) for base in (size, signed))
    tangent = scaled(algebra.product(edge, algebra.sum(scaled(size, 2), edge, -1)), c)
    return (c, a, delta) if c and not algebra.sum(line, tangent, -1) else None


def p_norm(node: Node) -> tuple[Scaled, float] | None:
    """The entries and the `p` of a p-norm, or of a power of one that is at least 1."""
    if node.op != "pow" or node.exponent is None:
        return None
    weights, (total, _) = _unweighted(node.inputs[0], places.own_labels(node))
    if total.op != "reduce_sum":
        return None
    more, (power, _) = _unweighted(total.inputs[0], places.own_labels(total.inputs[0]))
    least = 1 - ROUNDING * float(jnp.finfo(node.aval.dtype).eps)  # `1 / p` has been rounded
    if (p := power.exponent or 0) < 1 or p * node.exponent < least or not power.is_real:
        return None
    return Scaled(weights + more, power.inputs[0]), p


class Inequality(NamedTuple):
    larger: Node
    smaller: Node
    is_strict: bool


def inequalities(test: Node, answer: bool) -> list[Inequality] | None:
    """Those that all hold exactly where every entry of `test` gives this answer."""
    if not test.varies:
        return []
    if test.op in COMPARISONS and test.inputs[0].is_real:
        a, b = test.inputs if (test.op in ("gt", "ge")) == answer else test.inputs[::-1]
        a = a.inputs[0] if a.op == "sign" and b.number == 0 else a
        return [Inequality(a, b, (test.op in ("gt", "lt")) == answer)]
    joins = ("and", "reduce_and") if answer else ("or", "reduce_or")
    if test.op not in (*MOVES, *joins, "not") or test.inputs[0].aval.dtype != bool:
        return None
    found = [inequalities(operand, answer != (test.op == "not")) for operand in test.inputs]
    return None if None in found else [one for part in found for one in part or ()]
