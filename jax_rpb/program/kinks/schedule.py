"""Evaluate some nodes of a graph, with its loops and branches.

Each node may be given more arrays, and may emit some. Those of a node in a loop have that loop's
axis in front. Only what the carries need runs in a `scan`; the rest of a body is one `vmap`.
"""

import collections
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.graph import ancestors, in_order, typed_like
from jax_rpb.program.kinks.nodes import ENTRIES, EXITS, TOP, Node, Scope
from jax_rpb.solution import PyTree

ByNode = dict[Node, PyTree]
# From a node, the values so far and what it is given, to its value and what it emits, or None.
Apply = Callable[[Node, Mapping[Node, Any], PyTree], tuple[Any, PyTree]]
_Unit = Node | Scope  # a scope is one step of its parent, and gives the values of its exits


def plainly(node: Node, values: Mapping[Node, Any], _: PyTree = None) -> tuple[Any, None]:
    return node.apply(*(values[operand] for operand in node.inputs)), None


def _unit(node: Node) -> _Unit:
    return node.params["scope"] if node.op in EXITS else node


def _units_around(node: Node) -> list[tuple[_Unit, Scope]]:
    """Its own and then those that hold it, each with the scope that it is a step of."""
    scopes = (*node.scope.path[::-1], TOP)
    return list(zip((_unit(node), *scopes), scopes, strict=False))


class Schedule:
    """`needs` gives the nodes whose values `apply` reads.

    A `lifted` carry emits the values that the recurrence gives it. If it is given values, it takes
    those instead, so that no pass waits for another.
    """

    def __init__(
        self,
        wanted: Iterable[Node],
        needs: Callable[[Node], Iterable[Node]] = lambda n: n.inputs,
        lifted: Iterable[Node] = (),
    ) -> None:
        def sources(node: Node) -> list[Node]:
            return [*needs(node), *filter(None, [node.next]), *node.conditions]

        self._reads = collections.defaultdict[_Unit, list[Node]](list)  # in the unit's own scope
        self._crossings = collections.defaultdict[tuple[Scope, str], list[Node]](list)
        self._serial, self._lifted = set[_Unit](), set(lifted)
        units = collections.defaultdict[Scope, list[_Unit]](list)
        for node in sorted(ancestors(wanted, sources)):
            around, crossed = _units_around(node), None
            if node.op in ENTRIES or node.op in EXITS:
                self._crossings[crossed := node.params["scope"], node.op].append(node)
            if node.scope is not TOP and not operations.can_be_batched(node):
                self._serial.update(unit for unit, _ in around)
            for unit, scope in around:
                units[scope].append(unit)
                if scope is not crossed:
                    self._reads[unit] += [a for a in sources(node) if a.scope is scope]
        self._steps = {scope: self._with_earlier(own) for scope, own in units.items()}

    def _with_earlier(self, units: Iterable[_Unit]) -> list[_Unit]:
        return in_order(units, lambda unit: map(_unit, self._reads[unit]))

    def run(self, values: ByNode, apply: Apply = plainly, given: ByNode | None = None) -> ByNode:
        """Adds those outside any scope to `values`, the inputs. Gives what is emitted."""
        return self._run(self._steps.get(TOP, []), values, apply, given or {})

    def _run(self, steps: list[_Unit], values: ByNode, apply: Apply, given: ByNode) -> ByNode:
        emitted: ByNode = {}
        for step in steps:
            if isinstance(step, Scope):
                own = {node: arrays for node, arrays in given.items() if step in node.scope.path}
                exits, more = (self._loop if step.length else self._branch)(
                    step, values, apply, own
                )
                values |= exits
                emitted |= more
            elif step not in values:
                values[step], arrays = apply(step, values, given.get(step))
                emitted |= {} if arrays is None else {step: arrays}
        return emitted

    def _passed(self, scope: Scope, op: str, values: ByNode) -> ByNode:
        return {node: values[node.inputs[0]] for node in self._crossings[scope, op]}

    def _branch(
        self, scope: Scope, values: ByNode, apply: Apply, given: ByNode
    ) -> tuple[ByNode, ByNode]:
        def taken() -> tuple[ByNode, ByNode]:
            inside = values | self._passed(scope, "operand", values)
            emitted = self._run(self._steps.get(scope, []), inside, apply, given)
            return self._passed(scope, "taken", inside), emitted

        assert scope.condition is not None
        program, shapes = jax.make_jaxpr(taken, return_shape=True)()
        leaves = jax.lax.cond(
            values[scope.condition],
            lambda: jax.core.eval_jaxpr(program.jaxpr, program.consts),
            lambda: [typed_like(a, jnp.zeros(a.shape, a.dtype)) for a in program.out_avals],
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    def _loop(
        self, scope: Scope, values: ByNode, apply: Apply, given: ByNode
    ) -> tuple[ByNode, ByNode]:
        steps, carries = self._steps.get(scope, []), self._crossings[scope, "carry"]
        lifted = [carry for carry in carries if carry in self._lifted]
        free = {carry: carry.sources[-1] for carry in lifted if carry in given}
        nexts = {carry: carry.sources[-1] for carry in carries if carry not in free}
        own = [_unit(node) for node in (*nexts, *nexts.values()) if node.scope is scope]
        serial = set(self._with_earlier([*own, *self._serial.intersection(steps)]))
        parallel = [step for step in steps if step not in serial]
        read = [node for step in parallel for node in self._reads[step]]
        read += [node.inputs[0] for node in self._crossings[scope, "stacked"]]
        read += [*free.values(), *lifted]
        kept = [node for node in read if _unit(node) in serial and node.op != "element"]
        elements = self._passed(scope, "element", values) | {node: given[node] for node in free}
        rows = jax.tree.map(jnp.asarray, (elements, given))

        def one_pass(carried: ByNode, row: Any) -> tuple[ByNode, tuple[ByNode, ByNode]]:
            inside = values | carried | row[0]
            emitted = self._run([s for s in steps if s in serial], inside, apply, row[1])
            after = {carry: inside[node] for carry, node in nexts.items()}
            return after, ({node: inside[node] for node in kept}, emitted)

        def all_passes(known: ByNode, row: Any) -> tuple[ByNode, ByNode]:
            inside = values | known | row[0]
            emitted = self._run(parallel, inside, apply, row[1])
            emitted |= {carry: inside[free.get(carry, carry)] for carry in lifted}
            return self._passed(scope, "stacked", inside), emitted

        firsts, known, emitted = self._passed(scope, "carry", values), ByNode(), ByNode()
        last = {carry: firsts[carry] for carry in nexts}
        if serial:
            options = scope.length, scope.reverse, scope.unroll
            last, (known, emitted) = jax.lax.scan(one_pass, last, rows, *options)
        stacked, more = jax.vmap(all_passes, axis_size=scope.length)(known, rows)
        for carry in free:
            way = slice(None, None, -1 if scope.reverse else 1)
            states = jnp.concatenate([jnp.asarray(firsts[carry])[None], more[carry][way]])
            more[carry], last[carry] = states[:-1][way], states[-1]
        return self._passed(scope, "final", last) | stacked, emitted | more
