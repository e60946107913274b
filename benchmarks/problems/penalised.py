"""Fits with a penalty that makes zeros, each with those of a solver that is made for it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.special
from jax import Array
from jax.experimental.sparse import BCOO
from sklearn.covariance import graphical_lasso
from sklearn.linear_model import Lasso, LogisticRegression

from benchmarks.references import conic

GROUP = 4


class Penalised(NamedTuple):
    """`terms` gives the sizes that the penalty adds up, in NumPy.

    A term's margin says how far the reference is from the edge. If the term is not 0, that is its
    share of the largest. If it is, it is the share by which its multiplier is short of the weight.
    """

    name: str
    fun: Callable[..., Array]
    x0: np.ndarray
    args: tuple[Any, ...]
    terms: Callable[[np.ndarray], np.ndarray]
    are_zero: np.ndarray
    margins: np.ndarray


def _judged(sizes: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the reference's terms, and its multipliers as shares of the weight."""
    shares, room = sizes / max(sizes.max(), 1e-3), 1 - pulls
    return shares < room, np.maximum(shares, room)


def regression(n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    rows = rng.normal(size=(min(2 * n, 300), n))
    rows = (rows + 0.5 * np.roll(rows, 1, 1)) / np.sqrt(len(rows))
    truth = np.repeat(rng.random(n // GROUP) < min(0.3, 40 / n), GROUP) * rng.normal(size=n)
    return rows, rows @ truth + 0.05 * rng.normal(size=len(rows))


def lasso_loss(x: Array, rows: Array, targets: Array, weight: Array) -> Array:
    return jnp.sum((rows @ x - targets) ** 2) / 2 + weight * jnp.abs(x).sum()


def lasso(n: int, rng: np.random.Generator) -> Penalised:
    rows, targets = regression(n, rng)
    weight = rng.uniform(0.03, 0.4) * np.abs(targets @ rows).max()
    options = {"fit_intercept": False, "tol": 1e-14, "max_iter": 10**5}
    x = Lasso(weight / len(rows), **options).fit(rows, targets).coef_
    judged = _judged(np.abs(x), np.abs((rows @ x - targets) @ rows) / weight)
    return Penalised("lasso", lasso_loss, 0 * x, (rows, targets, weight), np.abs, *judged)


def _lengths(xp: Any, x: Any) -> Any:
    return xp.linalg.norm(x.reshape(-1, GROUP), axis=1)


def _group_loss(x: Array, rows: Array, targets: Array, weight: Array) -> Array:
    return jnp.sum((rows @ x - targets) ** 2) / 2 + weight * _lengths(jnp, x).sum()


def group_lasso(n: int, rng: np.random.Generator) -> Penalised:
    """The reference is the proximal gradient method."""
    (rows, targets), lengths = regression(n, rng), functools.partial(_lengths, np)
    weight = rng.uniform(0.05, 0.4) * lengths(targets @ rows).max()
    x, step = np.zeros(n), np.linalg.norm(rows, 2) ** -2
    for _ in range(10**5):
        moved = x - step * (rows @ x - targets) @ rows
        shares = np.maximum(1 - step * weight / lengths(moved), 0)
        x, last = moved * shares.repeat(GROUP), x
        if np.abs(x - last).max() < 1e-13:
            break
    judged = _judged(lengths(x), lengths((rows @ x - targets) @ rows) / weight)
    return Penalised("group lasso", _group_loss, 0 * x, (rows, targets, weight), lengths, *judged)


def _fused_loss(xp: Any, x: Any, seen: Any, weight: Any) -> Any:
    return conic.squares(xp, x - seen) / 2 + weight * xp.sum(xp.abs(xp.diff(x)))


def _steps(x: np.ndarray) -> np.ndarray:
    return np.abs(np.diff(x))


def fused_lasso(n: int, rng: np.random.Generator) -> Penalised:
    seen = np.cumsum(rng.normal(size=n) * (rng.random(n) < 0.05)) + 0.3 * rng.normal(size=n)
    x, weight = cp.Variable(n), rng.uniform(0.3, 3)
    conic.optimum(cp.Problem(cp.Minimize(_fused_loss(cp, x, seen, weight))))
    judged = _judged(_steps(x.value), np.abs(np.cumsum(x.value - seen))[:-1] / weight)
    loss = functools.partial(_fused_loss, jnp)
    return Penalised("fused lasso", loss, np.zeros(n), (seen, weight), _steps, *judged)


def _graphical_loss(precision: Array, covariance: Array, weight: Array) -> Array:
    root = jnp.linalg.cholesky((precision + precision.T) / 2)
    fit = jnp.sum(covariance * precision) - 2 * jnp.log(jnp.diag(root)).sum()
    return fit + weight * jnp.abs(precision * (1 - jnp.eye(len(precision)))).sum()


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return np.abs(matrix[~np.eye(len(matrix), dtype=bool)])


def graphical(n: int, rng: np.random.Generator) -> Penalised:
    side = round(n**0.5)
    samples = rng.normal(size=(4 * side, side))
    covariance, weight = (
        np.corrcoef((samples + 0.6 * np.roll(samples, 1, 1)).T),
        rng.uniform(0.1, 0.3),
    )
    options = {"tol": 1e-11, "enet_tol": 1e-13, "max_iter": 2000}
    precision = graphical_lasso(covariance, weight, **options)[1]
    pulls = _off_diagonal(covariance - np.linalg.inv(precision)) / weight
    judged, args = _judged(_off_diagonal(precision), pulls), (covariance, weight)
    return Penalised("graphical lasso", _graphical_loss, np.eye(side), args, _off_diagonal, *judged)


def _logistic_loss(x: Array, rows: BCOO, weight: Array) -> Array:
    return jnp.logaddexp(0, -(rows @ x)).sum() + weight * jnp.abs(x).sum()


def logistic(n: int, rng: np.random.Generator) -> Penalised:
    rows = scipy.sparse.random_array((n // 4, n), density=40 / n, rng=rng, format="csr")
    rows.data = rng.normal(size=rows.nnz)
    labels, weight = np.sign(rows @ rng.normal(size=n)), 2.0
    options = {"solver": "liblinear", "fit_intercept": False, "tol": 1e-12, "max_iter": 10**4}
    x = LogisticRegression(C=1 / weight, l1_ratio=1, **options).fit(rows, labels).coef_[0]
    rows = (rows * labels[:, None]).tocsr()
    judged = _judged(np.abs(x), np.abs(scipy.special.expit(-(rows @ x)) @ rows) / weight)
    return Penalised("L1 logistic", _logistic_loss, 0 * x, (rows, weight), np.abs, *judged)


KINDS = lasso, group_lasso, fused_lasso, graphical
