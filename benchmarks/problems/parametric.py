"""Ten fits to random data, and their solutions from outside the solver."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from sklearn.linear_model import Lasso

PARAMETERS = 3  # t[0] scales a penalty or a weight; t[1] and t[2] shift the targets and the rows


class Data(NamedTuple):
    rows: Any
    targets: Any
    row_change: Any
    target_change: Any

    def at(self, t: Any) -> tuple[Any, Any]:
        return self.rows + t[2] * self.row_change, self.targets + t[1] * self.target_change


def draw(seed: int, n: int, rows_per_column: int = 5) -> Data:
    rng = np.random.default_rng([seed, n])
    rows = rng.normal(size=(rows_per_column * n, n))
    truth = rng.normal(size=n) * (np.arange(n) < n / 2)
    targets = rows @ truth + 0.5 * rng.normal(size=len(rows))
    return Data(rows, targets, rng.normal(size=rows.shape), rng.normal(size=len(rows)))


class _Jax:
    """The cvxpy atoms that the losses use, so that each is written once."""

    sum, abs, max, square, multiply = jnp.sum, jnp.abs, jnp.max, jnp.square, jnp.multiply
    row_norms = staticmethod(lambda v: jnp.linalg.norm(v, axis=1))
    pos = staticmethod(lambda v: jnp.maximum(v, 0))
    stack_rows = staticmethod(jnp.stack)


class _Cvx:
    sum, abs, max, square, multiply = cp.sum, cp.abs, cp.max, cp.square, cp.multiply
    pos, stack_rows = cp.pos, cp.vstack
    row_norms = staticmethod(lambda v: cp.norm(v, 2, axis=1))


def _convex_loss(name: str, ops: Any, x: Any, t: Any, data: Data, labels: Any) -> Any:
    rows, targets = data.at(t)
    residuals, weight, count = rows @ x - targets, 1 + t[0], len(targets)
    fit = ops.sum(ops.square(residuals)) / (2 * count)
    if name == "lasso":
        return fit + 0.2 * weight * ops.sum(ops.abs(x))
    if name == "group_lasso":
        return fit + 0.5 * weight * ops.sum(ops.row_norms(ops.stack_rows([x[::2], x[1::2]]).T))
    if name == "l1_regression":
        return ops.sum(ops.abs(residuals))
    if name == "quantile":
        return ops.sum(0.27 * ops.pos(residuals) + 0.73 * ops.pos(-residuals)) / count
    if name == "svm":
        hinge = ops.pos(1 - ops.multiply(labels, rows @ x))
        return ops.sum(hinge) / count + 0.05 * weight * ops.sum(ops.square(x))
    if name == "chebyshev":
        return ops.max(ops.abs(residuals))
    if name == "enclosing_ball":
        return ops.max(ops.row_norms(rows - np.ones((count, 1)) @ x[None]))
    if name == "l1_distance":
        return ops.sum(ops.abs(x - targets[: x.shape[0]]))
    assert name == "smooth"
    return fit + 0.1 * weight * ops.sum(x**4)


CONVEX = (
    "lasso",
    "group_lasso",
    "l1_regression",
    "quantile",
    "svm",
    "chebyshev",
    "enclosing_ball",
    "l1_distance",
    "smooth",
)
NAMES = (*CONVEX, "nonconvex")


def _nonconvex_loss(x: Array, t: Array, data: Data) -> Array:
    """An exact penalty holds x on a sphere, where it comes as near as it can to a point inside."""
    inside = _inside(t, data, x.size, jnp)
    return 3 * jnp.abs(x @ x - (1 + t[0]) ** 2) + jnp.sum((x - inside) ** 2)


def _inside(t: Any, data: Data, n: int, xp: Any) -> Any:
    return 0.8 * xp.tanh(data.at(t)[1][:n]) / n**0.5


def loss(name: str) -> Callable[[Array, Array, Data], Array]:
    if name == "nonconvex":
        return _nonconvex_loss
    return lambda x, t, data: _convex_loss(name, _Jax, x, t, data, jnp.sign(data.targets))


def reference_solution(name: str, t: np.ndarray, data: Data) -> np.ndarray:
    n = data.rows.shape[1]
    if name == "nonconvex":
        inside = _inside(t, data, n, np)
        return (1 + t[0]) * inside / np.linalg.norm(inside)
    if name == "lasso":  # coordinate descent is exact on the zeros, and quick at any size
        model = Lasso(0.2 * (1 + t[0]), fit_intercept=False, tol=1e-15, max_iter=100_000)
        return model.fit(*data.at(t)).coef_
    x = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(_convex_loss(name, _Cvx, x, t, data, np.sign(data.targets))))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # of the last digit or two
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13)
    return _polished(name, x.value, t, data)


def _polished(name: str, x: np.ndarray, t: np.ndarray, data: Data) -> np.ndarray:
    """On a curved cone the conic solver's x is rough: solve for it exactly."""
    rows, targets = data.at(t)

    def fit_gradient(x: np.ndarray) -> np.ndarray:
        return rows.T @ (rows @ x - targets) / len(targets)

    def root(equations: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> np.ndarray:
        return scipy.optimize.root(equations, start, tol=1e-14).x

    if name == "smooth":
        return root(lambda x: fit_gradient(x) + 0.4 * (1 + t[0]) * x**3, x)
    if name == "group_lasso":

        def shrunk(x: np.ndarray) -> np.ndarray:
            groups = (x - fit_gradient(x)).reshape(-1, 2)
            sizes = np.linalg.norm(groups, axis=1, keepdims=True)
            return (groups * np.maximum(1 - 0.5 * (1 + t[0]) / sizes, 0)).ravel()

        return root(lambda x: x - shrunk(x), x)
    if name == "enclosing_ball":
        distances = np.linalg.norm(rows - x, axis=1)
        first, *others = rows[distances > distances.max() - 1e-6]
        edges = np.array(others) - first
        return first + np.linalg.lstsq(edges, np.sum(edges**2, axis=1) / 2, rcond=None)[0]
    return x
