"""Why a solve has no derivative, said as early as it can be known."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jax_rpb.drivers.carry import Inputs
from jax_rpb.solution import PyTree, Solution, Status
from jax_rpb.tracing.oracle import Oracle

MOST_VARIABLES = 2000  # the work is O(n^3), in matrices of n by n

_NO_DERIVATIVE = "If you need none, wrap what the loss reads in jax.lax.stop_gradient."


def refuse_unless_possible(oracle: Oracle, inputs: Inputs) -> None:
    if inputs.settings.noise is not None or inputs.injected is not None:
        reason = "a noisy oracle hides the kinks that the solution lies on. Leave out noise"
    elif oracle.supplies_subgradient:
        reason = "value_and_grad=True hides the loss's second derivatives. Pass the loss itself"
    elif oracle.layout.size > MOST_VARIABLES:
        reason = f"x has {oracle.layout.size} entries, and the limit is {MOST_VARIABLES}"
    elif oracle.layout.eps > np.finfo(np.float32).eps:
        reason = "x0 has a half-precision leaf, too coarse to find kinks with. Cast it to float32"
    else:
        return
    raise NotImplementedError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")


def without_derivative(tree: PyTree) -> PyTree:
    """What a solve with bounds or constraints reads."""
    return jax.tree.map(lambda x: _limited(x) if isinstance(x, jax.core.Tracer) else x, tree)


@jax.custom_jvp
def _limited(array: Array) -> Array:
    return array


@_limited.defjvp
def _refuse_limits(primals: Any, changes: Any) -> Any:
    raise NotImplementedError(
        "This solve cannot be differentiated: it has bounds or constraints. Write them as an exact "
        f"penalty in the loss. {_NO_DERIVATIVE}"
    )


@jax.custom_jvp
def first_order_only(parameters: list[Array]) -> list[Array]:
    return parameters


@first_order_only.defjvp
def _refuse_second_order(primals: Any, changes: Any) -> Any:
    raise NotImplementedError(
        "Second derivatives of a solve are not available. Take finite differences of the first."
    )


def raise_if_known_to_fail(solution: Solution, holds: Array) -> None:
    """Outside `jit` and `vmap`, a derivative that does not hold can be an error and not a NaN."""
    try:
        if bool(holds):
            return
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return
    if status == Status.STALLED and solution._suspect:
        reason = "it stalled on subgradients that the loss's values contradict"
    elif status in (Status.CONVERGED, Status.STALLED):
        reason = (
            "no consistent set of smooth pieces was found at the solution, which may be degenerate "
            "or too inexact. Try float64, or add a small quadratic term"
        )
    else:
        reason = f"it ended with {status.name}, and only a solution has a derivative"
    raise RuntimeError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")
