"""Ask and tell for black boxes: of the loss, or of a stage's sum of the loss and a penalty.

Only the caller's functions are differenced. The penalty, whose kinks the trial points sit on, has
its exact derivative at the trial: the multipliers.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.interop._black_box import rounded
from jax_rpb.interop._differences import Differences, combined
from jax_rpb.interop._problem import Problem, in_dtype
from jax_rpb.program.gradients import value_and_grad
from jax_rpb.solve.ask_tell import step
from jax_rpb.solve.constraints.penalty import Terms, penalty
from jax_rpb.solve.step.advance import advance
from jax_rpb.solve.step.amendments import answered_beside
from jax_rpb.solve.step.state import State

_penalty, _advance = jax.jit(value_and_grad(penalty)), jax.jit(advance)


class Found(NamedTuple):
    """What the caller's functions gave at a point."""

    value: float
    values: np.ndarray  # of the constraints
    jac: np.ndarray | None  # of the loss, unless it was not needed


def _tell(state: State, value: np.ndarray | Array, slopes: np.ndarray | Array) -> State:
    """Any multipliers follow the subgradient, which `step` has no room for."""
    return (_advance if state._settings.payload else step)(state, value, slopes)


@jax.jit
def _tell_beside(
    state: State,
    point: Array,
    steps: Array,
    value: Array,
    there: Array,
    slopes: Array,
    error: Array,
) -> State:
    """The differences were taken from `point` in those `steps`, which magnify the loss's noise."""
    magnified = numerics.norm(numerics.ratio(1, jnp.abs(steps)))
    errors = error / 2, magnified * state._settings.noise_at(point).epsilon
    return advance(answered_beside(state, value, point), there, slopes, errors=errors)


class Oracle:
    """Its vectors of entries have the loss first, and then the constraints."""

    def __init__(self, problem: Problem, terms: Terms | None, x: np.ndarray) -> None:
        self._problem, self._terms = problem, terms
        self._weight = 1.0 if terms is None else float(terms.loss)
        lacks = [not function.has_slopes for function in problem.functions]
        lacks[0] &= self._weight != 0
        functions = [f for f, lack in zip(problem.functions, lacks, strict=True) if lack]
        self._lacking = np.repeat(lacks, [1, *problem.sizes])
        self._differences = Differences(functions, int(self._lacking.sum()), x)
        self._at_best = np.zeros(self._lacking.size)  # the factors there

    def step(self, state: State) -> tuple[State, Found]:
        problem, x = self._problem, np.asarray(state._asked)
        asks_jac = problem.loss.has_slopes and self._weight != 0
        (value,), jac = problem.loss.answer(x) if asks_jac else (problem.loss.values(x), None)
        found = Found(float(value), problem.values(x), jac)
        total, multipliers = self._weight * found.value, np.zeros(0)
        if self._terms is not None:
            limits = in_dtype(problem.limits, x.dtype)
            added, slopes = _penalty(rounded(found.values, x.dtype), limits, self._terms)
            total, multipliers = total + float(added), np.asarray(slopes, np.float64)
        is_finite = np.isfinite(rounded(total, x.dtype))
        multipliers = np.where(is_finite, multipliers, 0)

        known = np.zeros(x.size) if jac is None else self._weight * jac
        parts = zip(problem.constraints, problem.by_constraint(multipliers), strict=True)
        for constraint, factors in parts:
            if constraint.has_slopes and factors.any():
                known = known + constraint.combined_slopes(x, factors)
        known = known if is_finite else np.full(x.size, np.nan)
        if self._lacking.any():
            return self._differenced(state, found, total, known, multipliers)
        answer = [rounded(part, x.dtype) for part in (total, np.append(known, multipliers))]
        if problem.has_slopes:
            return _tell(state, *answer), found
        # The stage's other steps have compiled this one already.
        no_steps = np.zeros_like(x)
        return _tell_beside(state, x, no_steps, answer[0], *answer, rounded(0, x.dtype)), found

    def _differenced(
        self, state: State, found: Found, total: float, known: np.ndarray, multipliers: np.ndarray
    ) -> tuple[State, Found]:
        """`known` is the part of the subgradient that the caller gave."""
        x, lacking, now = np.asarray(state._asked), self._lacking, state._iterate
        factors, values = np.append(self._weight, multipliers), np.append(found.value, found.values)
        if is_best := rounded(total, x.dtype) <= np.asarray(now.best_value):
            self._at_best = factors
        # A constraint that holds at the best point still shapes the model, through other cuts.
        in_model = state._settings.method._payload(now)
        weights = np.abs(self._at_best)
        if in_model is not None:
            weights[1:] = np.maximum(weights[1:], np.abs(np.asarray(in_model)))
        here = np.maximum(weights, np.abs(factors))[lacking]
        factors, values, weights = factors[lacking], values[lacking], weights[lacking]

        cuts = self._differences.cuts(state, values, here, np.isfinite(rounded(total, x.dtype)))
        if is_best:
            self._differences.remember(cuts)
        with np.errstate(invalid="ignore"):  # what is not finite is the method's to handle
            rest = total - combined(factors, values) + combined(known, cuts.point - x)
            there = combined(factors, cuts.values) + rest
            slopes = np.append(known + combined(factors, cuts.slopes), multipliers)
        error = self._differences.noise(cuts, weights)
        answer = (cuts.steps * lacking[0], total, there, slopes, error)
        state = _tell_beside(state, cuts.point, *(rounded(part, x.dtype) for part in answer))
        return state, found._replace(jac=cuts.slopes[0]) if lacking[0] else found
