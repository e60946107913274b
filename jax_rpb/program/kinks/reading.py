"""A loss whose kinks have been read, and its augmented Lagrangian."""

import dataclasses
import weakref
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks.forms import Envelope, Kink, Limits, prepared, working_dtype
from jax_rpb.program.kinks.graph import Graph, ancestors, typed_like
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.rewriting import rewritten, unbound
from jax_rpb.program.oracle import Oracle, Parameters, with_last
from jax_rpb.solution import PyTree

Penalties = Array | list[Array]  # one for each kink


class Relaxed(NamedTuple):
    """The loss at a point, and its augmented Lagrangian.

    In the second, each kink is replaced by its Moreau envelope: see `forms`. A kink's weight is the
    derivative of the augmented Lagrangian by it, and is negative where the kink is concave.
    """

    value: Array
    aux: PyTree
    augmented: Array  # the augmented Lagrangian
    gradient: Array  # of `augmented`, with any payload as in `Oracle.answer`
    multipliers: tuple[Array, ...]  # each kink's best u
    sizes: Array  # the root mean square of each z in the true loss, less any common shift
    concavity: Array  # the sum of |weight| (kink - u . z), over negative weights


class _Schedule(NamedTuple):
    inputs: list[Node]
    steps: list[Node]  # in order
    outputs: list[Node]
    augmented: Node
    differentiated: set[Node]
    kinks: dict[Node, Kink]


@dataclass(frozen=True, eq=False)
class Reading:
    """The kinks of a loss."""

    multipliers: tuple[jax.ShapeDtypeStruct, ...]  # one for each kink
    curved: bool  # some kink's argument is not piecewise affine in x
    opaque: bool  # something that may be nonsmooth was left unread
    _oracle: Oracle  # a copy, which does not keep the first alive
    _schedule: _Schedule | None = None

    def relax(
        self, x: Array, parameters: Parameters, estimates: tuple[Array, ...], penalties: Penalties
    ) -> Relaxed:
        """One pass through the loss, for a multiplier estimate and a penalty parameter per kink.

        With a penalty of zero, a kink's multiplier is its estimate, projected onto its set.
        """
        dtype, schedule = self._oracle.layout.dtype, self._schedule
        nothing = jnp.zeros((), dtype)
        if schedule is None:
            value, gradient, aux = self._oracle.answer(x, parameters)
            sizes = jnp.zeros(0, dtype)
            return Relaxed(value, aux, value.astype(dtype), gradient, (), sizes, nothing)

        def run(x: Array, zeros: list[Array], last: list[Array]) -> tuple[Array, Any]:
            given = with_last(parameters, last)
            values, envelopes = _run(schedule, x, given, estimates, penalties, zeros)
            sizes = []
            for node, kink in schedule.kinks.items():
                arguments = prepared((values[a] for a in kink.arguments), working_dtype(node))
                sizes.append(kink.size(jax.lax.stop_gradient(arguments)).astype(dtype))
            outputs = [values[node] for node in schedule.outputs]
            return values[schedule.augmented], (outputs, envelopes, jnp.stack(sizes))

        (augmented, (outputs, envelopes, sizes)), (gradient, weights, payload) = jax.value_and_grad(
            run, (0, 1, 2), has_aux=True
        )(x, self.zeros(), parameters[-1:] if self._oracle.payload else [])
        gradient = jnp.concatenate([gradient, *payload])
        value, _, aux = jax.tree.unflatten(jax.tree.structure(self._oracle.outputs), outputs)
        concavity = nothing
        for k, one in enumerate(envelopes):
            concave = jnp.where(weights[k] < 0, -weights[k] * one.duality_gap, 0)
            concavity += jnp.sum(concave).astype(dtype)
        multipliers = tuple(one.multiplier for one in envelopes)
        augmented = augmented.astype(dtype)
        return Relaxed(value, aux, augmented, gradient, multipliers, sizes, concavity)

    def augmented_lagrangian(
        self,
        x: Array,
        parameters: Parameters,
        estimates: tuple[Array, ...],
        penalties: Penalties,
        zeros: list[Array],
    ) -> tuple[Array, tuple[Array, ...]]:
        """Its value and the multipliers, twice differentiable by x, `parameters` and `estimates`.

        The derivative by `zeros`, which are like `self.zeros()`, is the kinks' weights.
        """
        if self._schedule is None:
            return self._oracle.value(x, parameters).astype(x.dtype), ()
        values, envelopes = _run(
            self._schedule, x, parameters, estimates, penalties, zeros, second_order=True
        )
        return values[self._schedule.augmented].astype(x.dtype), tuple(
            p.multiplier for p in envelopes
        )

    @property
    def _kinks(self) -> list[tuple[Kink, jax.ShapeDtypeStruct]]:
        kinks = [] if self._schedule is None else self._schedule.kinks.values()
        return list(zip(kinks, self.multipliers, strict=True))

    def zeros(self) -> list[Array]:
        return [jnp.zeros(kink.output_shape, like.dtype) for kink, like in self._kinks]

    def middles(self) -> tuple[Array, ...]:
        """Multiplier estimates that favour neither side of a kink."""
        return tuple(jnp.full(like.shape, kink.middle, like.dtype) for kink, like in self._kinks)

    def spread(self, weights: list[Array]) -> tuple[Array, ...]:
        """Shaped to broadcast against the multipliers."""
        pairs = zip(weights, self._kinks, strict=True)
        return tuple(jnp.expand_dims(weight, kink.reduced) for weight, (kink, _) in pairs)


def _run(
    schedule: _Schedule,
    x: Array,
    parameters: Parameters,
    estimates: tuple[Array, ...],
    penalties: Penalties,
    zeros: list[Array],
    second_order: bool = False,
) -> tuple[dict[Node, Any], list[Envelope]]:
    values, envelopes = dict(zip(schedule.inputs, (*parameters, x), strict=True)), list[Envelope]()
    for node in schedule.steps:
        if (kink := schedule.kinks.get(node)) is not None:
            k, working = len(envelopes), working_dtype(node)
            arguments = prepared((values[a] for a in node.inputs), working)
            estimate, penalty = prepared((estimates[k], penalties[k]), working)
            envelope = kink.second_order_envelope if second_order else kink.envelope
            envelopes.append(envelope(arguments, estimate, penalty, zeros[k]))
            values[node] = typed_like(node.aval, envelopes[-1].output.reshape(node.shape))
        elif second_order and node.op == "unsmoothed":
            least = float(jnp.finfo(working_dtype(node)).tiny) ** (1 / 3)
            values[node] = node.apply(*(values[a] for a in node.inputs), least=least)
        else:
            values[node] = _evaluated(node, values, node in schedule.differentiated)
    return values, envelopes


def _evaluated(node: Node, values: dict[Node, Any], is_differentiated: bool) -> Any:
    operands = [values[operand] for operand in node.inputs]
    if not is_differentiated:  # tracing a derivative that is never used takes time
        pairs = zip(node.inputs, operands, strict=True)
        operands = [jax.lax.stop_gradient(v) if n.slopes and n.is_inexact else v for n, v in pairs]
    return node.apply(*operands)


def _scheduled(
    oracle: Oracle, graph: Graph, root: Node, kinks: dict[Node, Kink], curved: bool, opaque: bool
) -> Reading:
    differentiated = ancestors([root])
    effects = [node for node in graph.nodes if node.has_effects]
    arguments = [node for kink in kinks.values() for node in kink.arguments]
    needed = differentiated | ancestors([*graph.outputs, *effects, *arguments, *kinks])
    steps = [node for node in graph.nodes[len(graph.inputs) :] if node in needed]
    schedule = _Schedule(graph.inputs, steps, graph.outputs, root, differentiated, kinks)
    shapes = tuple(jax.ShapeDtypeStruct(k.shape, working_dtype(node)) for node, k in kinks.items())
    return Reading(shapes, curved, opaque, oracle, schedule)


def _read(oracle: Oracle) -> Reading:
    if oracle.supplies_subgradient or oracle.needs_forward_mode:
        return Reading((), False, True, dataclasses.replace(oracle))
    oracle = dataclasses.replace(oracle)
    try:
        found = rewritten(oracle.program)
    except Exception:  # a program that cannot be read can still be run
        return Reading((), False, True, oracle)
    if not found.kinks:
        return Reading((), False, found.opaque, oracle)
    return _scheduled(oracle, found.graph, found.roots[0], found.kinks, found.curved, found.opaque)


def read_with_constraints(oracle: Oracle) -> Reading:
    """The kinks of the loss and of its constraints, and last those constraints' `Limits`."""
    try:
        found = rewritten(oracle.program, (0, -3))
        graph, roots, kinks, opaque = found.graph, found.roots, found.kinks, found.opaque
    except Exception:  # its outputs can still be limited
        graph = Graph(oracle.program, is_whole=True)
        roots, kinks, opaque = [graph.outputs[0], graph.outputs[-3]], {}, True
    arguments = (*roots, *graph.outputs[-2:])
    root = graph.add(Node("kink", arguments, roots[0].aval, unbound))
    limits = Limits(arguments, roots[1].shape, summed=(0,))
    return _scheduled(oracle, graph, root, kinks | {root: limits}, True, opaque)


_readings: weakref.WeakKeyDictionary[Oracle, Reading] = weakref.WeakKeyDictionary()


def read(oracle: Oracle) -> Reading:
    """The kinks of a traced loss. Nothing is run or compiled."""
    if oracle not in _readings:
        _readings[oracle] = _read(oracle)
    return _readings[oracle]
