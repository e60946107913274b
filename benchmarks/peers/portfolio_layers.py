"""The portfolio layer in qpax and cvxpylayers, in each formulation and setting worth trying.

Both packages are optional. A setting is a list of plain values, so that a fresh process can be
given it.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems import portfolio
from benchmarks.problems.portfolio import ASSETS, CAP, RISK, TURNOVER, Markets

Gradient = Callable[[Markets], Array]

_EYE = np.eye(ASSETS, dtype=np.float32)
_ZERO = 0 * _EYE


def _epigraph(held: Array) -> tuple[Any, ...]:
    """The weights, and a bound on the size of each trade.

    Each form gives the map and the shift from its variables to the weights, the weight of each
    variable in the turnover, and its inequalities.
    """
    rows = np.block([[_EYE, -_EYE], [-_EYE, -_EYE], [-_EYE, _ZERO], [_EYE, _ZERO]])
    limits = jnp.concatenate([held, -held, 0 * held, 0 * held + CAP])
    return np.hstack([_EYE, _ZERO]), 0 * held, np.repeat([0, 1], ASSETS), rows, limits


def _trades(held: Array) -> tuple[Any, ...]:
    """What is bought, and what is sold."""
    rows = np.block([[-_EYE, _ZERO], [_ZERO, -_EYE], [-_EYE, _EYE], [_EYE, -_EYE]])
    limits = jnp.concatenate([0 * held, 0 * held, held, CAP - held])
    return np.hstack([_EYE, -_EYE]), held, np.ones(2 * ASSETS), rows, limits


_FORMS = {"epigraph": _epigraph, "trades": _trades}


@functools.cache
def _qpax_gradient(form: str, backend: str) -> Callable[..., Array]:
    """The tolerances are traced, so that trying another compiles nothing."""
    import qpax

    def solve(forecast: Array, held: Array, **options: Array) -> Array:
        lift, shift, traded, rows, limits = _FORMS[form](held)
        cost = (RISK @ shift - forecast) @ lift + TURNOVER * traded.astype(np.float32)
        budget = lift.sum(0, keepdims=True), 1 - shift.sum(keepdims=True)
        program = map(jnp.asarray, (lift.T @ RISK @ lift, cost, *budget, rows, limits))
        return lift @ qpax.solve_qp_primal(*program, backend=backend, **options) + shift

    @jax.jit
    def gradient(batch: Markets, **options: Array) -> Array:
        return portfolio.gradient(jax.vmap(functools.partial(solve, **options)))(batch)

    return gradient


def _qpax(form: str, backend: str, tol: float, relaxation: float) -> Gradient:
    return functools.partial(_qpax_gradient(form, backend), solver_tol=tol, target_kappa=relaxation)


def _cvxpylayers(solver: str, mode: str, tol: float) -> Gradient:
    """It solves in float64 whatever it is given, and cannot run under `jit`."""
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    from benchmarks.peers.layers import CONIC_SOLVERS

    weights, forecast, held = cp.Variable(ASSETS), cp.Parameter(ASSETS), cp.Parameter(ASSETS)
    risk = cp.sum_squares(np.linalg.cholesky(RISK.astype(float)).T @ weights) / 2
    loss = risk - forecast @ weights + TURNOVER * cp.norm1(weights - held)
    problem = cp.Problem(cp.Minimize(loss), [cp.sum(weights) == 1, weights >= 0, weights <= CAP])
    layer = CvxpyLayer(problem, [forecast, held], [weights], solver="DIFFCP")
    options = {"solve_method": solver, "mode": mode, **dict.fromkeys(CONIC_SOLVERS[solver], tol)}

    def solve(forecasts: Array, holdings: Array) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solved/Inaccurate")  # the counts show it
            return layer(forecasts, holdings, solver_args=dict(options))[0]

    return portfolio.gradient(solve)


LAYERS: dict[str, Callable[..., Gradient]] = {"qpax": _qpax, "cvxpylayers": _cvxpylayers}
SETTINGS: dict[str, list[tuple[Any, ...]]] = {
    "qpax": list(
        itertools.product(_FORMS, "ei", (1e-4, 1e-5, 1e-6, 1e-7), (1e-3, 1e-5, 1e-6, 1e-7, 1e-8))
    ),
    "cvxpylayers": list(
        itertools.product(("SCS", "Clarabel"), ("lsqr", "dense"), (1e-4, 1e-6, 1e-8, 1e-10))
    ),
}
