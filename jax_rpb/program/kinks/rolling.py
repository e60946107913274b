"""Turn the like terms that a Python loop has written out into one loop, with one kink for all.

They are found where they meet: in a sum, a running maximum or minimum, or an array.
"""

import collections
import functools
import itertools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_rpb.program import devices, internals
from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.graph import Graph, ancestors, in_order, key_of, summands, users_of
from jax_rpb.program.kinks.nodes import ENTRIES, EXITS, Node, Scope

FEWEST_TERMS = 16  # below which they compile quickly as they are
COMPARED_DEPTH = 6  # operations, to which terms must agree to be tried together
MOST_PEELED = 3  # first terms, which differ from the rest where a recurrence starts
LONGEST_IDIOM = 3  # terms of a sum that stays whole, since it may spell one function, as Huber's
DEEPEST = 150  # operations in a body, which Python's stack can hold

_LEAVES = ENTRIES | EXITS | {"input", "constant"}
_FAMILIES = {"add": "sum", "sub": "sum", "max": "max", "min": "min", "concatenate": "concatenate"}
Terms = tuple[Node, ...]


def _type(node: Node) -> Hashable:
    return node.aval and (node.shape, node.aval.dtype)


def _are_alike(terms: Terms) -> bool:
    def operation(node: Node) -> Hashable:
        return node.op, key_of(node), _type(node), *map(_type, node.inputs)

    first = operation(terms[0])
    if terms[0].op in _LEAVES or key_of(terms[0]) is None or operations.calls_back(terms[0]):
        return False
    if any(operation(node) != first for node in terms[1:]):
        return False
    wholes = tuple(node.inputs[0] for node in terms)
    return terms[0].op != "part" or len(set(wholes)) == 1 or _are_alike(wholes)


def _is_short(total: Node) -> bool:
    opened = itertools.count(2)  # each sum that is opened gives one more term
    return len(summands(total, lambda _: next(opened) <= LONGEST_IDIOM)) <= LONGEST_IDIOM


@devices.each_alone
def _entries(array: Any, places: Any) -> Any:
    return jnp.ravel(array)[places]


@devices.each_alone
def _row(rows: Any, place: Any) -> Any:
    return jax.lax.dynamic_index_in_dim(rows, place, keepdims=False)


def _array(graph: Graph, array: np.ndarray) -> Node:
    return graph.constant(array, jax.core.ShapedArray(array.shape, array.dtype))


def _stacked(graph: Graph, terms: Terms) -> Node:
    first, aval = terms[0], internals.with_shape(terms[0].aval, (len(terms), *terms[0].shape))
    if all(node.op == "constant" and node.number is not None for node in terms):
        return graph.constant(
            np.array([np.full(n.shape, n.number) for n in terms], aval.dtype), aval
        )
    if not all(node.op == "slice" and node.inputs == first.inputs for node in terms):
        return graph.add(Node("stack", terms, aval, lambda *rows: jnp.stack(rows)), ())
    whole = first.inputs[0]
    places, found = np.arange(whole.aval.size, dtype=np.int32).reshape(whole.shape), []
    for node in terms:
        ends = node.params["start_indices"], node.params["limit_indices"]
        found.append(places[tuple(map(slice, *ends, node.params["strides"] or [1] * places.ndim))])
    return graph.add(Node("gather", (whole, _array(graph, np.stack(found))), aval, _entries))


def _replace(node: Node, new: Node) -> None:
    """For all that use it."""
    node.op, node.inputs, node.apply = "copy", (new,), lambda value: value
    node.params, node.equation = {}, None


class _Body:
    """Of the loop whose passes give these terms."""

    def __init__(self, graph: Graph, terms: Terms, parent: Scope) -> None:
        self.graph, self.scope = graph, Scope(parent, len(terms))
        self.left_out = 0  # arrays of x that stay written out
        self._made: dict[Terms, Node] = {}
        self._earlier: dict[Terms, Terms] = {}  # all but the last of some terms, and those terms
        self._states: dict[Node, Terms] = {}  # each carry's next values
        self._open = collections.Counter[Node]()
        self.rows = graph.crossing("stacked", self._node(terms, 0), self.scope)
        for carry, states in self._states.items():
            carry.next = self._made[states]

    def _node(self, terms: Terms, depth: int) -> Node:
        if terms not in self._made:
            self._made[terms] = terms[0] if len(set(terms)) == 1 else self._new(terms, depth)
        return self._made[terms]

    def _new(self, terms: Terms, depth: int) -> Node:
        graph, first = self.graph, terms[0]
        states = self._earlier.get(terms[1:])
        if states and first.aval and _type(states[0]) == _type(first):
            carry = graph.crossing("carry", first, self.scope)
            carry.dependence = max(node.dependence for node in terms)
            carry.sign = min(node.sign for node in terms)
            self._states[carry], self._earlier[terms[:-1]] = states, terms
            return carry
        is_recursive = depth > DEEPEST or any(map(self._open.get, terms))
        if first.aval and (is_recursive or not _are_alike(terms)):
            self.left_out += any(node.varies and node.op != "slice" for node in terms)
            return graph.crossing("element", _stacked(graph, terms), self.scope)
        self._earlier[terms[:-1]] = terms
        self._open.update(terms)
        columns = zip(*(node.inputs for node in terms), strict=True)
        made = graph.rebuilt(first, [self._node(column, depth + 1) for column in columns])
        self._open.subtract(terms)
        self._earlier.pop(terms[:-1], None)
        graph.opened[made].update(*(graph.opened.get(node, ()) for node in terms))
        return made

    def share_states(self) -> None:
        """So that what else reads a recurrence does not keep it written out."""
        graph, used = self.graph, ancestors([self.rows])
        for carry, states in self._states.items():
            if used.isdisjoint(states[-1:]):
                rows = graph.crossing("stacked", carry.sources[-1], self.scope)
                for place, node in enumerate(states):
                    if node not in used and node.scope is self.scope.parent:
                        index = _array(graph, np.array(place, np.int32))
                        _replace(node, graph.add(Node("gather", (rows, index), node.aval, _row)))


class _Roller:
    def __init__(self, graph: Graph) -> None:
        self.graph, self._users = graph, users_of([*graph.outputs, *graph.effects])
        self._outline = functools.cache(self._outline_of)

    def _outline_of(self, node: Node, depth: int) -> int:
        if not (node.varies and depth) or node.op in ("slice", "copy"):
            return hash(_type(node))
        return hash((node.op, _type(node), *(self._outline(a, depth - 1) for a in node.inputs)))

    def _is_inner(self, node: Node) -> bool:
        """Whether it only serves a larger sum, extreme or array."""
        user, *others = self._users[node]
        is_joined = _FAMILIES.get(node.op, node) == _FAMILIES.get(user.op)
        is_joined &= node.params.get("dimension") == user.params.get("dimension")
        return is_joined and not others and user is not node

    def _terms(self, top: Node) -> list[tuple[int, Node]]:
        if _FAMILIES.get(top.op) == "sum":
            return summands(top, lambda node: self._is_inner(node) and not _is_short(node))
        found, waiting = [], list(top.inputs[::-1])
        while waiting:
            if self._is_inner(node := waiting.pop()):
                waiting += node.inputs[::-1]
            else:
                found.append((1, node))
        return found

    def _rolled(self, top: Node, terms: list[tuple[int, Node]]) -> dict[Node, list[int]]:
        """Arrays, each with the places of the terms that are its rows."""
        groups, found = collections.defaultdict[Hashable, list[int]](list), {}
        for place, (sign, node) in enumerate(terms):
            if node.slopes:
                groups[sign, self._outline(node, COMPARED_DEPTH)].append(place)
        for places in (group for group in groups.values() if len(group) >= FEWEST_TERMS):
            nodes, bodies = tuple(terms[place][1] for place in places), list[_Body]()
            while len(bodies) <= MOST_PEELED and (not bodies or bodies[-1].left_out):
                bodies.append(_Body(self.graph, nodes[len(bodies) :], top.scope))
            best = min(bodies, key=lambda body: body.left_out)
            if best.rows.inputs[0].op != "element":
                best.share_states()
                found[best.rows] = places[bodies.index(best) :]
        return found

    def _reduced(self, top: Node, terms: list[tuple[int, Node]], rolled: Any, rest: Any) -> Node:
        graph, family = self.graph, _FAMILIES[top.op]
        parts = [
            (terms[at[0]][0], graph.over_rows(f"reduce_{family}", r)) for r, at in rolled.items()
        ]
        (sign, total), *parts = parts + [terms[place] for place in rest]
        total = total if sign > 0 else graph.entrywise("neg", total.aval, total)
        for sign, part in parts:
            op = top.op if family != "sum" else "add" if sign > 0 else "sub"
            total = graph.entrywise(op, top.aval, total, part)
        return total

    def _joined(self, top: Node, terms: list[tuple[int, Node]], rolled: Any, rest: Any) -> Node:
        order = np.argsort(np.concatenate([*rolled.values(), rest])).astype(np.int32)
        axis, count = top.params.get("dimension", top.params.get("axis")), len(rolled)

        def joined(*parts: Any) -> Any:
            rows = jnp.concatenate([*parts[:count], *(part[None] for part in parts[count:])])
            return jnp.moveaxis(rows[order], 0, axis).reshape(top.shape)

        inputs = (*rolled, *(terms[place][1] for place in rest))
        return self.graph.add(Node("gather", inputs, top.aval, joined, {"order": joined}))

    def rolls(self, top: Node) -> bool:
        if (top.op not in _FAMILIES and top.op != "stack") or not top.slopes or self._is_inner(top):
            return False
        if any(user.exponent == 0.5 for user in self._users[top]):  # it may be read as a norm
            return False
        terms, is_array = self._terms(top), top.op in ("concatenate", "stack")
        shapes = {node.shape for _, node in terms}
        fits = len(shapes) == 1 if is_array else shapes <= {top.shape, ()}
        if not (fits and len(terms) >= FEWEST_TERMS and (rolled := self._rolled(top, terms))):
            return False
        rest = sorted(set(range(len(terms))).difference(*rolled.values()))
        build: Callable[..., Node] = self._joined if is_array else self._reduced
        _replace(top, build(top, terms, rolled, rest))
        return True


def _earlier(node: Node) -> list[Node]:
    return [*node.inputs, *node.conditions]


def roll(graph: Graph) -> None:
    """The outermost first, so that nested Python loops become nested scopes."""
    if sum(node.varies and operations.is_nonsmooth(node) for node in graph.nodes) < FEWEST_TERMS:
        return
    while True:
        wanted = [*graph.inputs, *graph.outputs, *graph.effects]
        live = ancestors(wanted, lambda node: [*node.sources, *_earlier(node)])
        graph.keep_only(in_order(sorted(live), _earlier))
        if not any(map(_Roller(graph).rolls, graph.nodes[::-1])):
            return
