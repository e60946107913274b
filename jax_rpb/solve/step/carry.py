"""What both loops do for each evaluation: `ask` the loss, then `tell` the step."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Outputs
from jax_rpb.program.injection import Injection
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import History, PyTree, Solution
from jax_rpb.solve.step.advance import advance
from jax_rpb.solve.step.handover import Handover, concluded
from jax_rpb.solve.step.state import State, flat_solution

Injected = Injection | None
Evaluate = Callable[..., Outputs]  # a method's own


class Rows(NamedTuple):
    """One row of the history, or many."""

    history: History
    methods: Array  # the code of the one that asked for the evaluation
    accuracy: Array | None  # on demand

    def with_row(self, index: Array, row: "Rows") -> "Rows":
        return jax.tree.map(lambda rows, new: rows.at[index].set(new), self, row)


def _accuracy(state: State) -> Array | None:
    return state._settings.method._accuracy(state._iterate)


class Carry(NamedTuple):
    """The state, with what it does not keep: the oracle's own `(value, aux)`, and the history."""

    state: State
    at_trial: PyTree  # probes beside the trial do not replace this
    at_centre: PyTree
    accuracy: Array | None  # that was asked of the latest answer
    rows: Rows | None = None

    @classmethod
    def of(cls, state: State, value_type: PyTree, aux_types: PyTree) -> "Carry":
        value, aux = numerics.zeros_of((value_type, aux_types))
        return cls(state, (value + jnp.inf, aux), (value + jnp.inf, aux), _accuracy(state))

    @property
    def figures(self) -> tuple[Array, Array, Array]:
        """For the progress bar."""
        now = self.state._iterate
        return self.state.nfev, now.best_value, now.predicted_decrease

    def _with_outputs(self, solution: Solution) -> Solution:
        value, aux = self.at_centre
        return dataclasses.replace(solution, fun=value, aux=aux)

    @property
    def solution(self) -> Solution:
        """Of a solve that has no other phase. Its `x` is flat."""
        return self._with_outputs(flat_solution(self.state))

    def concluded(self, given: Handover) -> tuple[Solution, Array]:
        solution, decrease = concluded(self.state, given)
        return self._with_outputs(solution), decrease


def ask(
    evaluate: Evaluate,
    oracle: Oracle,
    x: Array,
    question: tuple[Any, ...],
    parameters: Parameters,
    injected: Injected,
    nfev: Array,
) -> Outputs:
    """`(value, subgradient, aux, *details)` at `x`, after `nfev` evaluations."""
    if injected is None:
        return evaluate(oracle, x, parameters, *question)
    exact = functools.partial(oracle.answer, parameters=parameters)
    return injected.answer(exact, x, oracle.layout, nfev, *question)


def tell(carry: Carry, value: Array, subgradient: Array, aux: PyTree, *details: Any) -> Carry:
    before = carry.state
    after = advance(before, value, subgradient, *details)
    at_trial = numerics.select(before._probes == 0, (value, aux), carry.at_trial)
    is_centre = after._iterate.serious | before._iterate.unstarted
    at_centre = numerics.select(is_centre, at_trial, carry.at_centre)
    return Carry(after, at_trial, at_centre, _accuracy(before), carry.rows)


def history_row(asked: Array, value: Array, after: Carry) -> Rows:
    now = after.state._iterate
    value, (eta, mu) = value.astype(now.value.dtype), now.prox_parameters
    row = History(asked, value, now.best_value, now.serious, now.predicted_decrease, eta, mu)
    return Rows(row, jnp.int32(after.state._settings.method_code), after.accuracy)


def next_carry(oracle: Oracle, parameters: Parameters, injected: Injected, carry: Carry) -> Carry:
    """One oracle call and one step, traced together."""
    asked, nfev, method = carry.state._asked, carry.state.nfev, carry.state._settings.method
    question = method._question(carry.state._iterate)
    value, *rest = ask(method._evaluate, oracle, asked, question, parameters, injected, nfev)
    carry = tell(carry, value, *rest)
    if carry.rows is None:
        return carry
    return carry._replace(rows=carry.rows.with_row(nfev, history_row(asked, value, carry)))
