"""Make the graph of a program, by opening its calls, custom rules, loops and branches."""

import functools
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jax_rpb.program import extrema, gradients, internals, jaxprs, primals
from jax_rpb.program.kinks import library, operations
from jax_rpb.program.kinks.graph import Graph, ancestors, key_of, summands
from jax_rpb.program.kinks.nodes import COMPARISONS, MOVES, TOP, Node, Scope
from jax_rpb.program.oracle import Oracle

# A custom rule is opened if it holds one of the first, and nothing outside the two. Any other is
# there for a reason that its body does not show, as `logaddexp`'s is. A rule on the identity is
# opened too: it can only hide slopes, as one that zeroes them at 0 does at a root.
_KINKED = COMPARISONS | {"abs", "max", "min", "reduce_max", "reduce_min", "clamp", "sqrt", "sign"}
_ALGEBRAIC = MOVES.union(
    ("add", "sub", "mul", "div", "neg", "square", "integer_pow", "pow", "reduce_sum"),
    ("dot_general", "concatenate", "select_n", "eq", "ne", "not", "real", "imag", "conj"),
    jaxprs.CALLS,
    jaxprs.CUSTOM_RULES,
)
MOST_TANGENTS = 2048  # that go into a `while_loop` at once


def _names(program: Any) -> set[str]:
    return {equation.primitive.name for equation in jaxprs.equations(program)}


def _makes_a_ref(equation: Any) -> bool:
    return not all(isinstance(v.aval, jax.core.ShapedArray) for v in equation.outvars)


def _operation(equation: Any, has_own_value: bool = False) -> Callable[..., Any]:
    bind = functools.partial(internals.bind, equation)
    rule = extrema.safe_rule(equation) or bind

    def apply(*operands: Any) -> Any:
        with internals.context_of(equation):
            return rule(*operands)

    return primals.with_own_value(apply) if has_own_value else apply


def _saves_memory(params: Any) -> bool:
    """A smooth loop with a checkpoint is left whole, since the graph would lose the checkpoint."""
    has_checkpoint = not _names(params["jaxpr"]).isdisjoint(("checkpoint", "remat2"))
    return has_checkpoint and not operations.holds_kinks(params)


class _Inliner:
    def __init__(self, oracle: Oracle, closed: Collection[int], for_values: bool) -> None:
        self.graph = Graph([variable.aval for variable in oracle.program.invars])
        self._oracle, self._closed, self._for_values = oracle, closed, for_values
        self._scope, self._visited = TOP, list[Node]()

    def inline(self, program: Any, operands: Sequence[Node]) -> list[Node]:
        graph, inner, calls = self.graph, jaxprs.opened(program), self.graph.origin
        nodes = dict(zip(inner.invars, operands, strict=True))
        for variable, value in zip(inner.constvars, getattr(program, "consts", ()), strict=True):
            nodes[variable] = graph.constant(value, variable.aval)

        def node_of(atom: Any) -> Node:
            return graph.constant(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom]

        for equation in inner.eqns:
            graph.origin = (*calls, equation)
            results = self._results(equation, tuple(map(node_of, equation.invars)))
            nodes.update(zip(equation.outvars, results, strict=True))
            self._visited += results
        graph.origin = calls
        return list(map(node_of, inner.outvars))

    def _inside(self, scope: Scope, program: Any, operands: Sequence[Node]) -> list[Node]:
        outer, self._scope = self._scope, scope
        results = self.inline(program, operands)
        self._scope = outer
        return results

    def _results(self, equation: Any, operands: tuple[Node, ...]) -> list[Node]:
        graph, name = self.graph, equation.primitive.name
        avals = [variable.aval for variable in equation.outvars]
        if _makes_a_ref(equation):
            raise NotImplementedError("it uses a mutable array, which hides what flows through it")
        if equation.primitive is primals.with_value_p:
            # The graph shows one call. If that stays closed, it must still give its own value.
            rule = operands[1].inputs[0] if operands[1].op == "part" else operands[1]
            if rule.op in jaxprs.CUSTOM_RULES and equation.invars[1] in rule.equation.outvars:
                rule.apply = self._applied(rule.equation, rule.inputs, has_own_value=True)
            return [operands[1]]
        if (axes := library.hypot_axes(equation)) is not None:
            call = _operation(equation)
            node = Node("hypot", operands, avals[0], lambda *a: call(*a)[0], {"placed": axes})
            return [graph.add(node, key_of(node))]
        found = None if id(equation) in self._closed else self._opened(equation, operands)
        if found is not None:
            return found
        if name == "select_n" and operands[0].number is not None:
            return [operands[1 + int(operands[0].number)]]
        if name == "clamp" and operands[1].is_real:
            low, middle, high = operands
            raised = graph.entrywise("max", avals[0], middle, low)
            return [graph.entrywise("min", avals[0], raised, high)]
        several, apply = equation.primitive.multiple_results, self._applied(equation, operands)
        node = Node(name, operands, None if several else avals[0], apply, equation.params, equation)
        if equation.effects:  # it must happen in every pass
            node.scope = self._scope
        node = graph.add(node, key_of(node))
        return [graph.part(node, *pair) for pair in enumerate(avals)] if several else [node]

    def _applied(
        self, equation: Any, operands: tuple[Node, ...], has_own_value: bool = False
    ) -> Callable[..., Any]:
        apply = _operation(equation, has_own_value)
        inner = map(_names, operations.programs(equation.params))
        loops = equation.primitive.name == "while" or any("while" in names for names in inner)
        if self._for_values or not (loops and self._oracle.needs_forward_mode):
            return apply
        if sum(operand.aval.size for operand in operands if operand.slopes) > MOST_TANGENTS:
            raise NotImplementedError(
                f"over {MOST_TANGENTS} numbers go into a while_loop, each at the cost of a tangent"
            )
        return gradients.reversible(apply)

    def _opened(self, equation: Any, operands: tuple[Node, ...]) -> list[Node] | None:
        """Its results, if what is inside it can go into the graph."""
        name, params, body = equation.primitive.name, equation.params, jaxprs.body(equation)
        varies = any(operand.varies for operand in operands)
        if name in jaxprs.CALLS or (name in jaxprs.CUSTOM_RULES and library.is_logsumexp(body)):
            return self.inline(body, operands)
        if name in jaxprs.CUSTOM_RULES:
            names = _names(body)
            is_plain = (names & _KINKED or not names) and names <= _KINKED | _ALGEBRAIC
            if is_plain or (self._for_values and not operations.is_smooth_rule(params)):
                return self._on_trial(equation, lambda: self.inline(body, operands))
        inner = (e for program in operations.programs(params) for e in jaxprs.equations(program))
        if not varies or any(map(_makes_a_ref, inner)):
            return None
        if name == "scan" and params["length"]:
            stays_whole = not self._for_values and _saves_memory(params)
            return None if stays_whole else self._scanned(params, operands)
        if name == "cond":
            index, branches, given = operands[0], params["branches"], operands[1:]
            if index.number is not None:
                return self.inline(branches[int(index.number)], given)
            if not index.varies:
                taken = [self._taken(*pair, index, given) for pair in enumerate(branches)]
                return self._selected(index, taken)
            if self._for_values or all(_names(b) <= _KINKED | _ALGEBRAIC for b in branches):
                sides = (self.inline(branch, given) for branch in branches)
                return self._on_trial(equation, lambda: self._selected(index, list(sides)))
        return None

    def _on_trial(self, equation: Any, inlined: Callable[[], list[Node]]) -> list[Node]:
        """`Rewriting` may find that it needs this equation closed after all."""
        start, results = len(self._visited), inlined()
        tests = (result.inputs[0] for result in results if equation.primitive.name == "cond")
        for node in (*self._visited[start:], *tests):
            self.graph.opened[node].add(id(equation))
        return results

    def _taken(self, number: int, branch: Any, index: Node, given: Sequence[Node]) -> list[Node]:
        graph, aval = self.graph, index.aval.update(dtype=np.dtype(bool))
        condition = graph.add(Node("is", (index,), aval, lambda i: i == number), number)
        scope = Scope(self._scope, condition=condition)
        given = [graph.crossing("operand", a, scope) if a.number is None else a for a in given]
        results = self._inside(scope, branch, given)
        return [graph.crossing("taken", a, scope) if a.scope is scope else a for a in results]

    def _selected(self, index: Node, sides: list[list[Node]]) -> list[Node]:
        if index.op == "convert_element_type" and index.inputs[0].aval.dtype == bool:
            index = index.inputs[0]
        return [
            self.graph.add(Node("select_n", (index, *cases), cases[0].aval, jax.lax.select_n), ())
            for cases in zip(*sides, strict=True)
        ]

    def _scanned(self, params: Any, operands: tuple[Node, ...]) -> list[Node]:
        graph, (fixed, carried) = self.graph, internals.scan_counts(params)
        firsts, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        scope = Scope(self._scope, params["length"], None, params["reverse"], params["unroll"])
        count, assumed = len(graph.nodes), [(first.dependence, first.sign) for first in firsts]
        while True:  # until what is assumed of the carries holds of their next values too
            carries = [graph.crossing("carry", first, scope) for first in firsts]
            for carry, (dependence, sign) in zip(carries, assumed, strict=True):
                carry.dependence, carry.sign = dependence, sign
            elements = [graph.crossing("element", row, scope) for row in rows]
            results = self._inside(scope, params["jaxpr"], [*operands[:fixed], *carries, *elements])
            for carry, result in zip(carries, results, strict=False):
                carry.next = result
            pairs = zip(carries, results, strict=False)
            found = [(max(a.dependence, b.dependence), min(a.sign, b.sign)) for a, b in pairs]
            if found == assumed:
                stacked = (graph.crossing("stacked", result, scope) for result in results[carried:])
                return [*map(self._final, carries), *stacked]
            assumed = found
            graph.take_back(count)

    def _final(self, carry: Node) -> Node:
        """A running total becomes a sum outside the loop, so that its terms wait for no carry."""
        graph, scope = self.graph, carry.scope
        assert carry.next is not None
        on_path = {carry}
        for node in graph.nodes[carry.index : carry.next.index + 1]:
            if node.op in ("add", "sub") and len(on_path.intersection(node.inputs)) == 1:
                on_path.add(node)
        terms = summands(carry.next, on_path.__contains__) if carry.next in on_path else []
        others = [term for term in terms if term != (1, carry)]
        is_total = carry.is_inexact and len(others) == len(terms) - 1
        is_total &= all(term.shape == carry.shape for _, term in others)
        if not is_total or carry in ancestors(term for _, term in others):
            return graph.crossing("final", carry, scope)
        total = carry.inputs[0]
        for sign, term in others:
            summed = graph.over_rows("reduce_sum", graph.crossing("stacked", term, scope))
            total = graph.entrywise("add" if sign > 0 else "sub", carry.aval, total, summed)
        return total


def graph_of(oracle: Oracle, closed: Collection[int] = (), for_values: bool = False) -> Graph:
    """`closed` holds the ids of the equations that must not be opened.

    A graph `for_values` is never differentiated, so every rule is opened that is not a known one.
    """
    inliner = _Inliner(oracle, closed, for_values)
    inliner.graph.outputs = inliner.inline(oracle.program, inliner.graph.inputs)
    return inliner.graph


def as_one_operation(oracle: Oracle) -> Graph:
    graph = Graph([variable.aval for variable in oracle.program.invars])
    run = functools.partial(jax.core.eval_jaxpr, oracle.program, [])
    whole = graph.add(Node("call", tuple(graph.inputs), None, run))
    graph.outputs = [graph.part(whole, k, v.aval) for k, v in enumerate(oracle.program.outvars)]
    return graph
