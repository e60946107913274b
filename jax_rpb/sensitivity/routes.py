"""Which way the derivative of a solve without constraints is taken."""

import functools

from jax_rpb.drivers.carry import Inputs
from jax_rpb.sensitivity import multipliers, probing
from jax_rpb.sensitivity.changes import Linearised
from jax_rpb.sensitivity.ending import Run, has_ended_well, solve_sharply
from jax_rpb.sensitivity.refusals import refuse_unless_possible
from jax_rpb.tracing import kinks
from jax_rpb.tracing.oracle import Oracle, Parameters


def of_unconstrained(
    run: Run, oracle: Oracle, parameters: Parameters, inputs: Inputs
) -> Linearised:
    can_probe = inputs.settings.box is None and oracle.layout.size <= probing.MOST_VARIABLES
    refuse_unless_possible(oracle, inputs, can_probe)
    probes = can_probe and kinks.read(oracle).opaque
    solution, end = solve_sharply(run, oracle, parameters, inputs, probes)
    sound = has_ended_well(solution.status) & has_ended_well(end.status)
    if probes:
        return Linearised(solution, functools.partial(probing.tangents, oracle, end, sound))
    found = multipliers.Found(end.x, sound, end.split)
    return Linearised(solution, multipliers.linearised(oracle, parameters, inputs, found).tangents)
