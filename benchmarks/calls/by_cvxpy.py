"""CVXPY with Clarabel, in float64. A layer goes through cvxpylayers, if that is installed."""

import importlib.util
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.problems.tasks import Task, Terms

OWN_SOLVER = "MOREAU"  # the default of cvxpylayers, which unlike Clarabel can run under `jit`


def program(task: Task) -> tuple[cp.Problem, cp.Variable, cp.Parameter]:
    """A rollout's states are variables, which is its fastest form. The parameter is a layer's."""
    x, row, constraints = cp.Variable(task.x0.shape), cp.Parameter(task.x0.size), []

    def states(move: Callable[..., Any], start: np.ndarray, controls: cp.Variable) -> cp.Variable:
        after = cp.Variable((controls.shape[0], len(start)))
        constraints.append(after == move(cp.vstack([start[None], after[:-1]]), controls))
        return after

    def lengths(*parts: cp.Expression) -> cp.Expression:
        return cp.sum(cp.norm(cp.vstack([cp.vec(part, order="F") for part in parts]), axis=0))

    terms = Terms(
        total=cp.sum,
        l1=lambda array: cp.sum(cp.abs(array)),
        squares=cp.sum_squares,
        times=cp.multiply,
        hinge=cp.pos,
        softplus=cp.logistic,
        lengths=lengths,
        largest=cp.sum_largest,
        states=states,
    )
    loss = task.loss(terms, x, *task.data)
    if task.on_simplex:
        constraints += [x >= 0, cp.sum(x) == 1]
    if task.limit is not None:
        constraints += [x >= -task.limit, x <= task.limit]
    return cp.Problem(cp.Minimize(loss - row @ x if task.is_layer else loss), constraints), x, row


def settings(task: Task) -> list[list[tuple[Any, ...]]]:
    """For each way to solve its linear systems, from the tightest tolerance."""

    def loosening(*ways: str) -> list[list[tuple[Any, ...]]]:
        return [[(way, 10.0**-k) for k in (7, 5, 4, 3, 2)] for way in ways]

    if not task.is_layer:
        return loosening("qdldl", "faer")
    is_installed = importlib.util.find_spec("cvxpylayers")
    return [*loosening("lsqr", "dense"), [(OWN_SOLVER, 0)]] if is_installed else []


def _gradient(task: Task, way: str, tolerances: dict[str, float]) -> Callable[[], np.ndarray]:
    import jax
    from cvxpylayers.jax import CvxpyLayer

    problem, x, row = program(task)
    by_diffcp = {"solve_method": "Clarabel", "mode": way, **tolerances}
    chosen = (
        {"solver": way} if way == OWN_SOLVER else {"solver": "DIFFCP", "solver_args": by_diffcp}
    )
    layer = CvxpyLayer(problem, [row], [x], **chosen)
    gradient = jax.grad(lambda rows, cotangents: (cotangents * layer(rows)[0]).sum())
    if way == OWN_SOLVER:
        gradient = jax.jit(gradient)
    given = task.inputs, task.cotangents
    return jax.enable_x64(True)(lambda: np.asarray(gradient(*jax.device_put(given))))


def call(task: Task, way: str, tol: float) -> Callable[[], np.ndarray]:
    options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tol)
    if task.is_layer:
        return _gradient(task, way, options)
    problem, x, _ = program(task)

    def solution() -> np.ndarray:
        problem.solve(cp.CLARABEL, direct_solve_method=way, **options)
        return x.value

    return solution
