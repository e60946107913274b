"""Add to the graph the augmented Lagrangian: the loss with each kink smoothed, as in `forms`.

Whether a kink is smoothed depends on what uses it. A smoothed `abs` can be negative, so its root or
logarithm takes the true one; and its square is smooth already.
"""

import dataclasses
import enum
import functools
import math
import weakref
from collections.abc import Generator, Sequence
from typing import Any

import jax.numpy as jnp

from jax_rpb.program import devices
from jax_rpb.program.kinks import branches, norms, obstacles, operations, spellings
from jax_rpb.program.kinks.forms import Choice, Kink, prepared, working_dtype
from jax_rpb.program.kinks.graph import Graph, ancestors, typed_like, unbound, users_of
from jax_rpb.program.kinks.inlining import graph_of
from jax_rpb.program.kinks.nodes import ENTRIES, EXITS, MOVES, Dependence, Node, Sign
from jax_rpb.program.kinks.obstacles import Obstacle
from jax_rpb.program.kinks.rolling import roll
from jax_rpb.program.oracle import Oracle

MOST_KINKS = 256  # arrays of them. Each takes about a quarter of a second to compile

_SHIFTS = MOVES | {"stop_gradient", "select_n", "is_finite", "max"}  # as `logsumexp` finds its own
_HAVE_A_DOMAIN = ("sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "lgamma", "digamma", "cholesky")
_KEEP_THEIR_RANGE = ("exp", "exp2", "logistic", "tanh", "cosh", "sin", "cos", "erf", "abs", "hypot")
_PASS_ON = MOVES.union(ENTRIES, EXITS, ("neg", "select_n"))


class Use(enum.Flag):
    ANY = 0
    POWER = enum.auto()  # raised to a power above 1
    SIGNED = enum.auto()  # by something that must not see it change sign
    STOPPED = enum.auto()  # under `stop_gradient`


# Each step yields a node with its use, and is sent the rewritten node.
Steps = Generator[tuple[Node, Use], Node, Node]


def _is_guard(node: Node) -> bool:
    """A `where` that marks points outside the domain."""
    numbers = (operand.number for operand in node.inputs[1:])
    return node.op == "select_n" and any(n is not None and not math.isfinite(n) for n in numbers)


def _use_of(node: Node, place: int, use: Use) -> Use:
    """How `node` uses one of its inputs, given how it is itself used."""
    exponent, signed = node.exponent, use & Use.SIGNED
    if norms.self_product(node) is not None:
        return Use.POWER
    if exponent is not None and exponent > 1:
        return Use.POWER | (signed if exponent % 1 == 0 else Use.SIGNED)
    if node.op in _HAVE_A_DOMAIN or (exponent or 0) < 0 or (node.op, place) == ("div", 1):
        return Use.SIGNED
    if node.op in _KEEP_THEIR_RANGE or operations.is_smooth_rule(node.params):
        return Use.ANY
    scales = node.op in ("mul", "div") and not node.inputs[1 - place].varies
    return use if scales or node.op in _PASS_ON else signed


def _exact(kink: Kink, like: Node, *values: Any, least: float | None = None) -> Any:
    """With `least`, as for `Kink.second_order_exact`."""
    arrays = prepared(values, working_dtype(like))
    output = kink.exact(arrays) if least is None else kink.second_order_exact(arrays, least)
    return typed_like(like.aval, output.reshape(like.shape))


def _either(like: Node, *values: Any) -> Any:
    """The smoothed norm, or else the plain root if some weight in its sum is negative."""
    norm, total, *weights = prepared(values, working_dtype(like))
    is_norm = jnp.all(jnp.stack([jnp.all(weight >= 0) for weight in weights]))
    return typed_like(like.aval, jnp.where(is_norm, norm, jnp.sqrt(jnp.where(is_norm, 1, total))))


@devices.each_alone
def _positive_part(value: Any) -> Any:
    return jnp.where(value < 0, 0, value)


def _may_not_be_smooth(node: Node) -> bool:
    is_nonsmooth = operations.is_nonsmooth(node) or node.op in ("eq", "ne")
    return is_nonsmooth and any(operand.is_inexact for operand in node.inputs)


def _is_plain(node: Node) -> bool:
    is_smooth = node.slopes and not (operations.is_nonsmooth(node) or operations.calls_back(node))
    return is_smooth or not node.varies


class Rewriting:
    """`roots` are the new outputs, for the graph's outputs in those `places`.

    `kinks` gives the form of each of their nodes that is a kink, and `unread` has what else may
    be nonsmooth.
    """

    def __init__(self, graph: Graph, places: Sequence[int]) -> None:
        self.graph = graph
        self.kinks: dict[Node, Kink] = {}
        self._written: dict[Node, Kink] = {}
        self.unread: dict[Node, Obstacle] = {}
        self._carries: list[tuple[Node, Node, Use]] = []  # new ones, with the old next values
        self._differentiated: set[Node] = set()  # the first loss's nodes that the second repeats
        self._kept: set[Node] = set()  # and those that it takes whole
        self._done: dict[tuple[Node, Use], Node] = {}
        self._made: dict[Node, Node] = {}
        self._branches = branches.written_with_branches(graph)
        outputs = [graph.outputs[place] for place in places]
        self._idioms = spellings.smooth_idioms(ancestors(outputs))
        self.roots = [self._rewritten(output) for output in outputs]
        for carry, following, use in self._carries:  # which grows meanwhile
            carry.next = self._rewritten(following, use)
        self._absorb_sums()

    @property
    def opaque(self) -> bool:
        return bool(self.unread)

    @functools.cached_property
    def written(self) -> dict[Node, Kink]:
        """The kinks of the first loss: smoothed or not, and also under what was left unread."""
        hidden = ((node, self._spelled(node)) for node in sorted(ancestors(self._kept)))
        return self._written | {node: kink for node, kink in hidden if isinstance(kink, Kink)}

    def _spelled(self, node: Node) -> Kink | Node | None:
        if not (node.slopes and node.is_real and node.aval.size):
            return None
        return self._branches.get(node) or spellings.spelled(self.graph, node)

    def _rewritten(self, root: Node, use: Use = Use.ANY) -> Node:
        """Recursion on a stack of its own, as an unrolled loop is deeper than Python allows."""
        if (root, use) in self._done:
            return self._done[root, use]
        stack = [((root, use), self._visit(root, use))]
        answer: Any = None
        while stack:
            asked, steps = stack[-1]
            try:
                wanted = steps.send(answer)
            except StopIteration as stop:
                answer = self._done[asked] = stop.value
                stack.pop()
            else:
                if (answer := self._done.get(wanted)) is None:
                    stack.append((wanted, self._visit(*wanted)))
        return answer

    def _visit(self, node: Node, use: Use) -> Steps:
        if not node.varies:
            return node
        if use == Use.STOPPED or node.op == "stop_gradient":
            return (yield from self._stopped(node))
        if node.dependence == Dependence.JUMPS:
            return self._unread(node)
        if node.op == "carry":
            return (yield from self._carried(node, use))
        if (inner := self._idioms.get(node, node)) is not node:
            return self._substituted(node, inner, (yield inner, Use.POWER))
        if isinstance(found := self._spelled(node), Node):
            return (yield found, use)
        if found is None:
            return (yield from self._as_it_is(node, use))
        if node in self._idioms or (Use.POWER in use and found.vanishes):
            return (yield from self._unsmoothed(node, found, Use.ANY))
        self._written[node] = found
        if Use.SIGNED in use:
            if isinstance(found, Choice) or node.exponent is None or operations.is_nonsmooth(node):
                self.unread[node] = Obstacle.DOMAIN
            return (yield from self._unsmoothed(node, found, Use.SIGNED))
        if node not in self._made:
            self._made[node] = yield from self._smoothed(node, found)
        return self._made[node]

    def _carried(self, carry: Node, use: Use) -> Steps:
        """The loop carries one more value, unless nothing that leads to this one would change."""
        if all(map(_is_plain, earlier := ancestors([carry]))):
            self._differentiated |= earlier
            return carry
        first = yield carry.inputs[0], use
        new = self.graph.add(dataclasses.replace(carry, inputs=(first,)))
        new.dependence = carry.dependence
        self._carries.append((new, carry.sources[-1], use))
        return new

    def _smoothed(self, node: Node, kink: Kink) -> Steps:
        inputs = yield from self._arguments(kink, Use.ANY)
        smoothed = self.graph.add(Node("kink", inputs, node.aval, unbound, origin=node.origin))
        self.kinks[smoothed] = kink
        if not kink.provisos:
            return smoothed
        inputs = (smoothed, node.inputs[0], *kink.provisos)
        return self.graph.add(Node("provided", inputs, node.aval, functools.partial(_either, node)))

    def _substituted(self, node: Node, old: Node, new: Node) -> Node:
        if node is old or not node.varies:
            return new if node is old else node
        return self.graph.rebuilt(node, [self._substituted(a, old, new) for a in node.inputs])

    def _arguments(
        self, kink: Kink, use: Use
    ) -> Generator[tuple[Node, Use], Node, tuple[Node, ...]]:
        inputs = []
        for argument in kink.arguments:
            inputs.append((yield argument, use) if argument.slopes else argument)
        return tuple(inputs)

    def _unsmoothed(self, node: Node, kink: Kink, use: Use) -> Steps:
        if kink.provisos or not (isinstance(kink, Choice) or kink.vanishes):
            return (yield from self._with_new_inputs(node, use))
        inputs = yield from self._arguments(kink, use if isinstance(kink, Choice) else Use.ANY)
        apply = functools.partial(_exact, kink, node)
        exact = self.graph.add(Node("unsmoothed", inputs, node.aval, apply), node)
        exact.sign = Sign.NONNEGATIVE if kink.vanishes and node.sign else Sign.UNKNOWN
        return exact

    def _unread(self, node: Node) -> Node:
        self.unread[node] = Obstacle.JUMP
        self._kept.add(node)
        return node

    def _as_it_is(self, node: Node, use: Use) -> Steps:
        if operations.calls_back(node):  # it must run once
            below = (other for other in ancestors([node]) if other.varies)
            for other in sorted(filter(_may_not_be_smooth, below)):
                self.unread[other] = Obstacle.WHILE if other.op == "while" else Obstacle.CALLBACK
            self._kept.add(node)
            return node
        jumps = any(operand.dependence == Dependence.JUMPS for operand in node.inputs)
        # Smoothing one side of a switch would make the loss jump where the sides meet.
        if jumps and node.op not in ("add", "sub") and not _is_guard(node):
            return self._unread(node)
        if node.slopes and operations.is_nonsmooth(node):
            self.unread[node] = obstacles.of_operation(node)
        return (yield from self._with_new_inputs(node, use))

    def _with_new_inputs(self, node: Node, use: Use) -> Steps:
        self._differentiated.add(node)
        inputs = []
        for place, operand in enumerate(node.inputs):
            wanted = _use_of(node, place, use)
            new = yield operand, wanted
            # Smoothed, it may fall below zero, where a power would rise again and not be convex.
            if wanted == Use.POWER and node.exponent and operand.sign and not new.sign:
                new = self.graph.add(Node("max", (new,), new.aval, _positive_part), ())
            inputs.append(new)
        return self.graph.rebuilt(node, inputs)

    def _stopped(self, node: Node) -> Steps:
        """The shift in `logsumexp` must be the smoothed entries', or their sum could vanish."""
        if node.op == "reduce_max":
            return self.graph.rebuilt(node, [self._done.get((a, Use.ANY), a) for a in node.inputs])
        if node.op not in _SHIFTS:
            self.unread[node] = Obstacle.STOPPED
            return node
        inputs = []
        for operand in node.inputs:
            inputs.append((yield operand, Use.STOPPED))
        return self.graph.rebuilt(node, inputs)

    def _absorb_sums(self) -> None:
        """A kink that is only summed has one weight, which spares several passes over memory."""
        users = users_of(self.roots)
        for node, kink in list(self.kinks.items()):
            user, *others = users[node] or [node]
            is_total = not others and user.op == "reduce_sum" and user.aval.size == 1
            if is_total and (total := kink.totalled()) is not None:
                user.op, user.inputs, self.kinks[user] = "kink", node.inputs, total
                user.origin = node.origin
                del self.kinks[node]
        self.kinks = dict(sorted(self.kinks.items(), key=lambda item: item[0].index))

    @property
    def needed_rules(self) -> set[int]:
        """The opened rules and conds that guard a root, a quotient or a jump that remains."""
        risky = set(
            filter(operations.may_need_a_rule, self._differentiated | ancestors(self._kept))
        )
        return set[int]().union(*(self.graph.opened.get(node, ()) for node in risky))

    @property
    def is_rollout(self) -> bool:
        """Whether it has kinks and a recurrence in x, with no curved kink in that recurrence."""
        states = [node for node in ancestors(self.roots) if node.op == "carry" and node.slopes]
        are_simple = not self.curved or self.kinks.keys().isdisjoint(ancestors(states))
        return bool(states and self.kinks) and are_simple

    @property
    def curved(self) -> bool:
        """Whether some kink's argument is not piecewise affine."""
        waiting, seen = list(self.kinks), set[Node]()
        while waiting:
            if (node := waiting.pop()).slopes and node not in seen:
                if not operations.is_piecewise_affine(node):
                    return True
                seen.add(node)
                waiting += node.inputs[:1] if node.op == "provided" else node.sources
        return False


def _rewriting(oracle: Oracle, places: Sequence[int]) -> Rewriting:
    """With as many of the program's custom rules opened as can be."""
    closed = set[int]()
    while True:
        roll(graph := graph_of(oracle, closed))
        if not (needed := (found := Rewriting(graph, places)).needed_rules):
            break
        closed |= needed
    if len(found.kinks) > MOST_KINKS:
        raise NotImplementedError(
            f"it writes out {len(found.kinks)} kinks that do not make one array, and over "
            f"{MOST_KINKS} take too long to compile. Write its loop with lax.scan or jax.vmap"
        )
    return found


_rewritings = weakref.WeakKeyDictionary[Oracle, dict[bool, Rewriting | str]]()


def rewritten(oracle: Oracle, with_constraints: bool = False) -> Rewriting | str:
    """Or why the program cannot be read."""
    known = _rewritings.setdefault(oracle, {})
    if with_constraints not in known:
        places = (0, -3) if with_constraints else (0,)
        known[with_constraints] = obstacles.attempted(lambda: _rewriting(oracle, places))
    return known[with_constraints]
