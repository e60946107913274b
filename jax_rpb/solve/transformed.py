"""A solve under a JAX transformation or across devices: the compiled loop, and its derivative."""

import functools

from jax_rpb import derivative
from jax_rpb.derivative import Validity
from jax_rpb.program import sharding
from jax_rpb.program.oracle import Oracle, Parameters
from jax_rpb.program.staging import Loss
from jax_rpb.solution import PyTree, Solution
from jax_rpb.solve import linearising, results
from jax_rpb.solve.loops import jobs
from jax_rpb.solve.plan import (
    Inputs,
    Switches,
    main_settings,
)


def _solve(
    oracle: Oracle, parameters: Parameters, inputs: Inputs, switches: Switches
) -> tuple[Solution, Validity]:
    def run(parameters: Parameters, inputs: Inputs) -> Solution:
        return linearising.run(oracle, parameters, inputs, switches)[0]

    def own_aux(aux: PyTree) -> PyTree:
        return aux.aux if oracle.is_constrained else aux

    linearised = functools.partial(linearising.linearised, oracle, switches=switches)
    solve = derivative.differentiable(run, linearised, oracle, own_aux)
    flat, validity = solve(parameters, main_settings(inputs.plan).box, inputs)
    return results.shaped(flat, oracle), validity


def _out_specs(inputs: Inputs) -> PyTree:
    return sharding.solution_specs(inputs.x0), sharding.REPLICATED


def solve(loss: Loss, inputs: Inputs, switches: Switches) -> Solution:
    result = jobs.call(jobs.Job(_solve, switches, _out_specs), loss, inputs)
    return derivative.raising_where_known_to_fail(*result)
