"""A leg of a solve as one `lax.while_loop`, compiled together with the loss."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb.core.method import Outputs
from jax_rpb.program import devices, sharding
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree
from jax_rpb.solve.loops.carry import Carry, Injected, Inputs, ask, begin, history_row, tell
from jax_rpb.solve.loops.progress import Bar


class Job(NamedTuple):
    """What to compile around a loss."""

    body: Callable[[Oracle, Parameters, Any, Any], Any]  # the last two are the inputs and options
    out_specs: Callable[[Any], PyTree]  # the result's sharding, given the inputs
    options: Hashable = None


def call(job: Job, loss: Loss, inputs: PyTree) -> Any:
    """The job's body under `jit`. `inputs` holds only arrays."""
    oracle = loss.program.oracle

    def body(parameters: Parameters, inputs: PyTree) -> Any:
        return job.body(oracle, parameters, inputs, job.options)

    def minimize(parameters: Parameters, inputs: PyTree) -> Any:
        inputs = devices.retyped(inputs, frozenset())
        result = sharding.with_automatic_axes(body, job.out_specs(inputs), parameters, inputs)
        return devices.retyped(result, oracle.result_axes)

    compiled = loss.program.compiled.find_or_make(job, lambda: jax.jit(minimize))
    return compiled(loss.parameters, inputs)


def first_carry(oracle: Oracle, inputs: Inputs, history_rows: int = 0) -> Carry:
    x0, (value, _, aux) = oracle.layout.flatten(inputs.x0), oracle.outputs
    carry = begin(x0, inputs.opening, value, aux)
    if not history_rows:
        return carry
    row = jax.eval_shape(history_row, x0, value, carry.state)
    rows = jax.tree.map(lambda new: jnp.zeros((history_rows, *new.shape), new.dtype), row)
    return carry._replace(history=rows)


def next_carry(oracle: Oracle, parameters: Parameters, injected: Injected, carry: Carry) -> Carry:
    """One oracle call and one step."""
    asked, nfev, method = carry.state._asked, carry.state.nfev, carry.state._settings.method
    question = method._question(carry.state._iterate)

    def evaluate(oracle: Oracle, x: Array, parameters: Parameters) -> Outputs:
        return method._evaluate(oracle, x, parameters, *question)

    value, *rest = ask(evaluate, oracle, asked, parameters, injected, nfev)
    carry = tell(carry, value, *rest)
    if carry.history is None:
        return carry
    row = history_row(asked, value, carry.state)
    history = jax.tree.map(lambda rows, new: rows.at[nfev].set(new), carry.history, row)
    return carry._replace(history=history)


def run(
    oracle: Oracle,
    parameters: Parameters,
    injected: Injected,
    carry: Carry,
    wanted: Array | bool = True,
    bar: Bar | None = None,
) -> Carry:
    """To the end of the leg. Under `vmap`, a member that has not `wanted` it holds up no other."""

    def body(carry: Carry) -> Carry:
        carry = next_carry(oracle, parameters, injected, carry)
        if bar is not None:
            now = carry.state._iterate
            jax.debug.callback(bar.follow, carry.state.nfev, now.best_value, now.predicted_decrease)
        return carry

    return jax.lax.while_loop(lambda carry: wanted & ~carry.state.done, body, carry)
