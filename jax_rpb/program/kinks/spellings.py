"""Which nodes are kinks, and which only look like them."""

import math
from collections.abc import Collection

from jax_rpb.program.kinks import norms, orders, places
from jax_rpb.program.kinks.forms import Choice, Kink, Support
from jax_rpb.program.kinks.graph import Graph
from jax_rpb.program.kinks.nodes import Node, Sign, uncast
from jax_rpb.program.kinks.sets import Interval


def choice(node: Node, a: Node, b: Node, sign: int) -> Kink | Node:
    """The larger or the smaller of two. That is always the same one, if a node is given back."""
    if not a.slopes:
        a, b = b, a
    never_binds = b.number == -sign * math.inf or (sign > 0 and b.number == 0 and a.sign)
    if never_binds and a.shape == node.shape:
        return a
    return Choice((a, b), node.shape, sign)


def _floored_norm(graph: Graph, node: Node) -> Kink | Node | None:
    """`sqrt(max(s, eps))`, which is the larger of a norm and a constant."""
    total, floor = sorted(node.inputs[0].inputs, key=lambda operand: not operand.varies)
    if floor.number is None or floor.number < 0 or total.shape != node.shape:
        return None
    root = graph.rebuilt(node, [total, *node.inputs[1:]])
    norm = norms.of_root(root)
    if norm is None or norm.provisos:
        return None
    return choice(node, root, graph.filled(node, math.sqrt(floor.number)), 1)


def spelled(graph: Graph, node: Node) -> Kink | Node | None:
    """The kink that `node` is, or a simpler node that it always equals."""
    if node.op == "abs" and node.inputs[0].is_real:
        if node.inputs[0].sign > Sign.UNKNOWN:
            return node.inputs[0]
        return Support(node.inputs, node.shape, Interval((), -1), is_norm=True)
    if node.op in ("abs", "hypot"):
        return norms.of_operands(node)
    if node.op in ("max", "min"):
        return choice(node, node.inputs[0], node.inputs[1], 1 if node.op == "max" else -1)
    if node.exponent == 0.5:
        return _floored_norm(graph, node) if node.inputs[0].op == "max" else norms.of_root(node)
    if node.op in ("reduce_sum", "slice", "part"):
        return orders.of_sorted(node)
    if node.op in ("reduce_max", "reduce_min") and node.inputs[0].aval.size:
        sign = 1 if node.op == "reduce_max" else -1
        axes = tuple(sorted(node.params["axes"]))
        return orders.of_sorted(node) or orders.of_entries(node.inputs[0], axes, sign)
    return None


def _scaled(node: Node, factor: Node | float) -> Node | None:
    """The other operand, if `node` is a product with `factor`."""
    if isinstance(factor, Node):
        factor = _source(factor) if factor.number is None else factor.number
    if node.op != "mul":
        return node if factor == 1 else None
    for a, b in (node.inputs, node.inputs[::-1]):
        if factor in (_source(a), a.number):
            return b
    return None


def _source(node: Node) -> Node:
    """For a scalar, the node before it was cast or broadcast."""
    found = places.source(node, places.own_labels(node))[0]
    return uncast(node) if found.shape else found


def huber(node: Node) -> tuple[Node, Node] | None:
    """The `a` and `delta` of `q**2 / 2 + delta * (a - q)`, where `q = min(a, delta)`."""
    for first, second in (node.inputs, node.inputs[::-1]) if node.op == "add" else ():
        square = _scaled(first, 0.5)
        if square is None or square.exponent != 2 or (q := square.inputs[0]).op != "min":
            continue
        a, delta = sorted(q.inputs, key=lambda operand: not operand.varies)
        excess = _scaled(second, delta)
        if excess and excess.op == "sub" and excess.inputs == (a, q) and not delta.varies:
            return a, delta
    return None


def softplus_tail(node: Node) -> Node | None:
    """The `abs(z)` of `log1p(exp(-abs(z)))`."""
    if node.op == "log" and (total := node.inputs[0]).op == "add":
        one, node = sorted(total.inputs, key=lambda operand: operand.number != 1)
        if one.number != 1:
            return None
    elif node.op == "log1p":
        node = node.inputs[0]
    else:
        return None
    for op in ("exp", "neg"):
        if node.op != op:
            return None
        node = node.inputs[0]
    return node if node.op == "abs" else None


def _ramp(node: Node) -> Node | None:
    """The `z` of the larger or the smaller of 0 and `z` or `-z`."""
    if node.op not in ("max", "min"):
        return None
    z, bound = sorted(node.inputs, key=lambda operand: operand.number == 0)
    return unsigned(z) if bound.number == 0 else None


def unsigned(node: Node) -> Node:
    return node.inputs[0] if node.op == "neg" else node


def smooth_idioms(nodes: Collection[Node]) -> dict[Node, Node]:
    """Smooth functions whose kinks cancel: Huber's, and the two terms of a stable softplus.

    Each node is given with the one below it that it is a function of.
    """
    found = {node: parts[0] for node in nodes if (parts := huber(node))}
    tails = {node: a for node in nodes if (a := softplus_tail(node))}
    ramps = {node: z for node in nodes if (z := _ramp(node))}
    paired = {unsigned(a.inputs[0]) for a in tails.values()} & set(ramps.values())
    found |= {node: a for node, a in tails.items() if unsigned(a.inputs[0]) in paired}
    return found | {node: node for node, z in ramps.items() if z in paired}
