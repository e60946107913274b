"""A solve of black boxes in one dtype: one run of steps, or the stages of a constrained one."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.interop._black_box import rounded
from jax_rpb.interop._differences import WAY
from jax_rpb.interop._problem import Problem, in_dtype
from jax_rpb.interop._steps import Found, run_steps
from jax_rpb.program.layout import Layout
from jax_rpb.program.noise import Noise
from jax_rpb.solution import Solution, Status, status_code
from jax_rpb.solve.constraints import stages
from jax_rpb.solve.constraints.penalty import Seen, Terms
from jax_rpb.solve.constraints.statement import Outputs
from jax_rpb.solve.step.settings import Settings, settle
from jax_rpb.solve.step.state import State, start

RESOLVED = 0.1  # of the way to a differenced cut: the least violation that counts

# Called after each step, with the moves of the best point in earlier stages. It may raise.
Watch = Callable[[State, Found, int], None]

_start = jax.jit(start)


def _first_state(problem: Problem, x0: Any, settings: Settings, count: int) -> State:
    """Differences add to the declared noise, so there must be some."""
    needs_noise = settings.noise is None and not problem.has_slopes
    noise = Noise() if needs_noise else settings.noise
    return _start(x0, dataclasses.replace(settings, noise=noise, max_evals=count))


def _run(
    problem: Problem, state: State, terms: Terms | None, watch: Watch, nit: int
) -> tuple[Solution, Found]:
    state, found = run_steps(problem, state, terms, lambda now, at: watch(now, at, nit))
    return state.solution, found


def _unmoved(problem: Problem, state: State) -> tuple[Solution, Found]:
    """The value at the start, for a budget that pays for no differences."""
    value = problem.loss.values(np.asarray(state._asked)).item()
    status = status_code(Status.MAX_EVALS if math.isfinite(value) else Status.NONFINITE)
    return dataclasses.replace(state.solution, status=status), Found(value, np.zeros(0), None)


@dataclass
class _Runner(stages.Runner):
    problem: Problem
    x0: np.ndarray
    settings: Settings
    cost: int  # to the budget, of a step that takes the loss's subgradient
    watch: Watch
    nit: int = 0
    found: Found = dataclasses.field(init=False)  # where the last stage ended

    def _evaluate(self, x: np.ndarray) -> Found:
        return Found(self.problem.loss.values(x).item(), self.problem.values(x), None)

    def _seen(self) -> Any:
        value, values = (rounded(part, self.x0.dtype) for part in self.found[:2])
        return Seen._make((value, None, values))

    def open(self) -> Solution:
        first = _first_state(self.problem, self.x0, self.settings, 1).solution
        self.found = self._evaluate(np.asarray(first.x))
        seen, limits = self._seen(), in_dtype(self.problem.limits, self.x0.dtype)
        outputs = Outputs(None, seen.values, limits, ())
        return dataclasses.replace(first, fun=seen.value, aux=outputs, nfev=first.nfev + 1)

    def look(self, points: Array, last: Solution, nfev: Array) -> tuple[Array, Array, Solution]:
        found = [self._evaluate(x) for x in np.asarray(points)]  # `map` hides a StopIteration
        losses, values, _ = zip(*found, strict=True)
        losses, values = (jnp.asarray(rounded(part, points.dtype)) for part in (losses, values))
        return losses, values, last

    def solve(self, order: stages.Order, last: Solution) -> Solution:
        cost = self.cost if order.terms.loss else 1
        count = math.ceil(int(order.max_evals) / cost)
        state = _first_state(self.problem, order.x0, self.settings, count)
        stage, self.found = _run(self.problem, state, order.terms, self.watch, self.nit)
        self.nit += int(stage.nit)
        return dataclasses.replace(stage, aux=self._seen(), nfev=stage.nfev * cost)


def solve(
    problem: Problem, x0: np.ndarray, budget: int | None, watch: Watch, **options: Any
) -> tuple[Solution, Found]:
    """A `budget` counts calls of the loss, earlier ones too. The default one counts steps."""
    box = None if problem.bounds is None else in_dtype(problem.bounds, x0.dtype)
    settings = settle(Layout.of(x0), max_evals=budget, box=box, **options)
    cost, left = 1, int(settings.max_evals)
    if budget is not None:
        cost, left = problem.cost(x0.size), left - problem.loss.calls
    if not any(problem.sizes):
        state = _first_state(problem, x0, settings, max(left // cost, 1))
        if left < cost and not problem.loss.has_slopes:
            return _unmoved(problem, state)
        return _run(problem, state, None, watch, 0)
    # One step is kept back: for a stage to round its share up, or for the result's `jac`.
    left = max(left - cost, 1)
    settings = dataclasses.replace(settings, max_evals=left, payload=sum(problem.sizes))
    runner = _Runner(problem, x0, settings, cost, watch)
    if not all(constraint.has_slopes for constraint in problem.constraints):
        # The noise of differences grows with the weights, so none would close a smaller violation.
        least = RESOLVED * WAY * settings.layout.eps**0.5
        settings = dataclasses.replace(settings, tol=max(settings.tol, least))
    return stages.run(runner, settings), runner.found


def subgradient(problem: Problem, x: np.ndarray, **options: Any) -> np.ndarray | None:
    """Of the loss alone, from the first step of a solve without the constraints."""
    alone = problem._replace(constraints=[], sizes=[])
    budget = problem.loss.calls + problem.cost(x.size)
    return solve(alone, x, budget, lambda *_: None, **options)[1].jac
