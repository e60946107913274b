"""Add to the graph a second loss, in which the kinks are smoothed.

Whether a kink is smoothed depends on what uses it. A smoothed `abs` can be negative, so its root or
logarithm takes the true one; and its square is smooth already.
"""

import collections
import enum
import functools
import math
from collections.abc import Generator
from typing import Any

import jax.numpy as jnp

from jax_rpb.tracing import programs
from jax_rpb.tracing.kinks import branches, norms, spellings
from jax_rpb.tracing.kinks.forms import Choice, Kink, prepared, working_dtype
from jax_rpb.tracing.kinks.graph import Graph, ancestors, typed_like
from jax_rpb.tracing.kinks.nodes import COMPARISONS, MOVES, STAIRS, Dependence, Node, Sign

_NONSMOOTH = STAIRS.union(
    COMPARISONS,
    ("abs", "hypot", "max", "min", "clamp", "reduce_max", "reduce_min", "cummax", "cummin", "rem"),
    ("sort", "top_k", "approx_top_k", "eig", "eigh", "svd", "argmax", "argmin", "cbrt", "atan2"),
    ("reduce", "reduce_window", "reduce_window_max", "reduce_window_min"),
    ("scatter-max", "scatter-min", "pure_callback", "io_callback", "ffi_call"),
)
# JAX's rules for smooth functions, which compare or take a maximum only to avoid overflow.
_SMOOTH_RULES = ("logaddexp", "logsumexp", "softmax", "log_ndtr")
_HAVE_A_DOMAIN = ("sqrt", "rsqrt", "cbrt", "pow", "log", "log1p", "lgamma", "digamma", "cholesky")
_KEEP_THEIR_RANGE = ("exp", "exp2", "logistic", "tanh", "cosh", "abs", "hypot")
_LINEAR = MOVES.union(
    ("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "reduce_window_sum", "fft", "part"),
    ("concatenate", "stack", "unstack", "split", "pad", "tile", "select_n", "reshard"),
    ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice"),
    ("real", "imag", "conj", "complex", "kink", "sharp", "abs", "max", "min"),
    ("reduce_max", "reduce_min"),
)
_BILINEAR = ("mul", "dot_general", "conv_general_dilated")


class Use(enum.Flag):
    ANY = 0
    POWER = enum.auto()  # raised to a power above 1
    SIGNED = enum.auto()  # by something that must not see it change sign
    STOPPED = enum.auto()  # under `stop_gradient`


# Each step yields a node with its use, and is sent the rewritten node.
Steps = Generator[tuple[Node, Use], Node, Node]


def _holds_kinks(params: Any) -> bool:
    """Whether the programs among an operation's parameters might be nonsmooth."""
    for value in params.values():
        for program in value if isinstance(value, tuple) else (value,):
            if not hasattr(program, "eqns"):
                continue
            inner = programs.opened(program)
            name = inner.debug_info.func_name.lstrip("_")
            if "call_jaxpr" in params and name.startswith(_SMOOTH_RULES):
                continue
            for equation in inner.eqns:
                name = equation.primitive.name
                if name in _NONSMOOTH or name == "sqrt":
                    if any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.invars):
                        return True
                elif _holds_kinks(equation.params):
                    return True
    return False


def _is_nonsmooth(node: Node) -> bool:
    if node.op == "sqrt" or (node.op == "pow" and 0 < (node.exponent or 0) < 1):
        return node.inputs[0].sign < Sign.POSITIVE
    return node.op in _NONSMOOTH or _holds_kinks(node.params)


def _calls_back(node: Node) -> bool:
    inner = [value for value in node.params.values() if hasattr(value, "eqns")]
    is_pure = all(programs.is_self_contained(program) for program in inner)
    return node.has_effects or "callback" in node.op or not is_pure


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
    if node.op in _KEEP_THEIR_RANGE:
        return Use.ANY
    scales = node.op in ("mul", "div") and not node.inputs[1 - place].varies
    return use if scales or node.op in MOVES or node.op in ("neg", "select_n") else signed


def _exact(kink: Kink, like: Node, *values: Any) -> Any:
    output = kink.exact(prepared(values, working_dtype(like)))
    return typed_like(like.aval, output.reshape(like.shape))


def _unbound(*_: Any) -> Any:
    raise LookupError("A kink needs its multiplier.")


class Rewriting:
    """`smoothed` is the new loss. `kinks` gives the form of each of its nodes that is a kink."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.opaque = graph, False
        self.kinks: dict[Node, Kink] = {}
        self._differentiated: set[Node] = set()  # the first loss's nodes that the second repeats
        self._done: dict[tuple[Node, Use], Node] = {}
        self._made: dict[Node, Node] = {}
        self._branches = branches.written_with_branches(graph)
        reached = ancestors(graph.outputs[:1])
        self._cancelled = {kink for node in reached for kink in spellings.huber(node)}
        self._softened = set(filter(None, map(spellings.softplus, reached)))
        self.smoothed = self._rewritten(graph.outputs[0])
        self._absorb_sums()

    def _rewritten(self, root: Node) -> Node:
        """Recursion on a stack of its own, as an unrolled loop is deeper than Python allows."""
        stack = [((root, Use.ANY), self._visit(root, Use.ANY))]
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
        is_candidate = node.slopes and node.is_real and node.aval.size
        found = (self._branches.get(node) or spellings.spelled(node)) if is_candidate else None
        if isinstance(found, Node):
            return (yield found, use)
        if found is None:
            return (yield from self._as_it_is(node, use))
        if self._is_cancelled(node, found) or (Use.POWER in use and found.vanishes):
            return (yield from self._left_sharp(node, found, Use.ANY))
        if Use.SIGNED in use:
            self.opaque |= node.exponent is None or _is_nonsmooth(node)
            return (yield from self._left_sharp(node, found, Use.SIGNED))
        if node not in self._made:
            inputs = yield from self._arguments(found, Use.ANY)
            self._made[node] = self.graph.add(Node("kink", inputs, node.aval, _unbound))
            self.kinks[self._made[node]] = found
        return self._made[node]

    def _is_cancelled(self, node: Node, kink: Kink) -> bool:
        z = kink.arguments[0]
        is_softened = z in self._softened or (z.op == "neg" and z.inputs[0] in self._softened)
        return node in self._cancelled or (is_softened and kink.vanishes)

    def _arguments(
        self, kink: Kink, use: Use
    ) -> Generator[tuple[Node, Use], Node, tuple[Node, ...]]:
        inputs = []
        for argument in kink.arguments:
            inputs.append((yield argument, use) if argument.slopes else argument)
        return tuple(inputs)

    def _left_sharp(self, node: Node, kink: Kink, use: Use) -> Steps:
        if not (isinstance(kink, Choice) or kink.vanishes):
            return (yield from self._with_new_inputs(node, use))
        inputs = yield from self._arguments(kink, use if isinstance(kink, Choice) else Use.ANY)
        apply = functools.partial(_exact, kink, node)
        return self.graph.add(Node("sharp", inputs, node.aval, apply), node)

    def _unread(self, node: Node) -> Node:
        self.opaque = True
        self._differentiated |= ancestors([node]) if node not in self._differentiated else set()
        return node

    def _as_it_is(self, node: Node, use: Use) -> Steps:
        jumps = any(operand.dependence == Dependence.JUMPS for operand in node.inputs)
        # Smoothing one side of a switch would tear the loss apart where the sides meet.
        if jumps and node.op not in ("add", "sub") and not _is_guard(node):
            return self._unread(node)
        if _calls_back(node):  # it must run once
            below = (other for other in ancestors([node]) if other.varies)
            self.opaque |= any(map(_is_nonsmooth, below))
            return node
        self.opaque |= node.slopes and _is_nonsmooth(node)
        return (yield from self._with_new_inputs(node, use))

    def _with_new_inputs(self, node: Node, use: Use) -> Steps:
        self._differentiated.add(node)
        inputs = []
        for place, operand in enumerate(node.inputs):
            inputs.append((yield operand, _use_of(node, place, use)))
        return self.graph.rebuilt(node, inputs)

    def _stopped(self, node: Node) -> Steps:
        """The shift in `logsumexp` must follow the smoothed entries, or their sum could vanish."""
        if node.op == "reduce_max":
            return self.graph.rebuilt(node, [self._done.get((a, Use.ANY), a) for a in node.inputs])
        if node.op not in MOVES and node.op not in (
            "stop_gradient",
            "select_n",
            "is_finite",
            "max",
        ):
            return node
        inputs = []
        for operand in node.inputs:
            inputs.append((yield operand, Use.STOPPED))
        return self.graph.rebuilt(node, inputs)

    def _absorb_sums(self) -> None:
        """A kink that is only summed has one weight, which spares several passes over memory."""
        users = collections.defaultdict[Node, list[Node]](list)
        for node in ancestors([self.smoothed]):
            for operand in node.inputs:
                users[operand].append(node)
        for node, kink in list(self.kinks.items()):
            user, *others = users[node] or [node]
            is_total = not others and user.op == "reduce_sum" and user.aval.size == 1
            if is_total and (total := kink.totalled()) is not None:
                user.op, user.inputs, self.kinks[user] = "kink", node.inputs, total
                del self.kinks[node]
        self.kinks = dict(sorted(self.kinks.items(), key=lambda item: item[0].index))

    @property
    def needed_rules(self) -> set[int]:
        """The opened rules that guard a root or a quotient which is still differentiated."""
        risky = {
            node
            for node in self._differentiated
            if node.slopes and node.op in ("sqrt", "pow", "div") and node.sign < Sign.POSITIVE
            if node.op != "div" or node.inputs[1].varies
        }
        return {rule for rule, body in self.graph.opened_rules if not risky.isdisjoint(body)}

    @property
    def curved(self) -> bool:
        """Whether some kink's argument is not piecewise affine."""
        varying = [node for node in ancestors(self.kinks) if node.varies and node.inputs]
        return not all(map(_is_piecewise_affine, varying))


def _is_piecewise_affine(node: Node) -> bool:
    """In those of its inputs that depend on x."""
    if node.op in _BILINEAR:
        return not all(operand.slopes for operand in node.inputs)
    if node.op == "div":
        return not node.inputs[1].varies
    return node.op in _LINEAR or node.exponent == 1 or not node.slopes
