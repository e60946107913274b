"""Why a solve has no derivative, said as early as it can be known."""

import dataclasses
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jax_rpb.program.oracle import Oracle
from jax_rpb.solution import PyTree, Solution, Status

_NO_DERIVATIVE = "If you need none, wrap what the loss reads in jax.lax.stop_gradient."
_ACTIVE_SET_UNKNOWN = (
    "it could not be settled which kinks are active at the solution, which may be degenerate or "
    "too inexact. Try float64, or add a small quadratic term"
)


class Validity(NamedTuple):
    """Which derivatives hold."""

    of_x: Array  # and of the aux and the multipliers
    of_fun: Array


def refuse_unless_possible(oracle: Oracle, is_noisy: bool, can_probe: bool) -> None:
    if is_noisy:
        reason = "a noisy oracle hides the kinks that the solution lies on. Leave out noise"
    elif oracle.supplies_subgradient:
        reason = "value_and_grad=True hides the loss's second derivatives. Pass the loss itself"
    elif oracle.needs_forward_mode and not can_probe:
        reason = (
            "a while_loop in the loss rules out bounds, constraints and thousands of variables. "
            "Use lax.scan"
        )
    elif oracle.layout.eps > np.finfo(np.float32).eps:
        reason = "x0 has a half-precision leaf, too coarse to find kinks with. Cast it to float32"
    else:
        return
    raise NotImplementedError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")


@jax.custom_jvp
def first_order_only(given: PyTree) -> PyTree:
    return given


@first_order_only.defjvp
def _refuse_second_order(primals: Any, changes: Any) -> Any:
    raise NotImplementedError(
        "Second derivatives of a solve are not available. Take finite differences of the first."
    )


def _raise(*_: Any, reason: str) -> NoReturn:
    raise RuntimeError(f"This solve cannot be differentiated: {reason}. {_NO_DERIVATIVE}")


# A tangent that raises once it is needed. Reverse mode never reaches one that is not.
_refused = Primitive("refused")
_refused.def_impl(_raise)
_refused.def_abstract_eval(lambda dot, *, reason: dot)
mlir.register_lowering(_refused, lambda _, dot, *, reason: [dot])  # it is NaN already
ad.deflinear2(_refused, _raise)
batching.defvectorized(_refused)


@jax.custom_jvp
def _without_derivative(array: Array) -> Array:
    return array


_without_derivative.defjvps(lambda dot, *_: _refused.bind(dot, reason=_ACTIVE_SET_UNKNOWN))


def raising_where_known_to_fail(solution: Solution, validity: Validity) -> Solution:
    """Outside `jit` and `vmap`, a derivative that does not hold can be an error and not a NaN."""
    if not isinstance(solution.fun, jax.core.Tracer):
        return solution
    try:
        of_x, of_fun = map(bool, validity)
        status = Status(int(solution.status))
    except jax.errors.ConcretizationTypeError:
        return solution
    if of_x:
        return solution
    if of_fun:
        moving = {name: getattr(solution, name) for name in ("x", "aux", "multipliers")}
        moving = jax.tree.map(lambda a: _without_derivative(a) if _is_inexact(a) else a, moving)
        return dataclasses.replace(solution, **moving)
    if status == Status.STALLED and solution._suspect:
        _raise(reason="it stalled on subgradients that the loss's values contradict")
    if status == Status.CONVERGED or (status == Status.STALLED and not solution.multipliers):
        _raise(reason=_ACTIVE_SET_UNKNOWN)
    _raise(reason=f"it ended with {status.name}, and only a solution has a derivative")


def _is_inexact(array: Array) -> bool:
    return bool(jnp.issubdtype(array.dtype, jnp.inexact))
