"""A loss whose kinks have been read, and its augmented Lagrangian."""

import dataclasses
import weakref
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.kinks.forms import Kink, Limits, prepared, working_dtype
from jax_rpb.program.kinks.graph import Graph, ancestors, typed_like, unbound
from jax_rpb.program.kinks.inlining import as_one_operation
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.rewriting import rewritten
from jax_rpb.program.kinks.schedule import Schedule
from jax_rpb.program.kinks.sets import typical_size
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


class _Found(NamedTuple):
    """Of a kink."""

    multiplier: Array
    duality_gap: Array
    size: Array | None


class _Program(NamedTuple):
    inputs: list[Node]
    schedule: Schedule
    outputs: list[Node]
    augmented: Node
    differentiated: set[Node]
    kinks: dict[Node, Kink]


@dataclass(frozen=True, eq=False)
class Reading:
    """The kinks of a loss."""

    multipliers: tuple[jax.ShapeDtypeStruct, ...]  # for each kink, after its loops' axes
    curved: bool  # some kink's argument is not piecewise affine in x
    opaque: bool  # something that may be nonsmooth was left unread
    _oracle: Oracle  # a copy, which does not keep the first alive
    _program: _Program | None = None
    is_rollout: bool = False  # see `Rewriting`

    def relax(
        self, x: Array, parameters: Parameters, estimates: tuple[Array, ...], penalties: Penalties
    ) -> Relaxed:
        """One pass through the loss, for a multiplier estimate and a penalty parameter per kink.

        With a penalty of zero, a kink's multiplier is its estimate, projected onto its set.
        """
        dtype, program = self._oracle.layout.dtype, self._program
        nothing = jnp.zeros((), dtype)
        if program is None:
            value, gradient, aux = self._oracle.answer(x, parameters)
            sizes = jnp.zeros(0, dtype)
            return Relaxed(value, aux, value.astype(dtype), gradient, (), sizes, nothing)

        def run(x: Array, zeros: list[Array], last: list[Array]) -> tuple[Array, Any]:
            given = with_last(parameters, last)
            values, found = _run(program, x, given, estimates, penalties, zeros)
            return values[program.augmented], ([values[node] for node in program.outputs], found)

        (augmented, (outputs, found)), (gradient, weights, payload) = jax.value_and_grad(
            run, (0, 1, 2), has_aux=True
        )(x, self.zeros(), parameters[-1:] if self._oracle.payload else [])
        gradient = jnp.concatenate([gradient, *payload])
        value, _, aux = jax.tree.unflatten(jax.tree.structure(self._oracle.outputs), outputs)
        concavity = nothing
        for k, one in enumerate(found):
            concave = jnp.where(weights[k] < 0, -weights[k] * one.duality_gap, 0)
            concavity += jnp.sum(concave).astype(dtype)
        multipliers = tuple(one.multiplier for one in found)
        sizes = jnp.stack([_overall(one.size).astype(dtype) for one in found])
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
        if self._program is None:
            return self._oracle.value(x, parameters).astype(x.dtype), ()
        given = parameters, estimates, penalties, zeros
        values, found = _run(self._program, x, *given, second_order=True)
        return values[self._program.augmented].astype(x.dtype), tuple(k.multiplier for k in found)

    @property
    def _kinks(self) -> list[tuple[Kink, jax.ShapeDtypeStruct]]:
        kinks = [] if self._program is None else self._program.kinks.values()
        return list(zip(kinks, self.multipliers, strict=True))

    def zeros(self) -> list[Array]:
        return [
            jnp.zeros(like.shape[: like.ndim - len(kink.shape)] + kink.output_shape, like.dtype)
            for kink, like in self._kinks
        ]

    def middles(self) -> tuple[Array, ...]:
        """Multiplier estimates that favour neither side of a kink."""
        return tuple(jnp.full(like.shape, kink.middle, like.dtype) for kink, like in self._kinks)

    def spread(self, weights: list[Array]) -> tuple[Array, ...]:
        """Shaped to broadcast against the multipliers."""
        return tuple(
            jnp.expand_dims(weight, [axis - len(kink.shape) for axis in kink.reduced])
            for weight, (kink, _) in zip(weights, self._kinks, strict=True)
        )


def _overall(sizes: Any) -> Array:
    """From one for each pass of a loop."""
    return typical_size(sizes) if sizes.ndim else sizes


def _run(
    program: _Program,
    x: Array,
    parameters: Parameters,
    estimates: tuple[Array, ...],
    penalties: Penalties,
    zeros: list[Array],
    second_order: bool = False,
) -> tuple[dict[Node, Any], list[_Found]]:
    places = {node: k for k, node in enumerate(program.kinks)}

    def apply(node: Node, values: Mapping[Node, Any], given: Any) -> tuple[Any, _Found | None]:
        if second_order and node.op == "unsmoothed":
            least = float(jnp.finfo(working_dtype(node)).tiny) ** (1 / 3)
            return node.apply(*(values[a] for a in node.inputs), least=least), None
        if (kink := program.kinks.get(node)) is None:
            return _evaluated(node, values, node in program.differentiated), None
        working, size = working_dtype(node), None
        arguments = prepared((values[a] for a in node.inputs), working)
        estimate, penalty = prepared((given[0], penalties[places[node]]), working)
        envelope = kink.second_order_envelope if second_order else kink.envelope
        output, multiplier, duality_gap = envelope(arguments, estimate, penalty, given[1])
        if not second_order:
            true = prepared((values[a] for a in kink.arguments), working)
            size = kink.size(jax.lax.stop_gradient(true))
        return typed_like(node.aval, output.reshape(node.shape)), _Found(
            multiplier, duality_gap, size
        )

    values = dict(zip(program.inputs, (*parameters, x), strict=True))
    given = {node: (estimates[k], zeros[k]) for node, k in places.items()}
    found = program.schedule.run(values, apply, given)
    return values, [found[node] for node in program.kinks]


def _evaluated(node: Node, values: Mapping[Node, Any], is_differentiated: bool) -> Any:
    operands = [values[operand] for operand in node.inputs]
    if not is_differentiated:  # tracing a derivative that is never used takes time
        pairs = zip(node.inputs, operands, strict=True)
        operands = [jax.lax.stop_gradient(v) if n.slopes and n.is_inexact else v for n, v in pairs]
    return node.apply(*operands)


def _scheduled(
    oracle: Oracle, graph: Graph, root: Node, kinks: dict[Node, Kink], curved: bool, opaque: bool
) -> Reading:
    def needs(node: Node) -> tuple[Node, ...]:
        return (*node.inputs, *kinks[node].arguments) if node in kinks else node.inputs

    schedule = Schedule([root, *graph.outputs, *graph.effects, *kinks], needs)
    program = _Program(graph.inputs, schedule, graph.outputs, root, ancestors([root]), kinks)
    shapes = tuple(
        jax.ShapeDtypeStruct((*node.scope.lengths, *kink.shape), working_dtype(node))
        for node, kink in kinks.items()
    )
    return Reading(shapes, curved, opaque, dataclasses.replace(oracle), program)


def _read(oracle: Oracle) -> Reading:
    if oracle.supplies_subgradient or isinstance(found := rewritten(oracle), str):
        return Reading((), False, True, dataclasses.replace(oracle))
    if not found.kinks:
        return Reading((), False, found.opaque, dataclasses.replace(oracle))
    read = _scheduled(oracle, found.graph, found.roots[0], found.kinks, found.curved, found.opaque)
    return dataclasses.replace(read, is_rollout=found.is_rollout)


def read_with_constraints(oracle: Oracle) -> Reading:
    """The kinks of the loss and of its constraints, and last those constraints' `Limits`."""
    if isinstance(found := rewritten(oracle, with_constraints=True), str):
        graph = as_one_operation(oracle)  # its outputs can still be limited
        roots, kinks, opaque = [graph.outputs[0], graph.outputs[-3]], {}, True
    else:
        graph, roots, kinks, opaque = found.graph, found.roots, found.kinks, found.opaque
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
