"""One value in a traced loss, and what can be told of it without running anything."""

import enum
import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp

# These change the type alone.
CASTS = frozenset({"convert_element_type", "copy", "pvary", "retype", "sharding_constraint"})
# Each entry of the result is an entry of the first operand.
MOVES = CASTS | {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"}
COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
STEP_FUNCTIONS = frozenset({"sign", "floor", "ceil", "round"})

# Into a scope: what a loop carries, one row of what it runs over, or what a branch is given.
ENTRIES = frozenset({"carry", "element", "operand"})
# And out: the last carry, the rows of all passes, or a branch's result, or 0 if it is skipped.
EXITS = frozenset({"final", "stacked", "taken"})

_ARITHMETIC: dict[str, Callable[..., float]] = {
    name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", *COMPARISONS)
}


class Dependence(enum.IntEnum):
    """How a value changes with x. A result has the greatest of its operands', as a rule."""

    NONE = 0
    STOPPED = 1  # only through `stop_gradient`
    JUMPS = 2  # piecewise constant
    SLOPES = 3


class Sign(enum.IntEnum):
    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


@dataclass(frozen=True, eq=False)
class Scope:
    """The body of a loop, which has a `length`; a branch, which has a `condition`; or the top."""

    parent: "Scope | None" = None
    length: int | None = None
    condition: "Node | None" = None
    reverse: bool = False
    unroll: int = 1

    @functools.cached_property
    def path(self) -> tuple["Scope", ...]:
        """From the outermost to itself, without the top."""
        return () if self.parent is None else (*self.parent.path, self)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(scope.length for scope in self.path if scope.length is not None)


TOP = Scope()


@dataclass(eq=False, repr=False)
class Node:
    """`apply` of the values of `inputs`. With several results, `aval` is None: see `Graph.part`."""

    op: str
    inputs: tuple["Node", ...]
    aval: Any
    apply: Callable[..., Any]
    params: Mapping[str, Any] = field(default_factory=dict)
    equation: Any = None
    number: float | None = None  # the value of every entry, where that is known
    dependence: Dependence = Dependence.NONE
    index: int = 0  # inputs have lower ones
    origin: tuple[Any, ...] = ()  # its equation, after those of the calls that it lies in

    def __post_init__(self) -> None:
        self.height: int = 1 + max((node.height for node in self.inputs), default=0)
        if self.inputs:
            self.number, self.dependence = _folded(self), _dependence(self)
        self.sign: Sign = _sign(self)
        self.scope: Scope = _scope(self)
        self.next: Node | None = None  # of a carry, its value in the next pass

    def __lt__(self, other: "Node") -> bool:
        """So that a dict of nodes is a pytree."""
        return self.index < other.index

    @property
    def sources(self) -> tuple["Node", ...]:
        return self.inputs if self.next is None else (*self.inputs, self.next)

    @property
    def conditions(self) -> list["Node"]:
        """Of the branches that it lies in, or leaves."""
        scope = self.params["scope"] if self.op in EXITS else self.scope
        return [outer.condition for outer in scope.path if outer.condition is not None]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.aval.shape

    @property
    def varies(self) -> bool:
        return self.dependence > Dependence.NONE

    @property
    def slopes(self) -> bool:
        return self.dependence == Dependence.SLOPES

    @property
    def has_effects(self) -> bool:
        return self.equation is not None and bool(self.equation.effects)

    def _is(self, kind: Any) -> bool:
        return hasattr(self.aval, "dtype") and bool(jnp.issubdtype(self.aval.dtype, kind))

    @functools.cached_property
    def is_real(self) -> bool:
        return self._is(jnp.floating)

    @functools.cached_property
    def is_inexact(self) -> bool:
        return self._is(jnp.inexact)

    @property
    def exponent(self) -> float | None:
        """If this is a fixed power of its first input."""
        if self.op == "square" or (self.op == "mul" and self.inputs[0] is self.inputs[1]):
            return 2
        if self.op == "pow" and self.inputs[0].shape == self.shape:
            return self.inputs[1].number
        return {"integer_pow": self.params.get("y"), "sqrt": 0.5, "rsqrt": -0.5}.get(self.op)


def uncast(node: Node) -> Node:
    """The same real numbers, before any change of type."""
    while node.op in CASTS and node.is_real and node.inputs[0].is_real:
        node = node.inputs[0]
    return node


def _scope(node: Node) -> Scope:
    """The innermost that it depends on. So what is the same in every pass is outside the loop."""
    if node.op in ENTRIES or node.op in EXITS:
        return node.params["scope"] if node.op in ENTRIES else node.params["scope"].parent
    scopes = (operand.scope for operand in node.inputs)
    return max(scopes, key=lambda scope: len(scope.path), default=TOP)


def _folded(node: Node) -> float | None:
    numbers = [operand.number for operand in node.inputs]
    if node.op == "select_n" and numbers[0] is not None:
        return numbers[1 + int(numbers[0])]
    known = [number for number in numbers if number is not None]
    if len(known) < len(numbers):
        return None
    if node.op in MOVES:
        number = known[0]
    elif node.op == "div" and node.is_real and known[1]:
        number = known[0] / known[1]
    elif node.op == "not" and node.aval.dtype == bool:
        number = 1 - known[0]
    elif node.op in _ARITHMETIC:
        number = float(_ARITHMETIC[node.op](*known))
    else:
        return None
    if node.is_inexact or number in (0, 1):
        return number
    # A cast to integers rounds, and their arithmetic wraps round.
    limits = jnp.iinfo(node.aval.dtype) if jnp.issubdtype(node.aval.dtype, jnp.integer) else None
    return number if limits and number % 1 == 0 and limits.min <= number <= limits.max else None


def _dependence(node: Node) -> Dependence:
    greatest = max(operand.dependence for operand in node.inputs)
    if greatest == Dependence.NONE or node.aval is None:
        return greatest
    if node.op == "stop_gradient":
        return Dependence.STOPPED
    if not node.is_inexact or (node.op in STEP_FUNCTIONS and node.is_real):
        return Dependence.JUMPS
    return greatest


def _sign(node: Node) -> Sign:
    if node.number is not None:
        return Sign((node.number >= 0) + (node.number > 0))
    if not node.is_real or not node.inputs:
        return Sign.UNKNOWN
    signs = [operand.sign for operand in node.inputs]
    if node.op in ("exp", "logistic", "cosh"):
        return Sign.POSITIVE
    if node.op == "part" and node.inputs[0].op == "svd" and node.params["place"] == 0:
        return Sign.NONNEGATIVE
    if node.op in ("abs", "sqrt") or node.exponent == 2:
        return max(signs[0], Sign.NONNEGATIVE)
    if node.op in MOVES or node.op in ("reduce_sum", "reduce_max", "reduce_min"):
        return signs[0]
    if node.op in ("element", "operand", "final", "stacked"):
        return signs[0]
    if node.op == "max" or (node.op == "add" and min(signs)):
        return max(signs)
    if node.op == "select_n":
        return min(signs[1:])
    return min(signs) if node.op in ("mul", "div", "min", "concatenate") else Sign.UNKNOWN
