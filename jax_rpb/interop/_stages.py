"""A solve of black boxes in one dtype: its plan, and the Python loop on the caller's functions."""

import contextlib
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from jax_rpb.interop._black_box import rounded
from jax_rpb.interop._differences import OFFSET
from jax_rpb.interop._problem import Problem, in_dtype
from jax_rpb.interop._steps import Found, Oracle
from jax_rpb.program.layout import Layout
from jax_rpb.solution import PyTree, Solution, Status, status_code
from jax_rpb.solve.constraints.penalty import Terms
from jax_rpb.solve.constraints.stages import ExactPenalty
from jax_rpb.solve.constraints.statement import Outputs, Shapes
from jax_rpb.solve.loops.python import PythonLoop, Stepper
from jax_rpb.solve.plan import Interim, Phase
from jax_rpb.solve.step.handover import Handover, concluded, resumed
from jax_rpb.solve.step.settings import Settings, checked_settings
from jax_rpb.solve.step.state import State

RESOLVED = 0.1  # of the offset of a differenced cut: the least violation that counts

Observer = Callable[[State, Found], None]  # called after each step. It may raise

_resumed, _concluded = jax.jit(resumed), jax.jit(concluded)


def _outputs(problem: Problem, found: Found, dtype: Any) -> Outputs:
    """What the caller's functions gave is the aux, since the result needs all its digits."""
    value, values = (rounded(part, dtype) for part in found[:2])
    return Outputs._make((value, found, values, in_dtype(problem.limits, dtype), Shapes(())))


class _Steps:
    """See `python.Stepper`. Its state counts steps, each of which costs so many evaluations."""

    def __init__(self, loop: "_BlackBoxLoop", settings: Settings, given: Handover) -> None:
        self._loop, self._given = loop, given
        self._cost = loop.cost if loop.terms is None or loop.terms.loss else 1
        count = math.ceil((int(settings.max_evals) - int(given.nfev)) / self._cost)
        settings = dataclasses.replace(settings, max_evals=count)
        self._state = _resumed(settings, given._replace(nfev=np.int32(0)))  # type: ignore[arg-type]
        self._oracle = Oracle(loop.problem, loop.terms, np.asarray(self._state._asked))
        self._is_first = True

    @property
    def done(self) -> bool:
        return bool(np.asarray(self._state.status))

    def advance(self) -> None:
        self._is_first = self._is_first and bool(self._state._iterate.unstarted)
        is_probe = np.asarray(self._state._probes) > 0
        self._state, found = self._oracle.step(self._state)
        if not is_probe:  # a probe stands in for the trial's subgradient, but not for its values
            self._at_trial = found
        if self._is_first or np.asarray(self._state._iterate.serious):
            self._at_best = self._at_trial._replace(jac=found.jac)
        self._loop.observer(self._state, self._at_best)

    def concluded(self) -> tuple[Solution, Array]:
        nfev: Any = np.int32(int(self._given.nfev) + int(self._state.nfev) * self._cost)
        solution, decrease = _concluded(dataclasses.replace(self._state, nfev=nfev), self._given)
        aux = _outputs(self._loop.problem, self._at_best, solution.x.dtype)
        return dataclasses.replace(solution, aux=aux), decrease


@dataclass(frozen=True)
class _BlackBoxLoop(PythonLoop):
    problem: Problem
    observer: Observer
    cost: int = 1  # to the budget, of a step that takes the loss's subgradient
    terms: Terms | None = None

    def penalised(self, terms: Terms) -> Self:
        return dataclasses.replace(self, terms=terms)

    def _stepper(
        self, settings: Settings, budget: Array | int, before: Interim
    ) -> contextlib.AbstractContextManager[Stepper]:
        return contextlib.nullcontext(_Steps(self, settings, before.handover(budget)))

    def _loss_at(self, x: Array, accuracy: Array | None, before: Interim) -> tuple[Array, PyTree]:
        point = np.asarray(x)
        found = Found(self.problem.loss.values(point).item(), self.problem.values(point), None)
        outputs = _outputs(self.problem, found, point.dtype)
        return outputs.value, outputs


def _unmoved(problem: Problem, settings: Settings, before: Interim) -> tuple[Solution, Found]:
    """The value at the start, for a budget that pays for no differences."""
    solution = _resumed(settings, before.handover(1)).solution
    value = problem.loss.values(np.asarray(solution.x)).item()
    status = status_code(Status.MAX_EVALS if math.isfinite(value) else Status.NONFINITE)
    return dataclasses.replace(solution, status=status), Found(value, np.zeros(0), None)


def solve(
    problem: Problem, x0: Any, budget: int | None, observer: Observer, **options: Any
) -> tuple[Solution, Found]:
    """A `budget` counts calls of the loss, earlier ones too. The default one counts steps."""
    box = None if problem.bounds is None else in_dtype(problem.bounds, x0.dtype)
    settings = checked_settings(Layout.of(x0), max_evals=budget, box=box, **options)
    cost, left, count = 1, int(settings.max_evals), sum(problem.sizes)
    if budget is not None:
        cost, left = problem.cost(x0.size), left - problem.loss.calls
    before = Interim.before(x0, settings, x0.dtype, count)
    if count:
        # One step is kept back: for a stage to round its share up, or for the result's `jac`.
        stage = dataclasses.replace(settings, max_evals=max(left - cost, 1), payload=count)
        tol = settings.tol
        if not all(constraint.has_slopes for constraint in problem.constraints):
            # The noise of differences grows with the weights, so none would close a smaller gap.
            tol = max(tol, RESOLVED * OFFSET * settings.layout.eps**0.5)
        phase = Phase(ExactPenalty((Phase(stage),), tol, is_first=True))
    elif left < cost and not problem.loss.has_slopes:
        return _unmoved(problem, settings, before)
    else:
        phase = Phase(dataclasses.replace(settings, max_evals=max(left // cost, 1) * cost))
    solution = _BlackBoxLoop(problem, observer, cost).run((phase,), before).solution
    return solution, solution.aux.aux


def subgradient(problem: Problem, x: np.ndarray, **options: Any) -> np.ndarray | None:
    """Of the loss alone, from the first step of a solve without the constraints."""
    alone = problem._replace(constraints=[], sizes=[])
    budget = problem.loss.calls + problem.cost(x.size)
    return solve(alone, x, budget, lambda *_: None, **options)[1].jac
