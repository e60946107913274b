"""What both drivers do for each evaluation: `ask` the loss, then `tell` the step."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Outputs
from jax_rpb.program.box import Box
from jax_rpb.program.noise import Noise, perturbed_answer
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.solution import History, PyTree, Solution, Status
from jax_rpb.solve.step.advance import advance
from jax_rpb.solve.step.amendments import following
from jax_rpb.solve.step.settings import Settings
from jax_rpb.solve.step.state import State, flat_solution, start

# The errors to add to the oracle's answers, their key, and the bounds that they must respect.
Injected = tuple[Noise, Array, Box | None] | None
Evaluate = Callable[[Oracle, Array, Parameters], Outputs]  # a method's own


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Detour:
    """A second method. It takes over if the main one has not ended `after` so many evaluations."""

    settings: Settings
    after: int = dataclasses.field(metadata={"static": True})


class Inputs(NamedTuple):
    x0: PyTree
    settings: Settings  # of the main method
    injected: Injected
    detour: Detour | None = None

    @property
    def opening(self) -> Settings:
        """Those of the first leg."""
        if self.detour is None:
            return self.settings
        if not self.detour.after:
            return self.detour.settings
        budget, after = self.settings.max_evals, self.detour.after
        budget = min(budget, after) if isinstance(budget, int) else jnp.minimum(budget, after)
        return dataclasses.replace(self.settings, max_evals=budget)


def needs_detour(ended: Solution, main: Settings) -> Array:
    """After the main method's first leg."""
    return (ended.status == int(Status.MAX_EVALS)) & (ended.nfev < main.max_evals)


def needs_main(ended: Solution, main: Settings) -> Array:
    """After a detour. A derivative that was not finite may have been the detour's own."""
    lost = (ended.status == int(Status.NONFINITE)) & (abs(ended.fun) < float("inf"))
    return (lost | (ended.status == int(Status.STALLED))) & (ended.nfev < main.max_evals)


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
        flat = flat_solution(self.state)
        return dataclasses.replace(flat, fun=value, aux=aux, history=self.history)


def begin(x0: Array, settings: Settings, value_type: PyTree, aux_types: PyTree) -> Carry:
    value, aux = jax.tree.map(lambda out: jnp.zeros(out.shape, out.dtype), (value_type, aux_types))
    outputs = (value + jnp.inf, aux)
    return Carry(start(x0, settings), outputs, outputs, None)


def handed_over(ended: Solution, fall: Array, settings: Settings, x0: Array) -> Carry:
    """A new leg from a flat solution, which goes on with its counts and its history."""
    state = following(start(ended.x, settings), ended.nfev, ended.nit, fall, x0)
    return Carry(state, (ended.fun, ended.aux), (ended.fun, ended.aux), ended.history)


def ask(
    evaluate: Evaluate,
    oracle: Oracle,
    x: Array,
    parameters: Parameters,
    injected: Injected,
    nfev: Array,
) -> Outputs:
    """`(value, subgradient, aux, *details)` at `x`, after `nfev` evaluations."""
    if injected is None:
        return evaluate(oracle, x, parameters)
    noise, key, box = injected
    levels, key = noise._levels(x, oracle.layout), jax.random.fold_in(key, nfev)
    return perturbed_answer(lambda x: evaluate(oracle, x, parameters), x, levels, key, box)


def tell(carry: Carry, value: Array, subgradient: Array, aux: PyTree, *details: Any) -> Carry:
    before = carry.state
    after = advance(before, value, subgradient, *details)
    at_trial = numerics.select(before._probes == 0, (value, aux), carry.at_trial)
    is_centre = after._iterate.serious | before._iterate.unstarted
    at_centre = numerics.select(is_centre, at_trial, carry.at_centre)
    return Carry(after, at_trial, at_centre, carry.history)


def history_row(asked: Array, value: Array, after: State) -> History:
    now = after._iterate
    value = value.astype(now.value.dtype)
    eta, mu = now.prox_parameters
    return History(asked, value, now.best_value, now.serious, now.predicted_decrease, eta, mu)
