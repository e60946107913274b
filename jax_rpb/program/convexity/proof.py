"""What must hold of the data for a problem to be convex, and what breaks the proof if it is not."""

import bisect
import functools
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.program.box import Box
from jax_rpb.program.convexity.analysis import Analysis
from jax_rpb.program.convexity.probes import Probes
from jax_rpb.program.convexity.signs import ALWAYS, NEVER, About, Fact, Maybe, Signs, if_so
from jax_rpb.program.convexity.traits import Quadratic
from jax_rpb.program.kinks.inlining import graph_of
from jax_rpb.program.kinks.nodes import CASTS, ENTRIES, EXITS, Node
from jax_rpb.program.kinks.obstacles import attempted
from jax_rpb.program.kinks.rolling import FEWEST_TERMS, roll
from jax_rpb.program.oracle import Oracle, Parameters


class Break(NamedTuple):
    """The first operation that breaks the proof."""

    node: Node
    constraint: int | None  # or else the loss
    must_be: str  # "convex" or "concave"
    is_quadratic: bool


class _Duty(NamedTuple):
    """A node must not curve with this sign, if `applies`."""

    node: Node
    sign: int
    applies: Maybe = ALWAYS
    start: int | None = None  # among the constraints' entries


def _pieces(values: Node, start: int = 0) -> Iterator[tuple[Node, int]]:
    """The arrays that make up the constraints' vector, each with its place."""
    is_flat = len(values.shape) == 1
    if values.op == "concatenate" and is_flat and len(values.inputs) < FEWEST_TERMS:
        ends = itertools.accumulate((part.aval.size for part in values.inputs), initial=start)
        for pair in zip(values.inputs, ends, strict=False):
            yield from _pieces(*pair)
    elif values.op in CASTS and values.inputs[0].is_real:
        yield from _pieces(values.inputs[0], start)
    else:
        yield values, start


def _side(signs: Signs, sign: int) -> Maybe:
    return signs.positive if sign > 0 else signs.negative


class Proof:
    def __init__(self, oracle: Oracle, has_bounds: bool) -> None:
        roll(graph := graph_of(oracle, for_values=True))
        self._duties, self._ends = [_Duty(graph.outputs[0], -1)], [0]
        if oracle.is_constrained:
            values, *limits = graph.outputs[-3:]
            self._ends += itertools.accumulate(map(math.prod, oracle.outputs[2].shapes.each))
            for (node, start), side in itertools.product(_pieces(values), (-1, 1)):
                span = start, start + node.aval.size
                is_limited = if_so(Fact(About.LIMITS, limits[side > 0], side, span=span))
                self._duties.append(_Duty(node, -side, is_limited, start))
        self._analysis = Analysis(graph, [duty.node for duty in self._duties], has_bounds)
        self._doubt = functools.reduce(Maybe.__or__, map(self._fails, self._duties), NEVER)

    def _fails(self, duty: _Duty) -> Maybe:
        return duty.applies & _side(self._analysis.settled(duty.node).curvature, duty.sign)

    @property
    def outcome(self) -> bool | None:
        """None if that depends on the data."""
        return None if self._doubt.facts else self._doubt == NEVER

    def holds_in_form(self, limits: Sequence[tuple[bool, bool]]) -> bool:
        """Whether it would with no negative weight and no indefinite form.

        `limits` says whether each constraint was given a lower and an upper one.
        """

        def is_expected(fact: Fact) -> bool:
            if fact.about is About.LIMITS:
                spans = zip(itertools.pairwise(self._ends), limits, strict=True)
                own = (has for (a, b), has in spans if a < fact.span[1] and b > fact.span[0])
                return any(has[fact.sign > 0] for has in own)
            return {About.DATA: fact.sign > 0, About.HESSIAN: False}.get(fact.about, True)

        return not self._doubt.given(is_expected)

    @functools.cached_property
    def _probes(self) -> Probes:
        return Probes(self._analysis, self._doubt.facts)

    def holds(self, parameters: Parameters, box: Box | None) -> Array:
        found = dict(zip(self._probes.facts, self._probes.run(parameters, box), strict=True))
        return jnp.logical_not(self._doubt.given(found.__getitem__))

    def first_break(self, parameters: Parameters, box: Box | None) -> Break | None:
        """For data that are not traced."""
        analysis = self._analysis
        formulas = [self._fails(duty) for duty in self._duties]
        formulas += [_side(one.curvature, s) for one in analysis.traits.values() for s in (-1, 1)]
        probes = Probes(analysis, set[Fact]().union(*(formula.facts for formula in formulas)))
        answers = map(bool, jax.jit(probes.run)(parameters, box))
        found = dict(zip(probes.facts, answers, strict=True))
        for duty in self._duties:
            if self._fails(duty).given(found.__getitem__):
                return self._traced_back(duty, found.__getitem__)
        return None

    def _traced_back(self, duty: _Duty, holds: Callable[[Fact], bool]) -> Break:
        analysis, node, seen = self._analysis, duty.node, {duty.node}

        def bends(node: Node, sign: int) -> bool:
            return _side(analysis.of(node).curvature, sign).given(holds)

        def is_cause(operand: Node) -> bool:
            if not bends(node, duty.sign):  # nothing but its Hessian does
                return analysis.of(operand).quadratic == Quadratic.PRODUCTS
            only_passes_on = analysis.rules[node].is_linear or node.op in ENTRIES | EXITS
            return bends(operand, duty.sign) and (only_passes_on or bends(operand, -duty.sign))

        while causes := [a for a in analysis.rules[node].operands if a not in seen and is_cause(a)]:
            seen.add(node := min(causes))
        is_hessian = not bends(node, duty.sign)
        number = None if duty.start is None else bisect.bisect(self._ends, duty.start) - 1
        return Break(node, number, "convex" if duty.sign < 0 else "concave", is_hessian)


_proofs = weakref.WeakKeyDictionary[Oracle, dict[bool, Proof | str]]()


def proof_of(oracle: Oracle, has_bounds: bool) -> Proof | str:
    """Or why the program cannot be read. Nothing is run or compiled."""
    known = _proofs.setdefault(oracle, {})
    if has_bounds not in known:
        known[has_bounds] = attempted(lambda: Proof(oracle, has_bounds))
    return known[has_bounds]
