"""Convex problems written once, for `xp` either `jax.numpy` or `cvxpy`, and CVXPY's optimum."""

import warnings
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.constrained import filled


def norm(xp: Any, vector: Any) -> Any:
    return jnp.linalg.norm(vector) if xp is jnp else cp.norm(vector)


def squares(xp: Any, array: Any) -> Any:
    return jnp.sum(array**2) if xp is jnp else cp.sum_squares(array)


def program(loss: cp.Expression, limited: Sequence[tuple[cp.Expression, Any, Any]]) -> cp.Problem:
    """Minimise `loss`, with each expression between its two limits."""
    constraints = []
    for expression, *limits in limited:
        rows = cp.vec(expression, order="C")
        lower, upper = (end.ravel() for end in filled(*limits, expression.shape))
        equal = lower == upper
        if equal.any():
            constraints.append(rows[equal] == lower[equal])
        if (chosen := np.isfinite(lower) & ~equal).any():
            constraints.append(rows[chosen] >= lower[chosen])
        if (chosen := np.isfinite(upper) & ~equal).any():
            constraints.append(rows[chosen] <= upper[chosen])
    return cp.Problem(cp.Minimize(loss), constraints)


def clarabel(problem: cp.Problem, tol: float, **options: Any) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the status says so
        # A warm start would reuse the last solve's work.
        options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
        problem.solve(cp.CLARABEL, warm_start=False, **options)


def optimum(problem: cp.Problem) -> float:
    """At the tightest tolerance that Clarabel meets. Infinite if infeasible or unbounded."""
    for tol in (1e-11, 1e-10, 1e-9, 1e-8):
        try:
            clarabel(problem, tol)
        except cp.SolverError:
            continue
        if problem.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            return float(problem.value)
    raise RuntimeError(f"Clarabel ended {problem.status}.")
