"""Other libraries' gradients of `sum(x**2)` by the `t` of a differentiated model.

Each is timed at the loosest tolerance that makes its gradient right, or else at its most accurate.
Neither that search nor building the layer is charged.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.measure import fastest
from benchmarks.problems import differentiated
from benchmarks.problems.differentiated import Data

RIGHT = 1e-4
TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
CONIC_SOLVERS = {"SCS": ("eps",), "Clarabel": ("tol_gap_abs", "tol_gap_rel", "tol_feas")}
PATIENCE = 20.0  # seconds for one gradient, beyond which no tighter tolerance is tried


class Result(NamedTuple):
    seconds: float = np.nan
    error: float = np.nan


def relative_error(found: Array, expected: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - expected) / np.linalg.norm(expected))


def _at_its_best(ways: Iterable[Callable[[float], Array]], expected: np.ndarray) -> Result:
    """Each way maps a tolerance to a gradient. The quickest that is right wins."""
    results = []
    for way in ways:
        errors = {}
        for tol in TOLERANCES:
            start = time.perf_counter()
            errors[tol] = np.nan_to_num(relative_error(way(tol), expected), nan=np.inf)
            taken = time.perf_counter() - start
            if errors[tol] <= RIGHT or taken > PATIENCE:
                break
        tol = min(errors, key=errors.__getitem__)
        (warm,) = fastest([functools.partial(way, tol)], 3 if taken < 1 else 1)
        results.append(Result(warm, float(errors[tol])))
    return min(results, key=lambda result: (max(result.error, RIGHT), result.seconds))


def cvxpylayers(name: str, data: Data, expected: np.ndarray) -> Result:
    """With either of diffcp's conic solvers and linear solvers. It cannot run under `jit`."""
    try:
        from cvxpylayers.jax import CvxpyLayer
        from diffcp import SolverError
    except ImportError:
        return Result()
    if name == "nonconvex":
        return Result()
    problem, x, parameters = differentiated.conic_form(name, data)
    used = [any(one is other for other in problem.parameters()) for one in parameters]
    layer = CvxpyLayer(problem, list(itertools.compress(parameters, used)), [x], solver="DIFFCP")

    def gradient(solver: str, mode: str, tol: float) -> Array:
        options = {
            "solve_method": solver,
            "mode": mode,
            **dict.fromkeys(CONIC_SOLVERS[solver], tol),
        }

        def outer(t: Array) -> Array:
            (x,) = layer(*itertools.compress([1 + t[0], t[1:]], used), solver_args=options)
            return jnp.sum(x**2)

        t = jnp.zeros(differentiated.PARAMETERS)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solved/Inaccurate")  # the error shows it
            try:
                return jax.grad(outer)(t)
            except SolverError:
                return t * jnp.nan

    modes = ("lsqr", "dense") if x.size <= 200 else ("lsqr",)  # dense is more exact, but cubic
    ways = [functools.partial(gradient, solver, mode) for solver in CONIC_SOLVERS for mode in modes]
    return _at_its_best(ways, expected)


def proximal_gradient(name: str, data: Data, expected: np.ndarray) -> Result:
    """JAXopt's, accelerated, and differentiated through its fixed point."""
    if name not in ("lasso", "group_lasso"):
        return Result()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    def fit(x: Array, rows: Array, targets: Array) -> Array:
        return jnp.mean((rows @ x - targets) ** 2) / 2

    def shrink_pairs(x: Array, weight: Array, scaling: float = 1.0) -> Array:
        shrink = jax.vmap(jaxopt.prox.prox_group_lasso, (0, None, None))
        return shrink(x.reshape(-1, 2), weight, scaling).ravel()

    prox, weight = {
        "lasso": (jaxopt.prox.prox_lasso, differentiated.LASSO_WEIGHT),
        "group_lasso": (shrink_pairs, differentiated.GROUP_WEIGHT),
    }[name]

    def outer(t: Array, data: Data, tol: float) -> Array:
        solver = jaxopt.ProximalGradient(fit, prox, maxiter=100_000, tol=tol, implicit_diff=True)
        rows, targets = data.rows + t[2] * data.row_change, data.targets + t[1] * data.target_change
        x = solver.run(jnp.zeros(rows.shape[1]), weight * (1 + t[0]), rows, targets).params
        return jnp.sum(x**2)

    gradient = jax.jit(jax.grad(outer), static_argnums=2)
    inputs = jnp.zeros(differentiated.PARAMETERS), Data(*map(jnp.asarray, data))
    return _at_its_best([functools.partial(gradient, *inputs)], expected)
