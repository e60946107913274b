"""Whether Newton's method can take a loss, and whether with sparse matrices or with dense ones."""

import math
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_rpb import checks
from jax_rpb.multipliers.linear.sparse import analysed
from jax_rpb.multipliers.newton import cost
from jax_rpb.multipliers.newton.augmented import entries_of
from jax_rpb.multipliers.newton.cost import Cost
from jax_rpb.multipliers.newton.problem import Problem, problem_of
from jax_rpb.multipliers.newton.structure import Structure
from jax_rpb.program import widening
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.sparsity import TooFullError

CHEAP_STEP = 1e7  # below which a dense one is not worth the search for a pattern
SEARCHES_KEPT = 8  # for one loss


class Design(NamedTuple):
    problem: Problem
    structure: Structure | None  # None if its matrices are dense
    cost: Cost


def is_parallel() -> bool:
    """Whether the device would rather do much at once than little at a time."""
    return jax.default_backend() != "cpu"


def _sparse(oracle: Oracle, parameter: Callable[[int], Any], limit: Cost) -> Design:
    """Each stage stops as soon as it passes the limit, so a full matrix is soon given up."""
    problem, tally = problem_of(oracle, is_lifted=True), cost.Tally(limit)
    tally.add(problem.form.conditions, cost.CONDITION)
    patterns = problem.patterns(parameter, tally.room_for(cost.DERIVATIVE_ENTRY))
    tally.add(sum(pattern.nnz for pattern in patterns), cost.DERIVATIVE_ENTRY)

    entries = entries_of(problem.form, *patterns)
    prices = cost.FACTOR_ENTRY, cost.PARALLEL_PRODUCT if is_parallel() else cost.SERIAL_PRODUCT
    symbolic = analysed(entries.graph, is_parallel(), *map(tally.room_for, prices))
    tally.add(len(symbolic.rows), prices[0])
    tally.add(symbolic.products, prices[1])

    structure = Structure.of(patterns, problem.has_vjp, entries, symbolic)
    each_pass = cost.of_pass(problem).step
    for colouring in (structure.jacobian, structure.hessian):
        for count, length in zip(colouring.counts, colouring.shape, strict=True):
            tally.add(count, Cost(each_pass, 16 * length))
    return Design(problem, structure, tally.total)


def _value(parameter: Any) -> Any:
    """On the host, or None if it cannot be had."""
    is_key = jax.dtypes.issubdtype(getattr(parameter, "dtype", float), jax.dtypes.prng_key)
    is_traced = is_key or isinstance(parameter, jax.core.Tracer)
    is_here = not is_traced and getattr(parameter, "is_fully_addressable", True)
    return np.asarray(parameter) if is_here else None


class _Search:
    """For a sparse design. It holds for all parameters that are the same where it has looked."""

    def __init__(self, oracle: Oracle, parameters: Parameters, limit: Cost) -> None:
        self._limit, self._read = limit, dict[int, Any]()

        def parameter(place: int) -> Any:
            if place >= len(parameters):
                return None
            found = _value(parameters[place])
            return self._read.setdefault(place, None if found is None else found.copy())

        try:
            self.found: Design | str = _sparse(oracle, parameter, limit)
        except TooFullError:
            is_traced = any(value is None for value in self._read.values())
            self.found = "its indices are traced" if is_traced else "sparse ones would be too full"
        except Exception as error:  # dense matrices, or another method, need no pattern
            self.found = f"its pattern could not be found ({error})"

    def holds_for(self, parameters: Parameters, limit: Cost) -> bool:
        pairs = ((old, _value(parameters[place])) for place, old in self._read.items())
        return limit == self._limit and all(np.array_equal(*pair) for pair in pairs)


class _Designs:
    """Those of one loss."""

    def __init__(self, oracle: Oracle) -> None:
        self._searches = list[_Search]()
        try:
            problem = problem_of(oracle)
            self.dense: Design | str = Design(problem, None, cost.of_dense_step(problem))
        except Exception as error:  # a program that cannot be read can still be run
            self.dense = str(error)

    def sparse(self, oracle: Oracle, parameters: Parameters, limit: Cost) -> Design | str:
        search = next((old for old in self._searches if old.holds_for(parameters, limit)), None)
        if search is None:
            search = _Search(oracle, parameters, limit)
            self._searches = [search, *self._searches][:SEARCHES_KEPT]
        return search.found

    def traced(self, design: Design) -> Design | str:
        try:
            design.problem.programs(design.structure)
        except Exception as error:
            self.dense = f"it has no second derivative ({error})"
            return self.dense
        return design


_designs = weakref.WeakKeyDictionary[Oracle, _Designs]()


def design_of(
    oracle: Oracle,
    parameters: Parameters | None,
    dearest: float = math.inf,
    may_be_dense: bool = True,
) -> Design | str:
    """The cheapest whose step costs at most `dearest`, or why there is none.

    With no `parameters`, only a dense one is tried. It traces the second derivatives.
    """
    if not widening.is_available():
        return "this device has no float64"
    if oracle not in _designs:
        _designs[oracle] = _Designs(oracle)
    designs, limit = _designs[oracle], Cost(dearest, checks.memory_limit())
    if isinstance(dense := designs.dense, str):
        return dense
    step, memory = dense.cost
    fits = may_be_dense and step <= limit.step and memory <= limit.memory
    found: Design | str = "no pattern was looked for"
    # Without `jit`, each number of the factor would pass through Python.
    is_compiled = not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    if parameters is not None and is_compiled and not (fits and step <= CHEAP_STEP):
        found = designs.sparse(oracle, parameters, limit._replace(step=step) if fits else limit)
    if fits or not isinstance(found, str):
        return designs.traced(dense if isinstance(found, str) else found)
    past = f"take {memory / 1e9:.3g} GB, past the memory limit"
    return f"dense matrices would {past if memory > limit.memory else 'cost too much'}, and {found}"
