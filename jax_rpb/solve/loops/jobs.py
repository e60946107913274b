"""A function of a loss under `jit`, which is traced once for each loss and placed as that is."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax

from jax_rpb.program import devices, sharding
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree


def _replicated(_: Any) -> PyTree:
    return sharding.REPLICATED


class Job(NamedTuple):
    body: Callable[[Oracle, Parameters, Any, Any], Any]  # the last two are the inputs and options
    options: Hashable = None
    out_specs: Callable[[Any], PyTree] = _replicated  # the result's sharding, given the inputs
    name: str = "minimize"  # in JAX's logs and profiles


def call(job: Job, loss: Loss, inputs: PyTree) -> Any:
    """`inputs` holds only arrays."""
    oracle = loss.program.oracle

    def body(parameters: Parameters, inputs: PyTree) -> Any:
        return job.body(oracle, parameters, inputs, job.options)

    def minimize(parameters: Parameters, inputs: PyTree) -> Any:
        inputs = devices.retyped(inputs, frozenset())
        result = sharding.with_automatic_axes(body, job.out_specs(inputs), parameters, inputs)
        return devices.retyped(result, oracle.result_axes)

    minimize.__name__ = job.name
    compiled = loss.program.compiled.find_or_make(job, lambda: jax.jit(minimize))
    return compiled(loss.parameters, inputs)
