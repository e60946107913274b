"""The derivative of a constrained solve, which is that of an exact penalty's."""

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import survey
from jax_rpb.derivative import Linearised, optimality
from jax_rpb.program.oracle import Parameters
from jax_rpb.solution import Solution, Status
from jax_rpb.solve.constraints import penalty, steering
from jax_rpb.solve.constraints.programs import Programs
from jax_rpb.solve.loops.carry import Inputs

FEASIBLE = 1e3  # accuracies of the sharpened point, in the constraints' spans
LIGHTEST = 0.03  # of the usual weight. A kink inside a constraint settles slowly under a heavy one


@numerics.own_arithmetic
def linearised(
    programs: Programs, parameters: Parameters, inputs: Inputs, solution: Solution
) -> Linearised:
    """`solution` is flat."""
    oracle, x = programs.oracle, solution.x

    def look(point: Array) -> tuple[Array, Array]:
        value, found = oracle.loss(point, parameters)
        return value.astype(x.dtype), found.values

    sizes = survey.sizes_at(x, oracle.layout.flatten(inputs.x0), inputs.settings.domain)
    beside = survey.points(x, sizes, inputs.settings.domain)[0]
    pull_back = jax.vjp(look, beside)[1]
    one, prices = jnp.ones((), x.dtype), solution.multipliers[0]
    slopes = abs(pull_back((one, 0 * prices))[0]) + abs(pull_back((0 * one, prices))[0])
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    sizes = survey.by_effect(sizes, x, solution.fun.astype(x.dtype), slopes)
    points = survey.points(x, sizes, inputs.settings.domain)
    losses, values = jax.lax.map(look, jnp.concatenate([x[None], points]))
    slope, scales = (jnp.where(v > 0, v, 1) for v in map(survey.variation, (losses, values)))
    limits = oracle.loss(x, parameters)[1].limits
    weights = steering.MARGIN * jnp.maximum(jnp.abs(prices), LIGHTEST * slope / scales)
    spans = jnp.maximum(jnp.maximum(scales, jnp.abs(values[0])), steering.gaps(values[0], limits))

    found = optimality.Found(
        x, oracle.layout.flatten(inputs.x0), solution.status == int(Status.CONVERGED)
    )
    extras = [weights, spans, jnp.zeros_like(spans)]
    linear = optimality.linearised(
        programs.lagrangian, parameters, inputs.settings.domain, found, extras
    )
    # With too light a weight, the sharpening would have left the constraints.
    over = penalty.excesses(look(linear.settled.x)[1], limits)
    is_feasible = jnp.all(over <= FEASIBLE * linear.saddle.accuracy * spans)
    return Linearised(solution, linear.requiring(is_feasible).tangents)
