"""A traced loss as one flat graph, in which what is written twice is one node."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jax_rpb.program import devices, extrema, internals, jaxprs, primals
from jax_rpb.program.kinks import library
from jax_rpb.program.kinks.nodes import COMPARISONS, MOVES, Dependence, Node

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


def _operation(equation: Any) -> Callable[..., Any]:
    bind = functools.partial(internals.bind, equation)

    @functools.cache  # and only if it is ever applied, since it traces a custom rule
    def rule() -> Callable[..., Any]:
        if equation.primitive.name in jaxprs.CUSTOM_RULES:
            return primals.true_rule(equation, bind) or bind
        return extrema.safe_rule(equation) or bind

    def apply(*operands: Any) -> Any:
        with internals.context_of(equation):
            return rule()(*operands)

    return apply


def _given() -> Any:
    raise LookupError("An input of the loss has no value.")


def typed_like(aval: Any, array: jax.Array) -> jax.Array:
    """`array` with the dtype of `aval`, and varying along the same mesh axes."""
    array = jax.lax.convert_element_type(array, aval.dtype)
    return devices.retyped(array, internals.varying_axes(aval)) if devices.in_use() else array


def _body(equation: Any) -> Any:
    name, body = equation.primitive.name, jaxprs.body(equation)
    if name in jaxprs.CUSTOM_RULES:
        names = {inner.primitive.name for inner in jaxprs.equations(body)}
        return body if (names & _KINKED or not names) and names <= _KINKED | _ALGEBRAIC else None
    return body if name in jaxprs.CALLS else None


class Graph:
    """`closed` holds the ids of the equations of custom rules that must not be opened.

    A program that `is_whole` is one operation.
    """

    def __init__(self, program: Any, closed: Collection[int] = (), is_whole: bool = False) -> None:
        self.nodes: list[Node] = []
        self.opened_rules: list[tuple[int, set[Node]]] = []  # each with the nodes of its body
        self._closed = closed
        self._known: dict[Hashable, Node] = {}
        self._visited: list[Node] = []
        *parameters, x = (variable.aval for variable in program.invars)
        self.inputs = [self.add(Node("input", (), aval, _given)) for aval in parameters]
        self.inputs.append(self.add(Node("input", (), x, _given, dependence=Dependence.SLOPES)))
        self.outputs = (self._called if is_whole else self._inline)(program, self.inputs)

    def add(self, node: Node, key: Hashable = None) -> Node:
        """`node`, or an earlier one that has the same operation, inputs and `key`."""
        if key is not None:
            earlier = self._known.setdefault((node.op, node.inputs, key), node)
            if earlier is not node:
                return earlier
        node.index = len(self.nodes)
        self.nodes.append(node)
        return node

    def rebuilt(self, node: Node, inputs: Iterable[Node]) -> Node:
        """The same operation on other inputs."""
        inputs = tuple(inputs)
        if inputs == node.inputs:
            return node
        return self.add(dataclasses.replace(node, inputs=inputs), _key(node))

    def filled(self, like: Node, number: float) -> Node:
        aval = like.aval

        def apply() -> jax.Array:
            return typed_like(aval, jnp.full(aval.shape, number))

        return self.add(Node("constant", (), aval, apply, number=number), (aval, number))

    def part(self, whole: Node, place: int, aval: Any) -> Node:
        """One result of an operation that has several."""
        node = Node("part", (whole,), aval, operator.itemgetter(place), {"place": place})
        return self.add(node, _key(node))

    def _constant(self, value: Any, aval: Any) -> Node:
        number, key = None, (aval, id(value))  # type: tuple[float | None, Hashable]
        if not isinstance(value, jax.Array) and not aval.shape and aval.dtype.kind in "biufV":
            number, key = float(np.asarray(value)), (aval, np.asarray(value).tobytes())
        return self.add(Node("constant", (), aval, lambda: value, number=number), key)

    def _called(self, program: Any, operands: Sequence[Node]) -> list[Node]:
        run = functools.partial(jax.core.eval_jaxpr, program, [])
        whole = self.add(Node("call", tuple(operands), None, run))
        return [self.part(whole, place, atom.aval) for place, atom in enumerate(program.outvars)]

    def _inline(self, program: Any, operands: Sequence[Node]) -> list[Node]:
        inner = jaxprs.opened(program)
        nodes = dict(zip(inner.invars, operands, strict=True))
        for variable, value in zip(inner.constvars, getattr(program, "consts", ()), strict=True):
            nodes[variable] = self._constant(value, variable.aval)

        def node_of(atom: Any) -> Node:
            return self._constant(atom.val, atom.aval) if isinstance(atom, Literal) else nodes[atom]

        for equation in inner.eqns:
            results = self._results(equation, tuple(map(node_of, equation.invars)))
            nodes.update(zip(equation.outvars, results, strict=True))
            self._visited += results
        return list(map(node_of, inner.outvars))

    def _results(self, equation: Any, operands: tuple[Node, ...]) -> list[Node]:
        name, avals = equation.primitive.name, [variable.aval for variable in equation.outvars]
        if not all(isinstance(aval, jax.core.ShapedArray) for aval in avals):
            raise NotImplementedError("The graph does not show what flows through a mutable array.")
        if equation.primitive is primals.with_value_p:  # `_operation` puts it back
            return [operands[1]]
        if (axes := library.hypot_axes(equation)) is not None:
            call = _operation(equation)
            node = Node("hypot", operands, avals[0], lambda *a: call(*a)[0], {"placed": axes})
            return [self.add(node, _key(node))]
        if id(equation) not in self._closed and (body := _body(equation)) is not None:
            start = len(self._visited)
            results = self._inline(body, operands)
            if name in jaxprs.CUSTOM_RULES:
                self.opened_rules.append((id(equation), set(self._visited[start:])))
            return results
        if name == "select_n" and operands[0].number is not None:
            return [operands[1 + int(operands[0].number)]]
        if name == "clamp" and operands[1].is_real:
            low, middle, high = operands
            raised = self.add(Node("max", (middle, low), avals[0], extrema.larger), ())
            return [self.add(Node("min", (raised, high), avals[0], extrema.smaller), ())]
        several, bind = equation.primitive.multiple_results, _operation(equation)
        node = Node(name, operands, None if several else avals[0], bind, equation.params, equation)
        node = self.add(node, _key(node))
        return [self.part(node, *pair) for pair in enumerate(avals)] if several else [node]


def _key(node: Node) -> Hashable:
    """None for an operation that must not be merged with another."""
    key = tuple(node.params.items())
    try:
        hash(key)
    except TypeError:
        return None
    return None if node.has_effects else key


def ancestors(nodes: Iterable[Node]) -> set[Node]:
    """These, and all that they are computed from."""
    found, waiting = set[Node](), list(nodes)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += node.inputs
    return found
