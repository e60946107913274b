"""A loss whose kinks have been read, and its smoothed form."""

import dataclasses
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks.forms import Kink, Smoothed, prepared, working_dtype
from jax_rpb.program.kinks.graph import Graph, ancestors, typed_like
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.rewriting import Rewriting
from jax_rpb.program.oracle import Oracle, Parameters, with_last
from jax_rpb.solution import PyTree


class Relaxed(NamedTuple):
    """The loss at a point, and the loss with each kink smoothed about its multiplier.

    A kink is the greatest `u . z` over a set of `u`. Smoothed, it is the greatest
    `u . z - |u - centre|^2 / (2 stiffness)`. Its weight is the derivative of `smoothed` by it, and
    is negative where the kink is concave.
    """

    value: Array
    aux: PyTree
    smoothed: Array
    gradient: Array  # of `smoothed`, with any payload as in `Oracle.answer`
    multipliers: tuple[Array, ...]  # each kink's best u
    sizes: Array  # the root mean square of each z in the true loss, less any common shift
    concavity: Array  # the sum of |weight| (kink - u . z), over negative weights


class _Plan(NamedTuple):
    inputs: list[Node]
    steps: list[Node]  # in order
    outputs: list[Node]
    smoothed: Node
    differentiated: set[Node]
    kinks: dict[Node, Kink]


@dataclass(frozen=True, eq=False)
class Reading:
    """The kinks of a loss."""

    multipliers: tuple[jax.ShapeDtypeStruct, ...]  # one for each kink
    curved: bool  # some kink's argument is not piecewise affine in x
    opaque: bool  # something that may be nonsmooth was left unread
    _oracle: Oracle  # a copy, which does not keep the first alive
    _plan: _Plan | None = None

    def relax(
        self, x: Array, parameters: Parameters, centres: tuple[Array, ...], stiffness: Array
    ) -> Relaxed:
        """One pass through the loss. A stiffness of zero holds that kink's multiplier still."""
        dtype, plan = self._oracle.layout.dtype, self._plan
        nothing = jnp.zeros((), dtype)
        if plan is None:
            value, gradient, aux = self._oracle.answer(x, parameters)
            sizes = jnp.zeros(0, dtype)
            return Relaxed(value, aux, value.astype(dtype), gradient, (), sizes, nothing)

        def run(x: Array, zeros: list[Array], last: list[Array]) -> tuple[Array, Any]:
            given = with_last(parameters, last)
            values, pieces = _run(plan, x, given, centres, stiffness, zeros)
            sizes = []
            for node, kink in plan.kinks.items():
                arguments = prepared((values[a] for a in kink.arguments), working_dtype(node))
                sizes.append(kink.size(jax.lax.stop_gradient(arguments)).astype(dtype))
            outputs = [values[node] for node in plan.outputs]
            return values[plan.smoothed], (outputs, pieces, jnp.stack(sizes))

        (smoothed, (outputs, pieces, sizes)), (gradient, weights, payload) = jax.value_and_grad(
            run, (0, 1, 2), has_aux=True
        )(x, self.zeros(), parameters[-1:] if self._oracle.payload else [])
        gradient = jnp.concatenate([gradient, *payload])
        value, _, aux = jax.tree.unflatten(jax.tree.structure(self._oracle.outputs), outputs)
        concavity = nothing
        for k, piece in enumerate(pieces):
            concave = jnp.where(weights[k] < 0, -weights[k] * piece.shortfall, 0)
            concavity += jnp.sum(concave).astype(dtype)
        multipliers = tuple(piece.multiplier for piece in pieces)
        smoothed = smoothed.astype(dtype)
        return Relaxed(value, aux, smoothed, gradient, multipliers, sizes, concavity)

    def saddle(
        self,
        x: Array,
        parameters: Parameters,
        centres: tuple[Array, ...],
        stiffness: Array,
        zeros: list[Array],
    ) -> tuple[Array, tuple[Array, ...]]:
        """`smoothed` and the multipliers, with second derivatives by x, `parameters` and `centres`.

        The derivative by `zeros`, which are like `self.zeros()`, is the kinks' weights.
        """
        if self._plan is None:
            return self._oracle.value(x, parameters).astype(x.dtype), ()
        values, pieces = _run(self._plan, x, parameters, centres, stiffness, zeros, bent=True)
        return values[self._plan.smoothed].astype(x.dtype), tuple(p.multiplier for p in pieces)

    @property
    def _kinks(self) -> list[tuple[Kink, jax.ShapeDtypeStruct]]:
        kinks = [] if self._plan is None else self._plan.kinks.values()
        return list(zip(kinks, self.multipliers, strict=True))

    def zeros(self) -> list[Array]:
        return [jnp.zeros(kink.output_shape, like.dtype) for kink, like in self._kinks]

    def middles(self) -> tuple[Array, ...]:
        """Centres that favour neither side of a kink."""
        return tuple(jnp.full(like.shape, kink.middle, like.dtype) for kink, like in self._kinks)

    def spread(self, weights: list[Array]) -> tuple[Array, ...]:
        """Shaped to broadcast against the multipliers."""
        pairs = zip(weights, self._kinks, strict=True)
        return tuple(jnp.expand_dims(weight, kink.reduced) for weight, (kink, _) in pairs)


def _run(
    plan: _Plan,
    x: Array,
    parameters: Parameters,
    centres: tuple[Array, ...],
    stiffness: Array,
    zeros: list[Array],
    bent: bool = False,
) -> tuple[dict[Node, Any], list[Smoothed]]:
    values, pieces = dict(zip(plan.inputs, (*parameters, x), strict=True)), list[Smoothed]()
    for node in plan.steps:
        if (kink := plan.kinks.get(node)) is not None:
            k, working = len(pieces), working_dtype(node)
            arguments = prepared((values[a] for a in node.inputs), working)
            centre, rho = prepared((centres[k], stiffness[k]), working)
            pieces.append((kink.bent if bent else kink.smooth)(arguments, centre, rho, zeros[k]))
            values[node] = typed_like(node.aval, pieces[-1].output.reshape(node.shape))
        elif bent and node.op == "sharp":
            values[node] = node.apply(*(values[a] for a in node.inputs), bent=True)
        else:
            values[node] = _evaluated(node, values, node in plan.differentiated)
    return values, pieces


def _evaluated(node: Node, values: dict[Node, Any], is_differentiated: bool) -> Any:
    operands = [values[operand] for operand in node.inputs]
    if not is_differentiated:  # tracing a derivative that is never used takes time
        pairs = zip(node.inputs, operands, strict=True)
        operands = [jax.lax.stop_gradient(v) if n.slopes and n.is_inexact else v for n, v in pairs]
    return node.apply(*operands)


def _rewriting(program: Any) -> Rewriting:
    closed = set[int]()
    while needed := (rewriting := Rewriting(Graph(program, closed))).needed_rules:
        closed |= needed
    return rewriting


def _read(oracle: Oracle) -> Reading:
    if oracle.supplies_subgradient or oracle.needs_forward_mode:
        return Reading((), False, True, dataclasses.replace(oracle))
    oracle = dataclasses.replace(oracle)
    try:
        rewriting = _rewriting(oracle.program)
    except Exception:  # a program that cannot be read can still be run
        return Reading((), False, True, oracle)
    graph, kinks = rewriting.graph, rewriting.kinks
    if not kinks:
        return Reading((), False, rewriting.opaque, oracle)
    differentiated = ancestors([rewriting.smoothed])
    effects = [node for node in graph.nodes if node.has_effects]
    arguments = [node for kink in kinks.values() for node in kink.arguments]
    needed = differentiated | ancestors([*graph.outputs, *effects, *arguments, *kinks])
    steps = [node for node in graph.nodes[len(graph.inputs) :] if node in needed]
    plan = _Plan(graph.inputs, steps, graph.outputs, rewriting.smoothed, differentiated, kinks)
    shapes = tuple(jax.ShapeDtypeStruct(k.shape, working_dtype(node)) for node, k in kinks.items())
    return Reading(shapes, rewriting.curved, rewriting.opaque, oracle, plan)


_readings: weakref.WeakKeyDictionary[Oracle, Reading] = weakref.WeakKeyDictionary()


def read(oracle: Oracle) -> Reading:
    """The kinks of a traced loss. Nothing is run or compiled."""
    if oracle not in _readings:
        _readings[oracle] = _read(oracle)
    return _readings[oracle]
