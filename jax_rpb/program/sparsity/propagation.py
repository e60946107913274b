"""The pattern of a linear program: which entries of its last input each result may depend on."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal
from scipy import sparse

from jax_rpb.program import internals, jaxprs
from jax_rpb.program.sparsity import rules
from jax_rpb.program.sparsity.rules import Operand, Pattern, UnknownError

LONGEST_LOOP = 64  # passes, that are followed one by one


def _unknown() -> Any:
    raise UnknownError


def _constant(aval: Any, value: Any) -> Operand:
    return Operand(aval, None, _unknown if isinstance(value, jax.core.Tracer) else lambda: value)


def _needed(program: Any, wanted: Sequence[bool]) -> list[tuple[Any, list[bool]]]:
    """The equations behind those results, each with the results of its own that are needed."""
    live = {id(v) for v, is_wanted in zip(program.outvars, wanted, strict=True) if is_wanted}
    found = []
    for equation in reversed(program.eqns):
        if any(own := [id(variable) in live for variable in equation.outvars]):
            found.append((equation, own))
            live.update(map(id, equation.invars))
    return found[::-1]


def _lazily(equation: Any, operands: list[Operand]) -> list[Operand]:
    """Only an index is ever asked for, so most of a program is never run."""

    @functools.cache
    def values() -> Sequence[Any]:
        if equation.effects or "callback" in equation.primitive.name:
            raise UnknownError
        found = internals.bind(equation, *(operand.value() for operand in operands))
        return found if equation.primitive.multiple_results else [found]

    def value(place: int) -> Any:
        return values()[place]

    places = enumerate(equation.outvars)
    return [Operand(v.aval, None, functools.partial(value, place)) for place, v in places]


class _Propagation:
    def __init__(self, variables: int, limit: float) -> None:
        self._variables, self._limit = variables, limit

    def pattern(self, operand: Operand) -> Pattern:
        if operand.pattern is None:
            return Pattern((math.prod(operand.aval.shape), self._variables), dtype=bool)
        return operand.pattern

    def run(self, program: Any, operands: Sequence[Operand], wanted: list[bool]) -> list[Operand]:
        inner = jaxprs.opened(program)
        known = dict(zip(inner.invars, operands, strict=True))
        for variable, value in zip(inner.constvars, getattr(program, "consts", ()), strict=True):
            known[variable] = _constant(variable.aval, value)

        def operand(atom: Any) -> Operand:
            if isinstance(atom, Literal):
                return _constant(atom.aval, atom.val)
            return known.get(atom, Operand(atom.aval, None, _unknown))

        for equation, own in _needed(inner, wanted):
            results = self._results(equation, list(map(operand, equation.invars)), own)
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(operand, inner.outvars))

    def _results(self, equation: Any, operands: list[Operand], wanted: list[bool]) -> list[Operand]:
        name, params = equation.primitive.name, equation.params
        if name in (*jaxprs.CALLS, *jaxprs.CUSTOM_RULES):
            return self.run(jaxprs.body(equation), operands, wanted)
        if all(operand.pattern is None for operand in operands):
            return _lazily(equation, operands)
        if (program := internals.sparse_operation(equation)) is not None:
            return self.run(program, operands, wanted)
        if name == "cond":
            sides = [self.run(branch, operands[1:], wanted) for branch in params["branches"]]
            return [self._joined(own[0].aval, own, sum) for own in zip(*sides, strict=True)]
        if name == "scan" and 0 < params["length"] <= LONGEST_LOOP:
            return self._scanned(equation, operands)
        return self._by_rule(equation, operands, wanted)

    def _joined(self, aval: Any, parts: Sequence[Operand], join: Callable[..., Any]) -> Operand:
        if all(part.pattern is None for part in parts):
            return Operand(aval, None, _unknown)
        return Operand(aval, Pattern(join(list(map(self.pattern, parts)))), _unknown)

    def _scanned(self, equation: Any, operands: list[Operand]) -> list[Operand]:
        params, (fixed, carried) = equation.params, internals.scan_counts(equation.params)
        carries, rows = operands[fixed : fixed + carried], operands[fixed + carried :]
        order, stacked = range(params["length"]), {}

        def element(row: Operand, k: int) -> Operand:
            aval = internals.with_shape(row.aval, row.aval.shape[1:])
            own = None if row.pattern is None else row.pattern[k * aval.size : (k + 1) * aval.size]
            return Operand(aval, own, lambda: row.value()[k])

        for k in reversed(order) if params["reverse"] else order:
            given = [*operands[:fixed], *carries, *(element(row, k) for row in rows)]
            results = self.run(params["jaxpr"], given, [True] * len(equation.outvars))
            carries, stacked[k] = results[:carried], results[carried:]
        pairs = zip(equation.outvars[carried:], *(stacked[k] for k in order), strict=True)
        return carries + [self._joined(v.aval, own, sparse.vstack) for v, *own in pairs]

    def _by_rule(self, equation: Any, operands: list[Operand], wanted: list[bool]) -> list[Operand]:
        numbers, count = list[np.ndarray](), 0
        for aval, pattern, _ in operands:
            if pattern is None:
                numbers.append(np.broadcast_to(-1, aval.shape))
            else:
                numbers.append(np.arange(count, count := count + aval.size).reshape(aval.shape))
        given = sparse.vstack([a.pattern for a in operands if a.pattern is not None], "csr")
        found = None
        with contextlib.suppress(UnknownError):
            found = rules.sources_of(equation, operands, numbers, self._limit)
        results = []
        for k, aval in enumerate(variable.aval for variable in equation.outvars):
            pattern = None
            if wanted[k] and jax.dtypes.issubdtype(aval.dtype, np.inexact):
                sources = found[k] if found else rules.everything(count, aval.shape)
                pattern = rules.applied(sources, given, aval.size, self._limit)
            results.append(Operand(aval, pattern, _unknown))
        return results


def pattern_of(program: Any, parameter: Callable[[int], Any], limit: float) -> Pattern:
    """Of the one result of a program that is linear in its last input, a vector.

    `parameter` gives another input, from its place, or None if that is not known. It is asked only
    for those that some index is computed from. No pattern on the way may have over `limit` entries.
    """

    def value(place: int) -> Any:
        return _unknown() if (found := parameter(place)) is None else found

    *others, last = (variable.aval for variable in jaxprs.opened(program).invars)
    operands = [Operand(aval, None, functools.partial(value, k)) for k, aval in enumerate(others)]
    operands.append(Operand(last, sparse.eye_array(last.size, dtype=bool, format="csr"), _unknown))
    propagation = _Propagation(last.size, limit)
    with jax.core.eval_context():
        found = propagation.pattern(*propagation.run(program, operands, [True]))
    return found.sorted_indices()
