"""Check facts about the data: each is one more node of the graph, which does not depend on x."""

import functools
import heapq
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.program import devices
from jax_rpb.program.box import Box
from jax_rpb.program.convexity.analysis import Analysis
from jax_rpb.program.convexity.signs import About, Fact
from jax_rpb.program.convexity.traits import UNKNOWN
from jax_rpb.program.kinks import operations
from jax_rpb.program.kinks.graph import ancestors, typed_like, unbound
from jax_rpb.program.kinks.nodes import ENTRIES, EXITS, Node
from jax_rpb.program.kinks.schedule import Schedule, plainly
from jax_rpb.program.oracle import Parameters
from jax_rpb.program.sparsity.colouring import AT_ONCE

MOST_ENTRIES = 2**22  # of the Hessians of one array: one quadratic form in 2,048 variables
ROUNDINGS = 4.0  # of a Hessian with a unit diagonal, by which it may miss being semidefinite

_FLAG = jax.core.ShapedArray((), np.dtype(bool))


@numerics.own_arithmetic
def _has_negative_eigenvalue(hessians: Array) -> Array:
    """Each is scaled to a unit diagonal, so that no variable's unit hides another's curvature."""
    diagonal = jnp.diagonal(hessians, axis1=-2, axis2=-1)
    scales = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    scaled = hessians * scales[..., None] * scales[..., None, :]
    size = jnp.maximum(jnp.linalg.norm(scaled, axis=(-2, -1), keepdims=True), 1)
    shift = ROUNDINGS * numerics.eps(scaled) * size * jnp.eye(scaled.shape[-1], dtype=size.dtype)
    has_empty_rows = jnp.all((diagonal > 0)[..., None] | (hessians == 0))
    return ~(has_empty_rows & jnp.all(jnp.linalg.cholesky(scaled + shift)[..., -1, -1] > 0))


class _QuadraticPart:
    """Of a node: its squares and products, as a function of a few affine arrays, its `leaves`."""

    def __init__(self, analysis: Analysis, top: Node) -> None:
        def terms(node: Node) -> list[Node]:
            rule = analysis.rules[node]
            return [a for a in rule.operands if rule.is_linear and analysis.of(a).quadratic]

        self._sums = {node: terms(node) for node in sorted(ancestors([top], terms))}
        products = [node for node in self._sums if not analysis.rules[node].is_linear]
        self._factors, self.leaves = list[Node](), list[Node]()
        seen = {a for node in products for a in node.inputs if a.varies}
        waiting = sorted((-node.index, node) for node in seen)
        while waiting:
            node = heapq.heappop(waiting)[1]
            is_affine = node.is_real and analysis.traits.get(node, UNKNOWN).is_affine
            is_only = is_affine and not (waiting or self.leaves)
            if is_only or node.op in (*ENTRIES, *EXITS, "input") or node.scope is not top.scope:
                self.leaves.append(node)
                continue
            self._factors.insert(0, node)
            for operand in {a for a in node.inputs if a.varies} - seen:
                seen.add(operand)
                heapq.heappush(waiting, (-operand.index, operand))
        self._products, self._top = set(products), top
        steps = (*self._factors, *self._sums)
        self.data = tuple({a: None for node in steps for a in node.inputs if not a.varies})

    @property
    def can_be_checked(self) -> bool:
        if not all(leaf.is_real for leaf in self.leaves):
            return False
        return self._top.aval.size * sum(a.aval.size for a in self.leaves) ** 2 <= MOST_ENTRIES

    def _value(self, data: tuple[Any, ...], point: Array) -> Array:
        values, sums = dict(zip(self.data, data, strict=True)), dict[Node, Any]()
        ends = np.cumsum([leaf.aval.size for leaf in self.leaves])
        for leaf, part in zip(self.leaves, jnp.split(point, ends[:-1]), strict=True):
            values[leaf] = typed_like(leaf.aval, part.reshape(leaf.shape))
        for node in self._factors:
            values[node] = plainly(node, values)[0]
        for node, terms in self._sums.items():
            own = {a: sums[a] for a in terms}
            if node not in self._products:  # its other terms are accounted for
                others = (a for a in node.inputs if a.varies and a not in own)
                own |= {a: typed_like(a.aval, jnp.zeros(a.shape, a.aval.dtype)) for a in others}
            sums[node] = plainly(node, values | own)[0]
        return devices.retyped(sums[self._top], frozenset()).astype(point.dtype)

    def bends(self, sign: int, *data: Any) -> Array:
        dtype = jnp.promote_types(self._top.aval.dtype, np.float32)
        point = jnp.zeros(sum(leaf.aval.size for leaf in self.leaves), dtype)
        # XLA would work out the Hessian of constants while it compiles, and very slowly.
        data = jax.lax.optimization_barrier(data)
        slopes = jax.jacrev(functools.partial(self._value, data))

        def column(unit: Array) -> Array:
            return jax.jvp(slopes, (point,), (unit,))[1]

        # A sparse product takes memory for each of its entries, in each column.
        is_sparse = any(node.op.startswith(("bcoo", "bcsr")) for node in self._factors)
        units = jnp.eye(len(point), dtype=dtype)
        with jax.default_matmul_precision("highest"):
            columns = (
                jax.lax.map(column, units, batch_size=AT_ONCE)
                if is_sparse
                else jax.vmap(column)(units)
            )
        hessians = jnp.moveaxis(columns, 0, -2)
        return _has_negative_eigenvalue(-sign * jax.lax.optimization_barrier(hessians))


class Probes:
    def __init__(self, analysis: Analysis, facts: set[Fact]) -> None:
        self._analysis, self._graph = analysis, analysis.graph
        x = self._graph.inputs[-1]
        self._bounds = {s: self._graph.add(Node("input", (), x.aval, unbound)) for s in (-1, 1)}
        self.facts = sorted(facts, key=lambda f: (f.node.index, f.about.value, *f[2:]))
        self._nodes = list(map(self._probe, self.facts))
        self._schedule = Schedule(self._nodes)

    def _on_bound(self, node: Node, sign: int) -> Node:
        if node.op == "input":
            return self._bounds[sign]
        return self._graph.rebuilt(node, (self._on_bound(node.inputs[0], sign), *node.inputs[1:]))

    def _probe(self, fact: Fact) -> Node:
        about, node, sign, level, (start, stop) = fact

        def lies_beyond(entries: Any) -> Array:
            return jnp.any((jnp.greater if sign > 0 else jnp.less)(entries, level))

        def is_finite(limits: Any) -> Array:
            return jnp.any(sign * limits[start:stop] < jnp.inf)

        check: Any = is_finite if about is About.LIMITS else lies_beyond
        inputs: tuple[Node, ...] = (self._on_bound(node, sign) if about is About.BOUNDS else node,)
        check, can_be_checked = numerics.own_arithmetic(check), True
        if about is About.HESSIAN:
            part = _QuadraticPart(self._analysis, node)
            inputs, check = part.data, functools.partial(part.bends, sign)
            can_be_checked = part.can_be_checked
        # A callback need not give the same twice.
        if not can_be_checked or any(map(operations.calls_back, ancestors(inputs))):
            inputs, check = (), lambda: jnp.ones((), bool)
        return self._graph.add(Node("probe", inputs, _FLAG, check))

    def run(self, parameters: Parameters, box: Box | None) -> list[Array]:
        def apply(node: Node, values: Mapping[Node, Any], _: None) -> tuple[Any, Any]:
            found = plainly(node, values)[0]
            return found, found if node.op == "probe" else None

        values = dict(zip(self._graph.inputs, parameters, strict=False))
        values |= {} if box is None else {self._bounds[-1]: box.lower, self._bounds[1]: box.upper}
        found = devices.retyped(self._schedule.run(values, apply), frozenset())
        return [jnp.any(found[node]) for node in self._nodes]
