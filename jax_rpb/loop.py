"""The compiled solve: one `lax.while_loop` around the oracle and the step."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb import state as steps
from jax_rpb.methods import model
from jax_rpb.noise import Noise, perturbed_answer
from jax_rpb.oracle import Oracle, Parameters
from jax_rpb.progress import Bar
from jax_rpb.solution import History, PyTree, Solution
from jax_rpb.state import Settings, State

Injected = tuple[Noise, Array] | None  # the errors to add to the oracle's answers, and their key


class Inputs(NamedTuple):
    x0: PyTree
    settings: Settings
    injected: Injected


class Carry(NamedTuple):
    """The state, with what it does not keep: the oracle's own `(value, aux)`, and the history."""

    state: State
    at_trial: PyTree  # probes beside the trial do not replace this
    at_centre: PyTree
    history: History | None

    @property
    def solution(self) -> Solution:
        """Its `x` is flat."""
        value, aux = self.at_centre
        flat = steps.flat_solution(self.state)
        return dataclasses.replace(flat, fun=value, aux=aux, history=self.history)


def _history_row(before: State, value: Array, after: State) -> History:
    now = after._iterate
    eta, mu = model.euclidean_parameters(now)
    value = value.astype(now.value.dtype)
    return History(
        before._asked, value, now.best_value, now.serious, now.predicted_decrease, eta, mu
    )


def first_carry(oracle: Oracle, inputs: Inputs, history_rows: int = 0) -> Carry:
    state = steps.start(inputs.x0, inputs.settings)
    value, _, aux = jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), oracle.outputs)
    outputs, history = (value + jnp.inf, aux), None
    if history_rows:
        row = jax.eval_shape(_history_row, state, value, state)
        history = jax.tree.map(lambda new: jnp.zeros((history_rows, *new.shape), new.dtype), row)
    return Carry(state, outputs, outputs, history)


def _ask(
    oracle: Oracle, parameters: Parameters, injected: Injected, state: State
) -> tuple[Array, Array, PyTree]:
    if injected is None:
        return oracle.answer(state._asked, parameters)
    noise, key = injected
    levels, key = noise._levels(state._asked, oracle.layout), jax.random.fold_in(key, state.nfev)
    return perturbed_answer(lambda x: oracle.answer(x, parameters), state._asked, levels, key)


def next_carry(oracle: Oracle, parameters: Parameters, injected: Injected, carry: Carry) -> Carry:
    """One oracle call and one step."""
    before, history = carry.state, carry.history
    value, subgradient, aux = _ask(oracle, parameters, injected, before)
    after = steps.advance(before, value, subgradient)
    at_trial = numerics.select(before._probes == 0, (value, aux), carry.at_trial)
    is_centre = after._iterate.serious | (before.nfev == 0)
    if history is not None:
        row = _history_row(before, value, after)
        history = jax.tree.map(lambda rows, new: rows.at[before.nfev].set(new), history, row)
    return Carry(after, at_trial, numerics.select(is_centre, at_trial, carry.at_centre), history)


def run(
    oracle: Oracle,
    parameters: Parameters,
    inputs: Inputs,
    history_rows: int = 0,
    progress: bool = False,
) -> Carry:
    bar = Bar() if progress else None

    def body(carry: Carry) -> Carry:
        carry = next_carry(oracle, parameters, inputs.injected, carry)
        if bar is not None:
            now = carry.state._iterate
            bar.update(carry.state.nfev, now.best_value, now.predicted_decrease)
        return carry

    first = first_carry(oracle, inputs, history_rows)
    last = jax.lax.while_loop(lambda carry: ~carry.state.done, body, first)
    if bar is not None:
        bar.close(last.state.nfev)
    return last
