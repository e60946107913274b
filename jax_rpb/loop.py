"""The compiled solve: one `lax.while_loop` around the step."""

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


class Inputs(NamedTuple):
    x0: PyTree
    settings: Settings
    injected: tuple[Noise, Array] | None  # the errors to add to the oracle's answers, and their key


class _Carry(NamedTuple):
    state: State
    at_trial: PyTree  # the oracle's (value, aux), which probes beside the trial do not replace
    at_centre: PyTree
    history: History | None


def _history_row(before: State, value: Array, after: State) -> History:
    now = after._iterate
    eta, mu = model.euclidean_parameters(now)
    value = value.astype(now.value.dtype)
    return History(before._asked, value, now.value, now.serious, now.predicted_decrease, eta, mu)


def run(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, rows: int, progress: bool
) -> tuple[Solution, State]:
    """Solve, with `rows` of history. The solution's `x` is flat."""
    bar = Bar() if progress else None

    def ask(state: State) -> tuple[Array, Array, PyTree]:
        if inputs.injected is None:
            return oracle.answer(state._asked, parameters)
        noise, key = inputs.injected
        levels = noise._levels(state._asked, oracle.layout)
        key = jax.random.fold_in(key, state.nfev)
        return perturbed_answer(lambda x: oracle.answer(x, parameters), state._asked, levels, key)

    def body(carry: _Carry) -> _Carry:
        before = carry.state
        value, subgradient, aux = ask(before)
        after = steps.advance(before, value, subgradient)
        at_trial = numerics.select(before._probes == 0, (value, aux), carry.at_trial)
        is_centre = after._iterate.serious | (before.nfev == 0)
        history = carry.history
        if history is not None:
            row = _history_row(before, value, after)
            history = jax.tree.map(lambda rows, new: rows.at[before.nfev].set(new), history, row)
        if bar is not None:
            bar.update(after.nfev, after._iterate.value, after._iterate.predicted_decrease)
        return _Carry(after, at_trial, numerics.select(is_centre, at_trial, carry.at_centre), history)

    first = steps.start(inputs.x0, inputs.settings)
    value, _, aux = jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), oracle.outputs)
    history = None
    if rows:
        row = jax.eval_shape(_history_row, first, value, first)
        history = jax.tree.map(lambda new: jnp.zeros((rows, *new.shape), new.dtype), row)
    last = jax.lax.while_loop(
        lambda carry: ~carry.state.done, body, _Carry(first, (value, aux), (value, aux), history)
    )
    if bar is not None:
        bar.close(last.state.nfev)
    value, aux = last.at_centre
    solution = steps.flat_solution(last.state)
    return dataclasses.replace(solution, fun=value, aux=aux, history=last.history), last.state
