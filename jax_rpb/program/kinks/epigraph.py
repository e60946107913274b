"""The epigraph form of a loss and its constraints: a smooth problem in more variables.

Each kink is a sum of *groups*, and each group the largest of some smooth pieces, or their 2-norm.
A group is replaced by its *level*, a new variable that must be at least that large.

A kink that only adds to the loss needs no more. One that is *nested*, in another kink, a constraint
or a curved function, is read from a further variable, which a *link* ties to the sum of its levels.
The sum of the k largest z is the least over s of `k s + sum(max(z - s, 0))`, so s is one more.
So is each value that is lifted, and its defects follow the constraints.
"""

import collections
import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.program import jaxprs
from jax_rpb.program.kinks import lifting, nesting, operations
from jax_rpb.program.kinks.forms import Choice, Kink, Support, prepared
from jax_rpb.program.kinks.graph import ancestors, typed_like
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.rewriting import rewritten
from jax_rpb.program.kinks.schedule import Schedule, plainly
from jax_rpb.program.kinks.sets import AS_INFINITE, Ball, Diamond, Interval, Simplex
from jax_rpb.program.oracle import Oracle, Parameters

LEAST_NORM = 1e-18  # float32 can hold its square, and the program is run in float64


class Block(NamedTuple):
    """Groups of one kind. Their pieces make a matrix, with a column for each group."""

    is_norm: bool
    pieces: int
    groups: int


class Run(NamedTuple):
    """Groups that go through the same `length` links several times over."""

    first: int | None  # of those links. None if they have none
    length: int
    repeats: int


class _Part(NamedTuple):
    """The groups of one kink. They lie in `repeats` runs, which are summed to give its outputs.

    The counts are for one pass of the `loops` that it is in.
    """

    is_norm: bool
    pieces: int
    repeats: int
    outputs: int
    is_nested: bool
    thresholds: int = 0
    loops: tuple[int, ...] = ()

    @property
    def run(self) -> int:
        return math.prod(self.loops) * self.outputs

    @property
    def groups(self) -> int:
        return self.repeats * self.run

    def by_pass(self, levels: Array) -> Array:
        return jnp.moveaxis(levels.reshape(self.repeats, *self.loops, self.outputs), 0, -2)

    def by_run(self, pieces: Array) -> Array:
        """A column for each group."""
        pieces = pieces.reshape(-1, self.pieces, self.repeats, self.outputs)
        return jnp.moveaxis(pieces, 0, 2).reshape(self.pieces, -1)


class _Arrays(NamedTuple):
    """Of a part: what it is given, or what it has found."""

    groups: Array  # their levels, or their pieces
    thresholds: Array
    nested: Array


class Values(NamedTuple):
    objective: Array
    rows: Array  # the constraints, the defects, and then the pieces of each block
    variables: Array  # x, the lifted values, the thresholds, and the nested kinks


def _lengths(kink: Kink, axes: tuple[int, ...]) -> int:
    return math.prod(kink.shape[axis] for axis in axes)


def _parts(kink: Kink, is_nested: bool) -> list[_Part]:
    """The last gives the kink's value."""
    repeats, outputs = _lengths(kink, kink.summed), math.prod(kink.output_shape)
    if not isinstance(kink, Support) or isinstance(kink.over, Interval):
        return [_Part(False, 2, repeats, outputs, is_nested)]
    over, length = kink.over, _lengths(kink, kink.over.axes)
    if isinstance(over, Ball):
        clipped = [_Part(False, 2, 1, math.prod(kink.shape), True)] if kink.clips else []
        return [*clipped, _Part(True, length, repeats, outputs, is_nested)]
    if not isinstance(over, Simplex | Diamond):
        raise NotImplementedError("its eigenvalues or singular values need a semidefinite cone")
    length *= 2 if isinstance(over, Diamond) else 1
    if over.count == 1:
        return [_Part(False, length, repeats, outputs, is_nested)]
    return [_Part(False, 2, length * repeats, outputs, is_nested, repeats * outputs)]


def _by_group(kink: Kink, array: Array, axes: tuple[int, ...]) -> Array:
    """With `axes` along the first of two, and the kink's groups in their order along the second."""
    first = (*axes, *kink.summed)
    order = (*first, *(axis for axis in range(array.ndim) if axis not in first))
    return jnp.transpose(array, order).reshape(_lengths(kink, axes), -1)


def _inputs(node: Node) -> tuple[Node, ...]:
    """A "provided" node's second is for weights that make no norm, which this form refuses."""
    return (node.inputs[0], *node.inputs[2:]) if node.op == "provided" else node.inputs


def _sources(node: Node) -> tuple[Node, ...]:
    return node.sources if node.op == "carry" else _inputs(node)


def _degrees(steps: list[Node], variables: set[Node]) -> dict[Node, float]:
    """One above 2 counts as infinite, which ends the passes that a loop needs."""
    degrees, before = dict.fromkeys(steps, 0.0), None
    while degrees != before:
        before = dict(degrees)
        for node in steps:
            operands = [degrees[operand] for operand in _sources(node)]
            degree = 1 if node in variables else operations.degree(node, operands)
            degrees[node] = degree if degree <= 2 else math.inf
    return degrees


def _nested(
    steps: list[Node], rows: list[Node], kinks: dict[Node, Kink], degrees: dict[Node, float]
) -> set[Node]:
    """The nodes that reach those `rows`, or reach the loss by anything but a fixed weight."""
    found = list(rows)
    for node in steps:
        operands = [min(degrees[operand], 1) for operand in _sources(node)]
        if node in kinks or operations.degree(node, operands) > 1:
            found += _sources(node)
    return ancestors(found, _sources)


def _has_own_rule(node: Node) -> bool:
    if node.equation is None or not node.slopes or operations.is_smooth_rule(node.params):
        return False
    inner = (e for p in operations.programs(node.params) for e in jaxprs.equations(p))
    return any(e.primitive.name in jaxprs.CUSTOM_RULES for e in (node.equation, *inner))


class Epigraph:
    """Raises `NotImplementedError`, with the reason, if the loss has no such form."""

    def __init__(self, oracle: Oracle, lifts: bool = False) -> None:
        if isinstance(rewriting := rewritten(oracle, oracle.is_constrained), str):
            raise NotImplementedError(rewriting)
        self._rewriting, kinks, roots = rewriting, rewriting.kinks, rewriting.roots
        steps, x = sorted(ancestors(roots, _sources)), rewriting.graph.inputs[-1]
        if any(node.varies and operations.calls_back(node) for node in steps):
            raise NotImplementedError("it calls back into Python, and so has no second derivative")
        degrees = _degrees(steps, {x, *kinks})
        lifted = lifting.lifted(steps, degrees, kinks, _sources) if lifts else []
        degrees = _degrees(steps, {x, *kinks, *lifted}) if lifted else degrees
        self._schedule = Schedule(roots, _inputs, lifted)
        self._lifted = {node: (*node.scope.lengths, *node.shape) for node in lifted}
        rows = [*roots[1:], *(operand for node in lifted for operand in _sources(node))]
        nested = _nested(steps, rows, kinks, degrees)
        self._parts = {
            node: [
                p._replace(loops=node.scope.lengths) for p in _parts(kinks[node], node in nested)
            ]
            for node in steps
            if node in kinks
        }
        self._all = parts = [part for own in self._parts.values() for part in own]
        # By kind, so that those of one block lie together.
        self._order = sorted(range(len(parts)), key=lambda k: parts[k][:2])
        self._sorted = [parts[k] for k in self._order]

        self.constraints = roots[1].aval.size if roots[1:] else 0
        self.defects = sum(map(math.prod, self._lifted.values()))
        self._thresholds = [math.prod(part.loops) * part.thresholds for part in parts]
        self._links = [part.run * part.is_nested for part in parts]
        self.links = sum(self._links)
        self.size = x.aval.size + self.defects + sum(self._thresholds) + self.links
        counts = collections.Counter[tuple[bool, int]]()
        for part in self._sorted:
            counts[part[:2]] += part.groups
        self.blocks = tuple(Block(*kind, groups) for kind, groups in counts.items())
        ends = list(itertools.accumulate(self._links))
        self.runs = tuple(
            Run(ends[k] - part.run if part.is_nested else None, part.run, part.repeats)
            for k, part in zip(self._order, self._sorted, strict=True)
        )

        rows += [operand for node in kinks for operand in node.inputs]
        self.rows_are_affine = all(degrees.get(row, 0) <= 1 for row in rows)
        self.is_quadratic = self.rows_are_affine and degrees[roots[0]] <= 2
        sums = {node for node, own in self._parts.items() if own[-1].thresholds}
        self.always_fits = nesting.always_fits(steps, roots, kinks, sums)
        # Its derivatives are not sure to be those of its values.
        self.is_in_doubt = rewriting.opaque or any(map(_has_own_rule, steps))

    def limits(self, parameters: Parameters) -> list[Array] | None:
        """The constraints' lower and upper."""
        graph = self._rewriting.graph
        if len(self._rewriting.roots) == 1:
            return None
        values = dict(zip(graph.inputs, parameters, strict=False))
        Schedule(graph.outputs[-2:]).run(values)
        return [values[node] for node in graph.outputs[-2:]]

    def _given(self, variables: Array, levels: Array) -> dict[Node, Any]:
        by_block = _split(levels, [part.groups for part in self._sorted])
        by_part, count = dict(zip(self._order, by_block, strict=True)), len(self._all)
        n = self._rewriting.graph.inputs[-1].aval.size
        lifted = _split(variables[n:], list(map(math.prod, self._lifted.values())))
        rest = _split(variables[n + self.defects :], [*self._thresholds, *self._links])
        given = (
            _Arrays(
                part.by_pass(by_part[k]),
                rest[k].reshape(*part.loops, part.thresholds),
                rest[count + k].reshape(*part.loops, part.outputs * part.is_nested),
            )
            for k, part in enumerate(self._all)
        )
        kinks = {node: list(itertools.islice(given, len(own))) for node, own in self._parts.items()}
        pairs = zip(self._lifted.items(), lifted, strict=True)
        return kinks | {n: typed_like(n.aval, own.reshape(shape)) for (n, shape), own in pairs}

    def values(
        self, parameters: Parameters, variables: Array, levels: Array | None = None
    ) -> Values:
        """With no `levels`, all takes its true value, and only x is read of `variables`."""
        inputs, roots = self._rewriting.graph.inputs, self._rewriting.roots
        x = variables[: inputs[-1].aval.size]

        def apply(node: Node, values: Mapping[Node, Any], given: Any) -> tuple[Any, Any]:
            operands = [values[operand] for operand in _inputs(node)]
            if (kink := self._rewriting.kinks.get(node)) is not None:
                output, found = _kink(kink, self._parts[node], prepared(operands, x.dtype), given)
                return typed_like(node.aval, output.reshape(node.shape)), found
            if node.op == "provided":
                holds = jnp.all(jnp.stack([jnp.all(weight >= 0) for weight in operands[1:]]))
                return operands[0] * jnp.where(holds, 1, jnp.nan).astype(node.aval.dtype), None
            if node.op == "unsmoothed":
                return node.apply(*operands, least=LEAST_NORM), None
            if node.op == "cumsum" and given is not None:
                return given, lifting.accumulated(node, given, *operands)
            value = plainly(node, values)[0]
            return value if given is None else given, value if node in self._lifted else None

        values: dict[Node, Any] = dict(zip(inputs, (*parameters, x), strict=True))
        given = None if levels is None else self._given(variables, levels)
        emitted = self._schedule.run(values, apply, given)
        found = [arrays for node in self._parts for arrays in emitted[node]]
        objective, *rows = prepared((values[root] for root in roots), x.dtype)
        lifted = [a.ravel() for a in prepared((emitted[node] for node in self._lifted), x.dtype)]
        if lifted:
            computed = jnp.concatenate(lifted)
            taken = slice(x.size, x.size + self.defects)
            rows.append(jnp.zeros_like(computed) if given is None else variables[taken] - computed)
        for block in self.blocks:
            pairs = zip(self._order, self._sorted, strict=True)
            own = [part.by_run(found[k].groups) for k, part in pairs if part[:2] == block[:2]]
            rows.append(jnp.concatenate(own, axis=1).ravel())
        more = (*lifted, *(one.thresholds for one in found), *(one.nested for one in found))
        completed = jnp.concatenate([x, *(array.ravel() for array in more if array.size)])
        return Values(objective, jnp.concatenate([x[:0], *rows]), completed)


def _split(vector: Array, lengths: list[int]) -> list[Array]:
    ends = [0, *itertools.accumulate(lengths)]
    return [vector[start:end] for start, end in itertools.pairwise(ends)]


def _output(part: _Part, pieces: Array, given: _Arrays | None) -> tuple[Array, _Arrays]:
    if given is None:
        levels = jnp.linalg.norm(pieces, axis=0) if part.is_norm else jnp.max(pieces, axis=0)
        output = jnp.sum(levels.reshape(part.repeats, part.outputs), axis=0)
    else:
        output = given.nested if part.is_nested else jnp.sum(given.groups, axis=0)
    return output, _Arrays(pieces, output[:0], output if part.is_nested else output[:0])


def _kink(
    kink: Kink, parts: list[_Part], arguments: list[Array], given: list[_Arrays] | None
) -> tuple[Array, list[_Arrays]]:
    first, last = (None, None) if given is None else (given[0], given[-1])
    if isinstance(kink, Choice):
        sides, sign = kink.pieces(arguments)
        pieces = jnp.concatenate([_by_group(kink, side, ()) for side in sides])
        output, found = _output(parts[0], pieces, first)
        return jnp.ravel(sign).astype(sides.dtype) * output, [found]
    assert isinstance(kink, Support)
    over, inner, part = kink.over, list[_Arrays](), parts[-1]
    z = _by_group(kink, kink.sign * jnp.broadcast_to(kink.z(*arguments), kink.shape), over.axes)
    if isinstance(over, Interval | Diamond):
        z = jnp.concatenate([z, -z])
    if kink.clips:
        clipped, *inner = _output(parts[0], _ramps(z), first)
        z = clipped.reshape(z.shape)
    if not (isinstance(over, Simplex | Diamond) and over.count > 1):
        output, found = _output(part, z, last)
        return kink.sign * output, [*inner, found]
    threshold = _between(z, over.count) if last is None else last.thresholds
    output, found = _output(part, _ramps(z - threshold), last)
    total = over.count * jnp.sum(threshold.reshape(-1, part.outputs), axis=0)
    return kink.sign * (total + output), [found._replace(thresholds=threshold)]


def _between(z: Array, count: int) -> Array:
    """A threshold below so many of the largest. It ties with none, for a sum that is concave."""
    ordered = jnp.sort(z, axis=0)
    last, following = ordered[-count], ordered[max(len(z) - count - 1, 0)]
    return jnp.where(following > -AS_INFINITE, (last + following) / 2, last)


def _ramps(z: Array) -> Array:
    return jnp.stack([z.ravel(), jnp.zeros_like(z.ravel())])
