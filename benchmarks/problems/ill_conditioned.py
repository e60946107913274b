"""Convex fits whose conditioning defeats first-order methods."""

import functools
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog
from sklearn import datasets

from benchmarks.problems.models import Problem
from benchmarks.references.conic import optimum, squares

QUANTILE = 0.9


def _fit(name: str, seed: int, loss: Callable[..., Any], n: int, *data: np.ndarray) -> Problem:
    """`loss` takes `xp` first, which is `jax.numpy` or `cvxpy`."""
    fun, model = functools.partial(loss, jnp), functools.partial(loss, cp)
    return Problem(f"{name}_{n}, seed {seed}", fun, np.zeros(n), data, model)


def _raw_quantile(seed: int) -> Problem:
    """Products of up to three features in their own units, some of them exactly collinear."""

    def loss(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
        errors = targets - rows @ x
        return xp.sum(xp.maximum(QUANTILE * errors, (QUANTILE - 1) * errors))

    features, targets = datasets.load_diabetes(return_X_y=True, scaled=False)
    first, second = np.triu_indices(features.shape[1])
    pairs = features[:, first] * features[:, second]
    triples = pairs * features[:, [2 + seed % 8]]
    rows = np.column_stack([np.ones(len(targets)), features, pairs, triples])
    # Clarabel ends too high on these columns. The optimum depends only on their span, so HiGHS
    # solves the dual on an orthonormal basis of it.
    scaled = rows / np.linalg.norm(rows, axis=0)
    basis = np.linalg.svd(scaled, full_matrices=False)[0][:, : np.linalg.matrix_rank(scaled)]
    zeros = np.zeros(basis.shape[1])
    dual = linprog(-targets, A_eq=basis.T, b_eq=zeros, bounds=(QUANTILE - 1, QUANTILE))
    problem = _fit("raw_quantile", seed, loss, rows.shape[1], rows, targets)
    return problem._replace(recorded=-dual.fun)


def _filter(seed: int) -> Problem:
    """A minimax low-pass filter. Nothing is random, so the seed sets its length."""

    def loss(xp: Any, taps: Any, waves: Any, wanted: Any) -> Any:
        return 1000 * xp.max(xp.abs(waves @ taps - wanted))

    n, passed, stopped = 121 + 10 * seed, np.linspace(0, 0.3, 500), np.linspace(0.33, 1, 1100)
    waves = np.cos(np.pi * np.outer(np.append(passed, stopped), np.arange(n)))
    problem = _fit("filter", seed, loss, n, waves, np.append(np.ones_like(passed), 0 * stopped))
    # Clarabel's usual reference is 2e-7 too high here, which is too near the gap to be judged.
    return problem._replace(recorded=optimum(problem.cvxpy()[0]))


def _spikes(seed: int) -> Problem:
    """Sparse deconvolution of a Gaussian blur, which is singular to working precision."""

    def loss(xp: Any, x: Any, blur: Any, seen: Any) -> Any:
        return squares(xp, blur @ x - seen) / 2 + 0.01 * xp.sum(xp.abs(x))

    rng, n = np.random.default_rng(seed), 400
    blur = np.exp(-(np.subtract.outer(np.arange(n), np.arange(n)) ** 2) / 50)
    truth = rng.normal(size=n) * (rng.random(n) < 0.04)
    return _fit("spikes", seed, loss, n, blur, blur @ truth + 0.001 * rng.normal(size=n))


def _cubic_trend(seed: int) -> Problem:
    def loss(xp: Any, x: Any, series: Any) -> Any:
        return squares(xp, x - series) / 2 + 300 * xp.sum(xp.abs(xp.diff(x, 3)))

    rng, n = np.random.default_rng(seed), 800
    series = np.sin(9 * np.linspace(0, 1, n) ** 2) + 0.2 * rng.normal(size=n)
    return _fit("cubic_trend", seed, loss, n, series)


def fits(seed: int = 0) -> list[Problem]:
    return [make(seed) for make in (_raw_quantile, _filter, _spikes, _cubic_trend)]
