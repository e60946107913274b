"""Convex models with bounds and constraints, most of them kinked, with Clarabel's optima."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.constrained import Constrained, Limited
from benchmarks.problems.models import (
    TV_WEIGHT,
    grey_photo,
    regression_data,
    shrunk_photo,
    sparse_vector,
    total_variation,
)
from benchmarks.references import conic
from benchmarks.references.conic import norm, squares

TAIL = 0.05  # the share of the scenarios that CVaR averages

_programs: dict[str, cp.Problem] = {}


def program(problem: Constrained) -> cp.Problem:
    """The CVXPY form of a problem that `model` has made."""
    return _programs[problem.name]


def model(
    name: str,
    loss: Callable[..., Any],
    x0: np.ndarray,
    args: tuple[np.ndarray, ...],
    bounds: tuple[Any, Any] = (None, None),
    constraints: Sequence[Limited] = (),
) -> Constrained:
    """`loss` and the constraints take `xp` first, which is `jax.numpy` or `cvxpy`."""
    x = cp.Variable(x0.shape)
    limited = [(fun(cp, x, *args), lower, upper) for fun, lower, upper in constraints]
    _programs[name] = built = conic.program(loss(cp, x, *args), [(x, *bounds), *limited])
    triples = [(functools.partial(fun, jnp), lower, upper) for fun, lower, upper in constraints]
    fun = functools.partial(loss, jnp)
    return Constrained(name, fun, x0, bounds, triples, args, conic.optimum(built))


def _total(xp: Any, x: Any, *_: Any) -> Any:
    return xp.sum(x)


def _l1(xp: Any, x: Any, *_: Any) -> Any:
    return xp.sum(xp.abs(x))


def _cvar(rng: np.random.Generator) -> Constrained:
    """In Rockafellar and Uryasev's form: the weights, and then the value at risk."""

    def loss(xp: Any, x: Any, returns: Any) -> Any:
        beyond = xp.maximum(-returns @ x[:-1] - x[-1], 0)
        return x[-1] + xp.sum(beyond) / (TAIL * len(returns))

    def budget(xp: Any, x: Any, _: Any) -> Any:
        return xp.sum(x[:-1])

    def mean_return(_: Any, x: Any, returns: Any) -> Any:
        return returns.mean(0) @ x[:-1]

    risks = rng.uniform(0.02, 0.1, 50)
    market = rng.standard_t(5, size=(500, 1)) * rng.uniform(0.2, 0.8, 50)
    returns = risks * (0.15 + market + rng.standard_t(5, size=(500, 50)))
    floor = np.quantile(returns.mean(0), 0.8)  # more than the safest portfolio earns
    x0, lower = np.append(np.full(50, 1 / 50), 0), np.append(np.zeros(50), -np.inf)
    constraints = [(budget, 1.0, 1.0), (mean_return, floor, None)]
    return model("cvar_51", loss, x0, (returns,), (lower, None), constraints)


def _nonnegative_fit(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
        return _l1(xp, rows @ x - targets)

    data = regression_data(rng, 200, abs(sparse_vector(rng, 80, 0.5)))
    return model("nonnegative_l1_80", loss, np.zeros(80), data, (0.0, None))


def _basis_pursuit(rng: np.random.Generator) -> Constrained:
    def measured(_: Any, x: Any, rows: Any) -> Any:
        return rows @ x

    rows = rng.normal(size=(60, 200)) / 60**0.5
    seen = rows @ rng.permutation(np.append(rng.normal(size=12), np.zeros(188)))
    constraints = [(measured, seen, seen)]
    return model("basis_pursuit_200", _l1, np.zeros(200), (rows,), constraints=constraints)


def _l1_ball(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
        return squares(xp, rows @ x - targets)

    truth = sparse_vector(rng, 100, 0.3)
    rows, targets = regression_data(rng, 150, truth)
    constraints = [(_l1, None, abs(truth).sum() / 2)]
    data = 40 * rows, 40 * targets  # for a loss near 1e6, beside a constraint near 10
    return model("l1_ball_100", loss, np.zeros(100), data, constraints=constraints)


def _boxed_denoising(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, image: Any, noisy: Any) -> Any:
        return squares(xp, image - noisy) / 2 + TV_WEIGHT * total_variation(xp, image)

    # Denoising stays within its data's range, so the contrast is raised until both bounds bind.
    photo = grey_photo("china.jpg")[100:228:2, 200:328:2]
    noisy = 2 * photo - 0.6 + 0.1 * rng.normal(size=(64, 64))
    return model("boxed_tv_4096", loss, np.zeros((64, 64)), (noisy,), (0.0, 1.0))


@functools.cache
def kinked() -> list[Constrained]:
    """Five models that were used in the tuning. Each name ends in its count of variables."""
    makers = (_cvar, _nonnegative_fit, _basis_pursuit, _l1_ball, _boxed_denoising)
    return [make(np.random.default_rng(seed)) for seed, make in enumerate(makers)]


def _isotonic(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, series: Any) -> Any:
        return _l1(xp, x - series)

    def rises(xp: Any, x: Any, _: Any) -> Any:
        return xp.diff(x)

    series = np.log1p(np.arange(301) / 10) + 0.3 * rng.standard_t(3, size=301)
    return model("isotonic_301", loss, series, (series,), constraints=[(rises, 0.0, None)])


def _svm_dual(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, rows: Any, signs: Any) -> Any:
        return squares(xp, xp.multiply(signs, x) @ rows) / 2 - xp.sum(x)

    def balance(_: Any, x: Any, rows: Any, signs: Any) -> Any:
        return signs @ x

    rows, scores = regression_data(rng, 250, rng.normal(size=20) / 4)
    data = rows, np.sign(scores + 0.3)
    return model("svm_dual_250", loss, np.zeros(250), data, (0.0, 1.0), [(balance, 0.0, 0.0)])


def transport(rng: np.random.Generator, n: int = 20) -> Constrained:
    def loss(xp: Any, plan: Any, costs: Any) -> Any:
        return xp.sum(xp.multiply(costs, plan))

    def margin(axis: int, xp: Any, plan: Any, _: Any) -> Any:
        return xp.sum(plan, axis=axis)

    costs = np.sum((rng.normal(size=(n, 1, 2)) - rng.normal(size=(n, 2))) ** 2, axis=-1)
    masses = rng.dirichlet(np.full(n, 3), size=2)  # equal totals make one equality redundant
    margins = [(functools.partial(margin, axis), mass, mass) for axis, mass in enumerate(masses)]
    return model(f"transport_{n * n}", loss, np.zeros((n, n)), (costs,), (0.0, None), margins)


def _chebyshev_in_ball(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, rows: Any, targets: Any) -> Any:
        return xp.max(xp.abs(rows @ x - targets))

    def length(xp: Any, x: Any, *_: Any) -> Any:
        return norm(xp, x)

    truth = rng.normal(size=60)
    data, ball = regression_data(rng, 300, truth), (length, None, np.linalg.norm(truth) / 2)
    return model("chebyshev_ball_60", loss, np.zeros(60), data, constraints=[ball])


def _least_variation(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, image: Any, _: Any) -> Any:
        return total_variation(xp, image)

    def misfit(xp: Any, image: Any, noisy: Any) -> Any:
        return norm(xp, (image - noisy).flatten(order="C"))

    noisy = shrunk_photo("flower.jpg", 32) + 0.1 * rng.normal(size=(32, 32))
    return model("least_tv_1024", loss, noisy, (noisy,), constraints=[(misfit, None, 0.1 * 32)])


def _eigenvalue(rng: np.random.Generator) -> Constrained:
    def loss(xp: Any, x: Any, matrices: Any) -> Any:
        mixed = (x @ matrices.reshape(30, -1)).reshape((12, 12), order="C")
        return jnp.linalg.eigvalsh(mixed)[-1] if xp is jnp else cp.lambda_max(mixed)

    draws = rng.normal(size=(30, 12, 12))
    x0, data = np.full(30, 1 / 30), (draws + draws.mT,)
    return model("eigenvalue_30", loss, x0, data, (0.0, None), [(_total, 1.0, 1.0)])


@functools.cache
def unseen() -> list[Constrained]:
    """Six models kept out of the tuning."""
    makers = (_isotonic, _svm_dual, transport, _chebyshev_in_ball, _least_variation, _eigenvalue)
    return [make(np.random.default_rng(seed)) for seed, make in enumerate(makers, 100)]
