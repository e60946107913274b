"""Kinks that are written with `where`, a mask or `sign`.

Such a node is `a` where some `g > 0`, and `b` elsewhere. It is the larger or the smaller of the two
if `a - b` is `g` times a factor that does not depend on x. Otherwise it may jump, and is not read.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks import norms, places, spellings
from jax_rpb.program.kinks.forms import Choice, Kink
from jax_rpb.program.kinks.graph import Graph
from jax_rpb.program.kinks.nodes import COMPARISONS, Dependence, Node, uncast
from jax_rpb.program.kinks.places import Labels
from jax_rpb.program.kinks.polynomials import Algebra, Polynomial, by_unknown, scaled

_ELEMENTWISE = ("add", "sub", "mul", "div", "neg", "abs", "select_n", "not", "convert_element_type")
CANCELS_WITHIN = 4  # operations after a jump, within which another may still cancel it


class _Test(NamedTuple):
    """Whether `g > 0`. Where `g` is 0 the answer is `tie`, which is None for `sign`."""

    g: Polynomial
    tie: bool | None


class _Site:
    """A node that may be a kink, and the first test of x that it makes."""

    def __init__(self, graph: Graph, node: Node, found: dict[Node, Kink | Node]) -> None:
        self.graph, self.node, self.found = graph, node, found
        self.algebra, self.labels = Algebra(node), places.own_labels(node)
        self._assumed: dict[tuple[Node, Labels, bool], Node] = {}

    def test_of(self, node: Node, labels: Labels) -> _Test | None:
        is_test = node.op in COMPARISONS or node.op in ("sign", "eq", "ne")
        if not (is_test and node.varies and node.inputs[0].is_real):
            return None
        sides = [self.algebra.of_operand(operand, labels) for operand in node.inputs]
        if node.op == "sign":
            return _Test(sides[0], None)
        op = node.op
        if op in ("eq", "ne"):  # of something nonnegative with zero, as in a guarded norm
            if not (node.inputs[0].sign and node.inputs[1].number == 0):
                return None
            op = "le" if op == "eq" else "gt"
        left, right = sides if op in ("gt", "ge") else sides[::-1]
        return _Test(self.algebra.sum(left, right, -1), op in ("ge", "le"))

    def _decided(self, node: Node, labels: Labels, test: _Test, holds: bool) -> Node | None:
        if (own := self.test_of(node, labels)) is None:
            return None
        if own.tie == test.tie and not self.algebra.sum(own.g, test.g, -1):
            answer = holds
        elif own.tie == (None if test.tie is None else not test.tie):
            if self.algebra.sum(own.g, test.g):
                return None
            answer = not holds
        else:
            return None
        return self.graph.filled(node, 1 if answer else -1 if node.op == "sign" else 0)

    def assuming(self, node: Node, labels: Labels, test: _Test, holds: bool) -> Node:
        """`node`, simplified for the entries at which the test gives this answer."""
        if not node.varies or node.height < self.algebra.floor or node.aval is None:
            return node
        key = node, labels, holds
        if key not in self._assumed:
            decided = self._decided(node, labels, test, holds)
            self._assumed[key] = decided or self._simplified(node, labels, test, holds)
        return self._assumed[key]

    def _simplified(self, node: Node, labels: Labels, test: _Test, holds: bool) -> Node:
        if (moved := places.before_move(node, labels)) is not None:
            inner = [moved]
        elif node.op == "abs" and node.inputs[0].is_real:
            return self._without_abs(node, labels, test, holds)
        elif node.op == "reduce_sum":
            first = -len(node.inputs[0].shape) * (1 + node.index)  # apart from all other labels
            inner = [places.before_sum(node.inputs[0], node.params["axes"], labels, first)]
        elif node.op in _ELEMENTWISE or node.exponent is not None:
            inner = [places.of_operand(operand, labels) for operand in node.inputs]
        else:
            return node
        pairs = list(zip(node.inputs, inner, strict=True))
        if node.op == "select_n":
            which = self.assuming(*pairs[0], test, holds).number
            if which is not None:
                return self.assuming(*pairs[1 + int(which)], test, holds)
        return self.graph.rebuilt(node, [self.assuming(*pair, test, holds) for pair in pairs])

    def _without_abs(self, node: Node, labels: Labels, test: _Test, holds: bool) -> Node:
        z = self.assuming(node.inputs[0], labels, test, holds)
        for sign in (1, -1):
            if not self.algebra.sum(self.algebra.of_operand(z, labels), test.g, -sign):
                negated = Node("neg", (z,), node.aval, jax.lax.neg)
                return z if (sign > 0) == holds else self.graph.add(negated, ())
        return self.graph.rebuilt(node, [z])

    def _expanded(self, node: Node) -> Polynomial:
        return self.algebra.of_operand(node, self.labels)

    def _line(self, a: Node, b: Node, g: Polynomial) -> tuple[float, float] | None:
        """Numbers `c` and `d` for which `a - b = c g + d`."""
        difference = self.algebra.sum(self._expanded(a), self._expanded(b), -1)
        pivot = next(monomial for monomial in g if monomial)
        slope = difference.get(pivot, 0) / g[pivot]
        rest = self.algebra.sum(difference, scaled(g, slope), -1)
        return None if any(rest.keys() - {()}) else (slope, rest.get((), 0))

    def _nested_sign(self, outer: Node, inner: Node, g: Polynomial) -> int | None:
        """The sign of `(outer - inner) / g`, if `inner` is a kink that keeps it fixed."""
        kink = self.found.get(uncast(inner))
        if not isinstance(kink, Choice) or callable(kink.sign):
            return None
        first, second = (self._line(outer, side, g) for side in kink.arguments)
        if first is None or second is None:
            return None
        # One side meets `outer` where g is 0. The other is not taken there, and never crosses back.
        for (slope, gap), (far_slope, far_gap) in ((first, second), (second, first)):
            if slope and not gap and kink.sign * far_gap >= 0 and slope * far_slope >= 0:
                return 1 if slope > 0 else -1
        return None

    def _with_traced_sign(self, a: Node, b: Node, test: Node, slopes: list[Polynomial]) -> Choice:
        factors = list({factor: None for slope in slopes for term in slope for factor in term})
        axes, dtype = range(len(self.labels)), self.node.aval.dtype

        def sign(*values: Array) -> Array:
            powers = {
                factor: places.arranged(value.astype(dtype), factor.labels, axes) ** factor.power
                for factor, value in zip(factors, values, strict=True)
            }
            above, below = (
                jnp.sign(sum(c * math.prod(powers[f] for f in term) for term, c in slope.items()))
                for slope in slopes
            )
            return above * below

        return Choice((a, b, test, *(factor.node for factor in factors)), self.node.shape, sign)

    def kink(self, tester: Node, labels: Labels) -> Kink | Node | None:
        test = self.test_of(tester, labels)
        if test is None or not any(by_unknown(test.g)):
            return None
        a, b = (self.assuming(self.node, self.labels, test, holds) for holds in (True, False))
        for root, other, square in ((a, b, test.g), (b, a, scaled(test.g, -1))):
            if root.op == "sqrt" and other.number == 0 and self._expanded(root.inputs[0]) == square:
                norm = norms.of_root(root)
                return norm if norm is not None and not norm.provisos else None
        difference = by_unknown(self.algebra.sum(self._expanded(a), self._expanded(b), -1))
        g, product = by_unknown(test.g), self.algebra.product
        pivot = next(unknown for unknown in g if unknown)
        above, below = difference.get(pivot, {}), g[pivot]
        if not all(math.isfinite(c) for terms in difference.values() for c in terms.values()):
            return None
        if not above or any(
            self.algebra.sum(
                product(difference.get(k, {}), below), product(g.get(k, {}), above), -1
            )
            for k in g.keys() | difference.keys()
        ):
            sign = self._nested_sign(a, b, test.g) or self._nested_sign(b, a, scaled(test.g, -1))
            return spellings.choice(self.node, a, b, sign) if sign else None
        if above.keys() == below.keys() == {()}:
            return spellings.choice(self.node, a, b, 1 if above[()] * below[()] > 0 else -1)
        is_aligned = labels == places.of_operand(tester, self.labels)
        return self._with_traced_sign(a, b, tester, [above, below]) if is_aligned else None


def written_with_branches(graph: Graph) -> dict[Node, Kink | Node]:
    """The nodes that are such kinks. Their sides are added to the graph, and searched in turn."""
    found: dict[Node, Kink | Node] = {}
    since_jump: dict[Node, int] = {}  # for nodes that are not known to be continuous

    def jumps(node: Node) -> bool:
        return (
            node.dependence == Dependence.JUMPS
            or since_jump.get(node, CANCELS_WITHIN) < CANCELS_WITHIN
        )

    for node in graph.nodes:
        if not (node.slopes and node.is_real and node.aval.size and node.op in _ELEMENTWISE):
            continue
        if not any(map(jumps, node.inputs)):
            continue
        tester, labels = node, places.own_labels(node)
        while tester.op in _ELEMENTWISE and any(map(jumps, tester.inputs)):
            operand = next(filter(jumps, tester.inputs))
            tester, labels = places.source(operand, places.of_operand(operand, labels))
        is_sum = node.op in ("add", "sub")
        is_new = all(map(jumps, node.inputs)) if is_sum else node.op in ("mul", "select_n")
        if is_new and (kink := _Site(graph, node, found).kink(tester, labels)) is not None:
            found[node] = kink
        else:
            since_jump[node] = min(since_jump.get(a, -1) + 1 for a in filter(jumps, node.inputs))
    return found
