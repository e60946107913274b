"""The epigraph form of a loss and its constraints: a smooth problem in more variables.

Each kink is a sum of *groups*, and each group the largest of some smooth pieces, or their 2-norm.
A group is replaced by its *level*, a new variable that must be at least that large.

A kink that only adds to the loss needs no more. One that is *nested*, in another kink, a constraint
or a curved function, is read from a further variable, which a *link* ties to the sum of its levels.
The sum of the k largest z is the least over s of `k s + sum(max(z - s, 0))`, so s is one more.
"""

import collections
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.program import jaxprs
from jax_rpb.program.kinks import convexity, operations
from jax_rpb.program.kinks.forms import Choice, Kink, Support, prepared
from jax_rpb.program.kinks.graph import typed_like
from jax_rpb.program.kinks.nodes import Node
from jax_rpb.program.kinks.rewriting import Rewriting, rewritten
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
    """The groups of one kink. They lie in `repeats` runs, which are summed to give its outputs."""

    is_norm: bool
    pieces: int
    repeats: int
    outputs: int
    is_nested: bool
    thresholds: int = 0

    @property
    def groups(self) -> int:
        return self.repeats * self.outputs


class Values(NamedTuple):
    objective: Array
    rows: Array  # the constraints, and then the pieces of each block
    variables: Array  # x, the thresholds, and the nested kinks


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


def _in_order(roots: list[Node]) -> list[Node]:
    found, waiting = set[Node](), list(roots)
    while waiting:
        if (node := waiting.pop()) not in found:
            found.add(node)
            waiting += _inputs(node)
    return sorted(found, key=lambda node: node.index)


def _degrees(steps: list[Node], x: Node, kinks: dict[Node, Kink]) -> dict[Node, float]:
    degrees: dict[Node, float] = {}
    for node in steps:
        operands = [degrees[operand] for operand in _inputs(node)]
        degrees[node] = 1 if node is x or node in kinks else operations.degree(node, operands)
    return degrees


def _nested(steps: list[Node], rewriting: Rewriting, degrees: dict[Node, float]) -> set[Node]:
    """The nodes that reach the loss by anything but a fixed weight."""
    found = set(rewriting.roots[1:])
    for node in reversed(steps):
        operands = [min(degrees[operand], 1) for operand in _inputs(node)]
        if node in found or node in rewriting.kinks or operations.degree(node, operands) > 1:
            found.update(_inputs(node))
    return found


def _has_own_rule(node: Node) -> bool:
    if node.equation is None or not node.slopes or operations.is_smooth_rule(node.params):
        return False
    inner = (e for p in operations.programs(node.params) for e in jaxprs.equations(p))
    return any(e.primitive.name in jaxprs.CUSTOM_RULES for e in (node.equation, *inner))


class Epigraph:
    """Raises `NotImplementedError`, with the reason, if the loss has no such form."""

    def __init__(self, oracle: Oracle) -> None:
        rewriting = rewritten(oracle.program, (0, -3) if oracle.is_constrained else (0,))
        self._rewriting, kinks, roots = rewriting, rewriting.kinks, rewriting.roots
        self._steps, x = _in_order(roots), rewriting.graph.inputs[-1]
        if any(node.varies and operations.calls_back(node) for node in self._steps):
            raise NotImplementedError("it calls back into Python, and so has no second derivative")
        degrees = _degrees(self._steps, x, kinks)
        nested = _nested(self._steps, rewriting, degrees)
        self._parts = {node: _parts(kink, node in nested) for node, kink in kinks.items()}
        parts = [part for node in self._steps for part in self._parts.get(node, ())]
        # By kind, so that those of one block lie together.
        self._order = sorted(range(len(parts)), key=lambda k: parts[k][:2])
        self._sorted = [parts[k] for k in self._order]

        self.constraints = roots[1].aval.size if roots[1:] else 0
        self.thresholds = sum(part.thresholds for part in parts)
        self.links = sum(part.outputs for part in parts if part.is_nested)
        self.size = x.aval.size + self.thresholds + self.links
        counts = collections.Counter[tuple[bool, int]]()
        for part in self._sorted:
            counts[part[:2]] += part.groups
        self.blocks = tuple(Block(*kind, groups) for kind, groups in counts.items())
        ends = list(itertools.accumulate(part.outputs * part.is_nested for part in parts))
        self.runs = tuple(
            Run(ends[k] - part.outputs if part.is_nested else None, part.outputs, part.repeats)
            for k, part in zip(self._order, self._sorted, strict=True)
        )

        rows = (*roots[1:], *(a for node in kinks for a in node.inputs))
        self.rows_are_affine = all(degrees.get(row, 0) <= 1 for row in rows)
        self.is_quadratic = self.rows_are_affine and degrees[roots[0]] <= 2
        sums = {node for node, own in self._parts.items() if own[-1].thresholds}
        self.always_fits = convexity.always_fits(self._steps, roots, kinks, sums)
        # Its derivatives are not sure to be those of its values.
        self.is_in_doubt = rewriting.opaque or any(map(_has_own_rule, self._steps))

    def limits(self, parameters: Parameters) -> list[Array] | None:
        """The constraints' lower and upper."""
        graph = self._rewriting.graph
        if len(self._rewriting.roots) == 1:
            return None
        values = dict(zip(graph.inputs, parameters, strict=False))
        for node in (node for node in _in_order(graph.outputs[-2:]) if node not in values):
            values[node] = node.apply(*(values[operand] for operand in node.inputs))
        return [values[node] for node in graph.outputs[-2:]]

    def values(
        self, parameters: Parameters, variables: Array, levels: Array | None = None
    ) -> Values:
        """With no `levels`, each kink takes its true value, and only x is read of `variables`."""
        inputs, roots = self._rewriting.graph.inputs, self._rewriting.roots
        n, by_part = inputs[-1].aval.size, None
        if levels is not None:
            pieces = _split(levels, [part.groups for part in self._sorted])
            by_part = dict(zip(self._order, pieces, strict=True))
        run = _Pass(variables, n, n + self.thresholds, by_part, [], [], [])
        values: dict[Node, Any] = dict(zip(inputs, (*parameters, variables[:n]), strict=True))
        for node in (node for node in self._steps if node not in values):
            operands = [values[operand] for operand in _inputs(node)]
            if (kink := self._rewriting.kinks.get(node)) is not None:
                output = run.kink(kink, self._parts[node], prepared(operands, variables.dtype))
                values[node] = typed_like(node.aval, output.reshape(node.shape))
            elif node.op == "provided":
                holds = jnp.all(jnp.stack([jnp.all(weight >= 0) for weight in operands[1:]]))
                values[node] = operands[0] * jnp.where(holds, 1, jnp.nan).astype(node.aval.dtype)
            elif node.op == "unsmoothed":
                values[node] = node.apply(*operands, least=LEAST_NORM)
            else:
                values[node] = node.apply(*operands)
        objective, *rows = prepared((values[root] for root in roots), variables.dtype)
        for block in self.blocks:
            pairs = zip(self._order, self._sorted, strict=True)
            own = [run.pieces[k] for k, part in pairs if part[:2] == block[:2]]
            rows.append(jnp.concatenate(own, axis=1).ravel())
        completed = jnp.concatenate([variables[:n], *run.thresholds, *run.nested])
        return Values(objective, jnp.concatenate([variables[:0], *rows]), completed)


def _split(vector: Array, lengths: list[int]) -> list[Array]:
    return jnp.split(vector, np.cumsum(lengths)[:-1]) if lengths else []


@dataclass
class _Pass:
    """What one pass through the loss has met of its kinks."""

    variables: Array
    next_threshold: int
    next_nested: int
    levels: dict[int, Array] | None
    pieces: list[Array]
    thresholds: list[Array]
    nested: list[Array]

    def kink(self, kink: Kink, parts: list[_Part], arguments: list[Array]) -> Array:
        if isinstance(kink, Choice):
            sides, sign = kink.pieces(arguments)
            pieces = jnp.concatenate([_by_group(kink, side, ()) for side in sides])
            return jnp.ravel(sign).astype(sides.dtype) * self._output(parts[0], pieces)
        assert isinstance(kink, Support)
        over = kink.over
        z = _by_group(kink, kink.sign * jnp.broadcast_to(kink.z(*arguments), kink.shape), over.axes)
        if isinstance(over, Interval | Diamond):
            z = jnp.concatenate([z, -z])
        if kink.clips:
            z = self._output(parts[0], _ramps(z)).reshape(z.shape)
        if not (isinstance(over, Simplex | Diamond) and over.count > 1):
            return kink.sign * self._output(parts[-1], z)
        part, start = parts[0], self.next_threshold
        self.next_threshold += part.thresholds
        threshold = self.variables[start : self.next_threshold]
        if self.levels is None:
            threshold = _between(z, over.count)
        self.thresholds.append(threshold)
        total = over.count * jnp.sum(threshold.reshape(-1, part.outputs), axis=0)
        return kink.sign * (total + self._output(part, _ramps(z - threshold)))

    def _output(self, part: _Part, pieces: Array) -> Array:
        if self.levels is not None:
            levels = self.levels[len(self.pieces)]
        else:
            levels = jnp.linalg.norm(pieces, axis=0) if part.is_norm else jnp.max(pieces, axis=0)
        self.pieces.append(pieces)
        output = jnp.sum(levels.reshape(part.repeats, part.outputs), axis=0)
        if part.is_nested:
            start, self.next_nested = self.next_nested, self.next_nested + part.outputs
            output = output if self.levels is None else self.variables[start : self.next_nested]
            self.nested.append(output)
        return output


def _between(z: Array, count: int) -> Array:
    """A threshold below so many of the largest. It ties with none, for a sum that is concave."""
    ordered = jnp.sort(z, axis=0)
    last, following = ordered[-count], ordered[max(len(z) - count - 1, 0)]
    return jnp.where(following > -AS_INFINITE, (last + following) / 2, last)


def _ramps(z: Array) -> Array:
    return jnp.stack([z.ravel(), jnp.zeros_like(z.ravel())])
