"""The traits of every node that a problem is computed from."""

from jax_rpb.program.convexity import signs, traits
from jax_rpb.program.convexity.rules import Rules
from jax_rpb.program.convexity.signs import ANY, NEVER, ZERO, About
from jax_rpb.program.convexity.traits import Quadratic, Rule, Traits
from jax_rpb.program.kinks.graph import Graph, ancestors, in_order
from jax_rpb.program.kinks.nodes import MOVES, Node

_SELECTS = MOVES | {"element", "operand", "gather", "dynamic_slice", "split", "unstack", "part"}
_NOTHING_YET = Traits(ZERO, ZERO, NEVER)


class Analysis:
    def __init__(self, graph: Graph, roots: list[Node], has_bounds: bool) -> None:
        self.graph, self._has_bounds = graph, has_bounds
        self.traits: dict[Node, Traits] = {}
        self.rules = {graph.inputs[-1]: Rule((), lambda: Traits(ANY, ZERO))}
        self._selections = {graph.inputs[-1]}
        rules = Rules(graph)

        def operands(node: Node) -> tuple[Node, ...]:
            if node.varies and node not in self.rules:
                self.rules[node] = rules.of(node)
            return self.rules[node].operands if node.varies else ()

        steps = sorted(node for node in ancestors(roots, operands) if node.varies)
        # A rule may read nodes that were added later than its own. A carry waits for no next value.
        earlier = in_order(steps, lambda n: n.inputs if n.op == "carry" else operands(n))
        order = [node for node in earlier if node.varies]
        carries, before = [node for node in steps if node.op == "carry"], None
        while before != (before := [self.traits.get(carry.sources[-1]) for carry in carries]):
            for node in order:
                self.traits[node] = self._found(node)

    def _found(self, node: Node) -> Traits:
        rule = self.rules[node]
        operands = [self.of(a) if rule.is_linear else self.settled(a) for a in rule.operands]
        found = rule.combine(*operands)
        found = found._replace(is_partial=found.is_partial or any(a.is_partial for a in operands))
        if node.op == "carry":  # so that the passes end
            return traits.summed(found, self.of(node))
        selects = node.op in _SELECTS and node.inputs[0] in self._selections and node.slopes
        if node in self._selections or (selects and not any(a.varies for a in node.inputs[1:])):
            self._selections.add(node)
            if self._has_bounds and node.is_real:
                return found._replace(value=signs.from_facts(About.BOUNDS, node))
        return found

    def of(self, node: Node) -> Traits:
        return self.traits.get(node, _NOTHING_YET) if node.varies else traits.of_data(node)

    def settled(self, node: Node) -> Traits:
        """With the curvature of its products."""
        found = self.of(node)
        own = ZERO
        if found.quadratic == Quadratic.PRODUCTS:
            own = signs.from_facts(About.HESSIAN, node) if node.is_real else ANY
        return found._replace(curvature=found.curvature + own, quadratic=Quadratic.NONE)
