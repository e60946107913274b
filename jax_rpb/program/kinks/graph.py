"""A traced loss as one flat graph, in which what is written twice is one node.

The bodies of its loops and branches are in that graph too, each node with its `Scope`.
"""

import collections
import dataclasses
import operator
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jax_rpb.program import devices, extrema, internals
from jax_rpb.program.kinks.nodes import Dependence, Node, Scope

T = TypeVar("T")

_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "add": jax.lax.add,
    "sub": jax.lax.sub,
    "neg": jax.lax.neg,
    "max": extrema.larger,
    "min": extrema.smaller,
}
_OVER_ROWS: dict[str, Callable[..., Any]] = {
    "reduce_sum": lambda rows: jnp.sum(rows, 0),
    "reduce_max": extrema.largest,
    "reduce_min": extrema.smallest,
}


def unbound(*_: Any) -> Any:
    raise LookupError("This node gets its value from outside the graph.")


def typed_like(aval: Any, array: jax.Array) -> jax.Array:
    """`array` with the dtype of `aval`, and varying along the same mesh axes."""
    array = jax.lax.convert_element_type(array, aval.dtype)
    return devices.retyped(array, internals.varying_axes(aval)) if devices.in_use() else array


def key_of(node: Node) -> Hashable:
    """None for an operation that must not be merged with another."""
    key = tuple(node.params.items())
    try:
        hash(key)
    except TypeError:
        return None
    return None if node.has_effects else key


class Graph:
    """The last of its inputs is x."""

    def __init__(self, types: list[Any]) -> None:
        self.nodes: list[Node] = []
        self.outputs: list[Node] = []
        self.origin: tuple[Any, ...] = ()  # of the nodes that are being added
        # For each node, the ids of the custom rules and conds that were opened to show it.
        self.opened = collections.defaultdict[Node, set[int]](set)
        self._known: dict[Hashable, Node] = {}
        self.inputs = [self.add(Node("input", (), aval, unbound)) for aval in types]
        self.inputs[-1].dependence = Dependence.SLOPES

    @property
    def effects(self) -> list[Node]:
        return [node for node in self.nodes if node.has_effects]

    def add(self, node: Node, key: Hashable = None) -> Node:
        """`node`, or an earlier one that has the same operation, inputs and `key`."""
        if key is not None:
            earlier = self._known.setdefault((node.op, node.inputs, key), node)
            if earlier is not node:
                return earlier
        node.index, node.origin = len(self.nodes), node.origin or self.origin
        self.nodes.append(node)
        return node

    def keep_only(self, nodes: list[Node]) -> None:
        """They are given in order."""
        self.nodes, kept = nodes, set(nodes)
        self._known = {key: node for key, node in self._known.items() if node in kept}
        for index, node in enumerate(nodes):
            node.index, node.height = index, 1 + max((a.height for a in node.inputs), default=0)

    def take_back(self, count: int) -> None:
        """All but the first so many nodes."""
        del self.nodes[count:]
        while self._known and next(reversed(self._known.values())).index >= count:
            self._known.popitem()

    def rebuilt(self, node: Node, inputs: Iterable[Node]) -> Node:
        """The same operation on other inputs."""
        inputs = tuple(inputs)
        if inputs == node.inputs:
            return node
        return self.add(dataclasses.replace(node, inputs=inputs), key_of(node))

    def constant(self, value: Any, aval: Any) -> Node:
        number, key = None, (aval, id(value))  # type: tuple[float | None, Hashable]
        if not isinstance(value, jax.Array) and not aval.shape and aval.dtype.kind in "biufV":
            number, key = float(np.asarray(value)), (aval, np.asarray(value).tobytes())
        return self.add(Node("constant", (), aval, lambda: value, number=number), key)

    def filled(self, like: Node, number: float) -> Node:
        aval = like.aval

        def apply() -> jax.Array:
            return typed_like(aval, jnp.full(aval.shape, number))

        return self.add(Node("constant", (), aval, apply, number=number), (aval, number))

    def part(self, whole: Node, place: int, aval: Any) -> Node:
        """One result of an operation that has several."""
        node = Node("part", (whole,), aval, operator.itemgetter(place), {"place": place})
        return self.add(node, key_of(node))

    def entrywise(self, op: str, aval: Any, *operands: Node) -> Node:
        return self.add(Node(op, operands, aval, _ENTRYWISE[op]), ())

    def over_rows(self, op: str, rows: Node) -> Node:
        aval = internals.with_shape(rows.aval, rows.shape[1:])
        return self.add(Node(op, (rows,), aval, _OVER_ROWS[op], {"axes": (0,)}), ())

    def crossing(self, op: str, operand: Node, scope: Scope) -> Node:
        """One of the `ENTRIES` or `EXITS`."""
        shapes = {"element": operand.shape[1:], "stacked": (*scope.lengths[-1:], *operand.shape)}
        aval = internals.with_shape(operand.aval, shapes[op]) if op in shapes else operand.aval
        node = Node(op, (operand,), aval, unbound, {"scope": scope})
        return self.add(node, None if op == "carry" else key_of(node))


def _sources(node: Node) -> Iterable[Node]:
    return node.sources


def in_order(starts: Iterable[T], before: Callable[[T], Iterable[T]]) -> list[T]:
    """These and all that is `before` them, each after what is before it, unless that is a cycle."""
    found: list[T] = []
    seen, stack = set[T](), list[tuple[Any, Any]]([(None, iter(starts))])
    while stack:
        item, rest = stack[-1]
        if (earlier := next((other for other in rest if other not in seen), None)) is None:
            found.append(item)
            stack.pop()
        else:
            seen.add(earlier)
            stack.append((earlier, iter(before(earlier))))
    return found[:-1]


def ancestors(
    nodes: Iterable[Node], sources: Callable[[Node], Iterable[Node]] = _sources
) -> set[Node]:
    """These, and all that they are computed from."""
    found, waiting = set[Node](), list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += sources(node)
    return found


def users_of(nodes: Iterable[Node]) -> dict[Node, list[Node]]:
    """For each of these and their ancestors. Each of these counts as a user of itself."""
    users = collections.defaultdict[Node, list[Node]](list)
    for node in nodes:
        users[node].append(node)
    for node in ancestors(list(users)):
        for operand in node.sources:
            users[operand].append(node)
    return users


def summands(total: Node, is_open: Callable[[Node], bool]) -> list[tuple[int, Node]]:
    """With their signs, in order. A sum inside is taken whole unless it `is_open`."""
    found, waiting = [], [(1, total)]
    while waiting:
        sign, node = waiting.pop()
        if node.op in ("add", "sub") and (node is total or is_open(node)):
            waiting += [
                (sign if node.op == "add" else -sign, node.inputs[1]),
                (sign, node.inputs[0]),
            ]
        else:
            found.append((sign, node))
    return found
