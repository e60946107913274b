"""The kinks that a point can meet exactly: where a variable equals a constant, or another one.

Each such equation is a *tie*. The graph is run on descriptions of its entries, in place of numbers.
That takes NumPy alone where the data are known, so a plain call compiles nothing for it.
"""

import math
import weakref
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_rpb.program import moves
from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.forms import Choice, Kink, Support
from jax_rpb.program.kinks.graph import ancestors
from jax_rpb.program.kinks.nodes import CASTS, MOVES, Node
from jax_rpb.program.kinks.obstacles import attempted
from jax_rpb.program.kinks.rewriting import Rewriting, rewritten
from jax_rpb.program.kinks.schedule import Schedule
from jax_rpb.program.kinks.sets import Ball, Diamond, Interval
from jax_rpb.program.oracle import Oracle, Parameters

# The operands that an operation only moves. Any others are indices.
_MOVED = dict.fromkeys((*MOVES, "gather", "dynamic_slice", "real", "imag", "part"), slice(1))
_MOVED |= dict.fromkeys(("split", "unstack", "tile"), slice(1))
_MOVED |= dict.fromkeys(("concatenate", "stack", "pad", "complex"), slice(None))
_MOVED |= {"select_n": slice(1, None), "scatter": slice(0, 3, 2), "dynamic_update_slice": slice(2)}
_CROSSINGS = ("element", "operand", "stacked", "taken")
MOST_VARIABLES = 2**24  # which float32 can count


class _Entries(NamedTuple):
    """Each is `scale * (x[first] - x[second] - offset)`, or something else if the scale is NaN.

    The variables count from 1, and `x[0]` is 0.
    """

    scale: Any
    first: Any
    second: Any
    offset: Any


class Ties(NamedTuple):
    """`x[first] == x[second] + offset`, counted as in `_Entries`. A kink needs all of a group."""

    first: Any
    second: Any
    offset: Any
    is_valid: Any


def _numbers(*arrays: Any) -> Any:
    return jnp if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(arrays)) else np


def _described(value: Any) -> _Entries:
    if isinstance(value, _Entries):
        return value
    xp = _numbers(value)
    zeros = xp.zeros_like(value := xp.asarray(value))
    return _Entries(zeros - (1 + 1j if xp.iscomplexobj(value) else 1), zeros, zeros, value)


def _scaled(entries: _Entries, factor: Any) -> _Entries:
    xp = _numbers(entries, factor)
    return _Entries(*xp.broadcast_arrays(entries.scale * factor, *entries[1:]))


def _sum(a: _Entries, b: _Entries) -> _Entries:
    xp = _numbers(a, b)
    fields = xp.broadcast_arrays(*a, *b)
    a, b = _Entries(*fields[:4]), _Entries(*fields[4:])

    def chosen(condition: Any, one: _Entries, other: _Entries) -> _Entries:
        return _Entries(*(xp.where(condition, *pair) for pair in zip(one, other, strict=True)))

    def is_constant(own: _Entries) -> Any:
        return (own.scale == 0) | ((own.first == 0) & ~xp.isnan(own.scale))

    a, b = chosen(is_constant(a), b, a), chosen(is_constant(a), a, b)
    is_same = (a.first == b.first) & (a.second == b.second) & (a.offset == b.offset)
    is_difference = (a.scale == -b.scale) & (a.second == 0) & (b.second == 0)
    found = a._replace(scale=xp.where(is_difference, a.scale, np.nan), second=b.first)
    found = found._replace(offset=a.offset - b.offset)
    found = chosen(is_same, a._replace(scale=a.scale + b.scale), found)
    a = chosen(a.scale == 0, _described(xp.zeros_like(a.scale)), a)
    shift = xp.where(b.scale == 0, 0, b.scale * b.offset / a.scale)
    return chosen(is_constant(b), a._replace(offset=a.offset + shift), found)


def _may_be_simple(node: Node, x: Node) -> bool:
    """Given that its operands are."""
    if node is x or node.op in _CROSSINGS:
        return True
    if node.aval is not None and (not node.is_inexact or jnp.finfo(node.aval.dtype).bits < 32):
        return False
    if node.op in _MOVED:
        indices = set(node.inputs).difference(node.inputs[_MOVED[node.op]])
        return not any(index.varies for index in indices)
    is_scaled = node.op in ("mul", "div") and operations.is_piecewise_affine(node)
    return node.is_real and (is_scaled or node.op in ("add", "sub", "neg"))


def _plainly(node: Node, operands: list[Any]) -> Any:
    if _numbers(operands) is jnp or not operands:
        return node.apply(*operands)
    if node.op in CASTS:
        return np.asarray(operands[0]).astype(node.aval.dtype)
    found = moves.by_numpy(node.op, node.params, operands) if node.equation else None
    return node.apply(*operands) if found is None else found


def _applied(node: Node, values: Mapping[Node, Any], _: None) -> tuple[Any, None]:
    operands = [values[operand] for operand in node.inputs]
    if not node.varies:
        return _plainly(node, operands), None
    if node.op == "part":
        return _Entries(*map(node.apply, operands[0])), None
    if node.op in _MOVED:
        moved = range(len(operands))[_MOVED[node.op]]

        def field(k: int) -> Any:
            own = (_described(a)[k] if place in moved else a for place, a in enumerate(operands))
            return _plainly(node, list(own))

        return _Entries(*map(field, range(4))), None
    if node.op in ("add", "sub"):
        first, second = map(_described, operands)
        return _sum(first, second if node.op == "add" else _scaled(second, -1)), None
    if node.op == "neg":
        return _scaled(operands[0], -1), None
    entries, factor = sorted(operands, key=lambda a: not isinstance(a, _Entries))
    factor = _numbers(entries, factor).asarray(factor, entries.scale.dtype)
    return _scaled(entries, 1 / factor if node.op == "div" else factor), None


def _arranged(kink: Support) -> np.ndarray | None:
    """For each entry of a norm, its place among the real numbers of the arguments that vary."""
    if [(a.shape, a.is_real) for a in kink.arguments] == [(kink.shape, True)]:
        return np.arange(math.prod(kink.shape)).reshape(kink.shape)
    count, ones, numbered = 0, list[Any](), list[Any]()
    for argument in kink.arguments:
        parts = np.array([1] if argument.is_real else [1, 1j])
        numbers = count + np.arange(len(parts) * argument.aval.size).reshape(len(parts), -1)
        count += numbers.size * argument.varies
        ones.append(np.full(argument.shape, parts.sum()))
        numbered.append((parts @ numbers).reshape(argument.shape) if argument.varies else ones[-1])
    doubled = (one * (1 + a.varies) for a, one in zip(kink.arguments, ones, strict=True))
    with jax.core.eval_context():
        unit, twice, found = (np.asarray(kink.z(*own)) for own in (ones, doubled, numbered))
    is_linear = np.all(unit) and np.array_equal(twice, 2 * unit)
    return np.rint(found / unit).astype(np.int32) if is_linear else None


def _places(kink: Kink) -> np.ndarray | None:
    """Those of `_arranged`, with a row for each group. None if it has no ties."""
    if isinstance(kink, Choice):
        return np.arange(math.prod(kink.shape))[:, None]
    if not (isinstance(kink, Support) and isinstance(kink.over, Interval | Ball | Diamond)):
        return None
    if kink.clips or (places := _arranged(kink)) is None:
        return None
    axes = kink.over.axes
    last = np.moveaxis(places, axes, range(-len(axes), 0))
    return last.reshape(-1, math.prod(kink.shape[axis] for axis in axes))


def _operands(kink: Kink) -> tuple[Node, ...]:
    is_choice = isinstance(kink, Choice)
    return kink.arguments[:2] if is_choice else tuple(a for a in kink.arguments if a.varies)


class TieReader:
    """`groups` numbers each tie's group. The ties of one group are neighbours."""

    def __init__(self, rewriting: Rewriting) -> None:
        self._inputs, self._x = rewriting.graph.inputs, rewriting.graph.inputs[-1]
        operands = [a for kink in rewriting.written.values() for a in _operands(kink)]
        simple = set[Node]()
        for node in sorted(ancestors(operands)):
            is_own = (
                _may_be_simple(node, self._x) if node.varies else not operations.calls_back(node)
            )
            if is_own and simple.issuperset(node.inputs):
                simple.add(node)
        self._kinks, lengths = dict[Node, tuple[Kink, np.ndarray]](), [np.zeros(0, int)]
        for node, kink in rewriting.written.items():
            if simple.issuperset(_operands(kink)) and (places := _places(kink)) is not None:
                # A copy, which `Schedule` runs in the kink's own loop.
                own = Node("ties", _operands(kink), node.aval, node.apply, index=node.index)
                self._kinks[own] = kink, places
                lengths.append(np.full(len(places) * math.prod(own.scope.lengths), places.shape[1]))
        counts = np.concatenate(lengths)
        self.groups = np.repeat(np.arange(len(counts), dtype=np.int32), counts)
        sums = (n for n in ancestors(self._kinks) if n.op in ("add", "sub") or n in self._kinks)
        self.has_differences = any(sum(a.varies for a in node.inputs) > 1 for node in sums)
        self._schedule = Schedule(self._kinks)

    def _of_kink(self, node: Node, operands: list[Any]) -> _Entries:
        (kink, places), xp = self._kinks[node], _numbers(operands)
        if isinstance(kink, Choice):
            found = _sum(_described(operands[0]), _scaled(_described(operands[1]), -1))
            return _Entries(*(xp.broadcast_to(field, kink.shape).ravel() for field in found))

        def field(arrays: tuple[Any, ...]) -> Any:
            parts = [p for a in arrays for p in ((a.real, a.imag) if xp.iscomplexobj(a) else (a,))]
            flat = xp.concatenate([part.ravel() for part in parts])
            is_in_order = np.array_equal(places.ravel(), np.arange(len(flat)))
            return flat if is_in_order else flat[places.ravel()]

        return _Entries(*map(field, zip(*operands, strict=True)))

    def ties(self, parameters: Parameters, xp: Any) -> Ties:
        """`xp` is NumPy or `jax.numpy`."""

        def apply(node: Node, values: Mapping[Node, Any], _: None) -> tuple[Any, Any]:
            if node in self._kinks:
                return None, self._of_kink(node, [values[operand] for operand in node.inputs])
            return _applied(node, values, None)

        kind = self._x.aval
        zeros = xp.zeros(kind.shape, kind.dtype)
        own = _Entries(zeros + 1, xp.arange(1, kind.size + 1, dtype=kind.dtype), zeros, zeros)
        with np.errstate(all="ignore"):
            found = self._schedule.run(
                dict(zip(self._inputs, (*parameters, own), strict=True)), apply
            )
            parts = zip(*(found[node] for node in self._kinks), strict=True)
            scale, first, second, offset = (
                xp.concatenate([xp.asarray(a, kind.dtype).ravel() for a in own]) for own in parts
            )
            is_known, is_constant = xp.isfinite(scale + offset), (scale == 0) | (first == 0)
            is_valid = is_known & xp.where(
                is_constant, scale * offset == 0, (second == 0) | (offset == 0)
            )
        kept = (xp.where(is_valid & ~is_constant, field, 0) for field in (first, second, offset))
        first, second, offset = kept
        return Ties(first.astype(np.int32), second.astype(np.int32), offset, is_valid)


_readers = weakref.WeakKeyDictionary[Oracle, TieReader | None]()


def _reader(oracle: Oracle) -> TieReader | None:
    found = rewritten(oracle, oracle.is_constrained)
    if isinstance(found, str) or oracle.layout.size >= MOST_VARIABLES:
        return None
    reader = attempted(lambda: TieReader(found))
    return None if isinstance(reader, str) or not reader.groups.size else reader


def tie_reader(oracle: Oracle) -> TieReader | None:
    """None if the loss has no ties."""
    if oracle not in _readers:
        _readers[oracle] = _reader(oracle)
    return _readers[oracle]
