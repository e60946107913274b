"""Elementwise arithmetic as a polynomial, so that two spellings of one thing compare equal."""

import jax.numpy as jnp

from jax_rpb.program.kinks import places
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.places import Factor, Labels

DEPTH = 24  # operations, below which a node is taken whole. A kink is spelled in a handful
MOST_TERMS = 256  # in a product, past which it is taken whole
ROUNDING = 4  # in units of eps: `3 * 0.1` and `0.3` are meant to be equal


Monomial = tuple[Factor, ...]
Polynomial = dict[Monomial, float]


def _order(factor: Factor) -> tuple[int, Labels, float]:
    return factor.node.index, factor.labels, factor.power


def varies(polynomial: Polynomial) -> bool:
    return any(factor.node.varies for monomial in polynomial for factor in monomial)


def scaled(polynomial: Polynomial, scale: float) -> Polynomial:
    return {monomial: scale * value for monomial, value in polynomial.items() if scale}


def by_unknown(polynomial: Polynomial) -> dict[Monomial, Polynomial]:
    """The coefficient, which does not depend on x, of each factor that does. `()` has the rest."""
    found: dict[Monomial, Polynomial] = {}
    for monomial, value in polynomial.items():
        unknown = tuple(factor for factor in monomial if factor.node.varies)
        known = tuple(factor for factor in monomial if not factor.node.varies)
        found.setdefault(unknown, {})[known] = value
    return found


class Algebra:
    """Expands the nodes just below `top`, to the rounding of its dtype."""

    def __init__(self, top: Node) -> None:
        self.floor = top.height - DEPTH
        self._tolerance = ROUNDING * float(jnp.finfo(top.aval.dtype).eps)
        self._known: dict[tuple[Node, Labels], Polynomial] = {}

    def sum(self, a: Polynomial, b: Polynomial, sign: float = 1) -> Polynomial:
        total = dict(a)
        for monomial, value in b.items():
            total[monomial] = total.get(monomial, 0) + sign * value
            if abs(total[monomial]) < self._tolerance * abs(value):
                del total[monomial]
        return total

    def product(self, a: Polynomial, b: Polynomial) -> Polynomial:
        total: Polynomial = {}
        for left, value in a.items():
            row = {tuple(sorted(left + right, key=_order)): v for right, v in b.items()}
            total = self.sum(total, row, value)
        return total

    def of_operand(self, operand: Node, labels: Labels) -> Polynomial:
        """An operand of an elementwise operation whose result has `labels`."""
        key = places.source(operand, places.of_operand(operand, labels))
        if key not in self._known:
            self._known[key] = self._expanded(*key)
        return self._known[key]

    def _expanded(self, node: Node, labels: Labels) -> Polynomial:
        whole: Polynomial = {(Factor(node, labels),): 1}
        if node.number is not None:
            return scaled({(): 1}, node.number)
        if node.height < self.floor or not node.is_real:
            return whole
        if node.op == "sqrt":
            return {(Factor(*places.source(node.inputs[0], labels), 0.5),): 1}
        if node.op not in ("neg", "add", "sub", "mul", "div"):
            return whole
        a, b = (self.of_operand(node.inputs[place], labels) for place in (0, -1))
        if node.op == "neg":
            return scaled(a, -1)
        if node.op in ("add", "sub"):
            return self.sum(a, b, 1 if node.op == "add" else -1)
        if node.op == "mul":
            is_simple = len(a) * len(b) <= MOST_TERMS and not (varies(a) and varies(b))
            return self.product(a, b) if is_simple else whole
        divisor = node.inputs[1]
        if divisor.number:
            return scaled(a, 1 / divisor.number)
        inverse = Factor(*places.source(divisor, places.of_operand(divisor, labels)), -1)
        return whole if divisor.varies else self.product(a, {(inverse,): 1})
