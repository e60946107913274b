"""The five kinked models as the linear and quadratic programs that a SciPy user would write."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.problems.constrained import Constrained, filled
from benchmarks.problems.convex_programs import TAIL
from benchmarks.problems.models import TV_WEIGHT


class Smooth(NamedTuple):
    """Minimise `z @ hessian @ z / 2 + cost @ z` with `rows @ z` within `limits`."""

    cost: np.ndarray
    rows: sparse.csr_array
    limits: tuple[Any, Any]
    bounds: tuple[Any, Any]
    start: np.ndarray
    point: Callable[[np.ndarray], np.ndarray]  # the model's x, given z
    hessian: sparse.csr_array | None = None


def _cvar(problem: Constrained) -> Smooth:
    """A further variable for each scenario's loss beyond the value at risk."""
    (returns,), (_, (_, floor, _)) = problem.args, problem.constraints
    count, n = returns.shape
    tails = [returns, np.ones((count, 1)), sparse.eye_array(count)]
    rows = sparse.block_array([tails, [np.stack([np.ones(n), returns.mean(0)]), None, None]])
    return Smooth(
        np.r_[np.zeros(n), 1, np.full(count, 1 / (TAIL * count))],
        rows.tocsr(),
        (np.r_[np.zeros(count), 1, floor], np.r_[np.full(count, np.inf), 1, np.inf]),
        (np.r_[problem.bounds[0], np.zeros(count)], np.inf),
        np.r_[problem.x0, np.maximum(-returns @ problem.x0[:-1] - problem.x0[-1], 0)],
        lambda z: z[: n + 1],
    )


def _with_sizes(problem: Constrained, rows: Any, targets: np.ndarray, weight: float) -> Smooth:
    """`weight * |rows @ x - targets|_1` within the bounds, with a variable above each size."""
    (count, n), x0 = rows.shape, problem.x0.ravel()
    lower, upper = filled(*problem.bounds, (n,))
    eye, free = sparse.eye_array(count), np.full(count, np.inf)
    return Smooth(
        np.r_[np.zeros(n), np.full(count, weight)],
        sparse.block_array([[rows, eye], [-rows, eye]]).tocsr(),
        (np.r_[targets, -targets], np.inf),
        (np.r_[lower, -free], np.r_[upper, free]),
        np.r_[x0, abs(rows @ x0 - targets)],
        lambda z: z[:n].reshape(problem.x0.shape),
    )


def _nonnegative_fit(problem: Constrained) -> Smooth:
    return _with_sizes(problem, *problem.args, 1.0)


def _boxed_denoising(problem: Constrained) -> Smooth:
    (noisy,) = problem.args
    eye = sparse.eye_array(len(noisy), format="csr")
    rises = sparse.vstack(
        [sparse.kron(eye[1:] - eye[:-1], eye), sparse.kron(eye, eye[1:] - eye[:-1])]
    )
    zeros = np.zeros(rises.shape[0])
    linear = _with_sizes(problem, rises, zeros, TV_WEIGHT)
    hessian = sparse.diags_array(np.r_[np.ones(noisy.size), zeros], format="csr")
    return linear._replace(cost=linear.cost - np.r_[noisy.ravel(), zeros], hessian=hessian)


def _by_sign(problem: Constrained, cost: np.ndarray, rows: np.ndarray, *limits: Any) -> Smooth:
    """The variables are the positive parts of x, and then the negative."""
    x0, n = problem.x0, len(problem.x0)
    start = np.maximum(np.r_[x0, -x0], 0)
    return Smooth(cost, sparse.csr_array(rows), limits, (0, np.inf), start, lambda z: z[:n] - z[n:])


def _basis_pursuit(problem: Constrained) -> Smooth:
    (rows,), ((_, seen, _),) = problem.args, problem.constraints
    return _by_sign(problem, np.ones(2 * rows.shape[1]), np.c_[rows, -rows], seen, seen)


def _l1_ball(problem: Constrained) -> Smooth:
    (rows, targets), ((_, _, radius),) = problem.args, problem.constraints
    both = np.c_[rows, -rows]
    linear = _by_sign(problem, -2 * targets @ both, np.ones((1, both.shape[1])), -np.inf, radius)
    return linear._replace(hessian=sparse.csr_array(2 * both.T @ both))


def smooth(problem: Constrained) -> Smooth:
    return {
        "cvar_51": _cvar,
        "nonnegative_l1_80": _nonnegative_fit,
        "basis_pursuit_200": _basis_pursuit,
        "l1_ball_100": _l1_ball,
        "boxed_tv_4096": _boxed_denoising,
    }[problem.name](problem)
