"""`Split` against conic solvers and closed forms, and the losses that could mislead it."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems import penalised, planted
from benchmarks.references import judges
from benchmarks.reports import split_alone
from jax_rpb.core.bfgs import Dense, Limited, damped, factor_update, pair_of
from tests.compositions import random_any, random_convex
from tests.helpers import least_deviations

GAPS = {np.float64: 1e-6, np.float32: 1e-4}


def least(model, shape):
    x = cp.Variable(shape)
    return cp.Problem(cp.Minimize(model(x))).solve(cp.CLARABEL), x.value


@pytest.fixture
def alone():
    with split_alone.without_the_bundle():
        yield


def deviations(x, rows, targets):
    return jnp.abs(rows @ x - targets).sum()


@functools.cache
def least_deviation():
    return least_deviations(*regression())


def regression(units=1.0):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(300, 110))
    return rows * units, rows @ rng.normal(size=110) + rng.standard_t(2, size=300)


@pytest.mark.slow
@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("spread", [0, 4])
def test_a_dense_fit_in_any_units(spread, dtype):
    rows, targets = regression(np.logspace(-spread, spread, 110))
    _, best = least_deviation()
    solution = rpb.minimize(deviations, np.zeros(110), (rows, targets))
    assert (solution.method, solution.status) == ("Split", rpb.Status.CONVERGED)
    assert solution.nfev < 4000
    true = np.abs(rows @ np.asarray(solution.x, float) - targets).sum()
    assert_allclose([true, solution.fun], best, rtol=GAPS[dtype])


@pytest.mark.parametrize("budget", [1, 2, 5, 40, 150, 4000])
def test_the_certificate_bounds_the_optimum_at_any_moment(budget):
    rows, targets = regression()
    where, best = least_deviation()
    solution = rpb.minimize(deviations, np.zeros(110), (rows, targets), max_evals=budget)
    norm, error, _ = solution.certificate
    bound = solution.fun - error - norm * np.linalg.norm(where - solution.x)
    assert bound <= best * (1 + 1e-9)
    assert solution.fun <= np.abs(targets).sum() * (1 + 1e-12)
    if budget < 4000:
        assert (solution.status, solution.nfev) == (rpb.Status.MAX_EVALS, budget)
    else:
        assert bound >= best * (1 - 1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("alone")
def test_total_variation_with_limited_memory(dtype):
    rng = np.random.default_rng(1)
    noisy = np.kron(rng.random((4, 4)), np.ones((9, 9))) + 0.1 * rng.normal(size=(36, 36))

    def loss(xp, u):
        steps = xp.sum(xp.abs(u[1:] - u[:-1])) + xp.sum(xp.abs(u[:, 1:] - u[:, :-1]))
        return xp.sum((u - noisy) ** 2) / 2 + 0.1 * steps

    solution = rpb.minimize(lambda u: loss(jnp, u), noisy)
    assert solution.success
    assert solution.nfev < 1500
    assert_allclose(solution.fun, least(lambda u: loss(cp, u), noisy.shape)[0], rtol=GAPS[dtype])


def bfgs(pairs, scale):
    inverse = scale * np.eye(len(pairs[0][0]))
    for step, change in pairs:
        across = np.eye(len(step)) - np.outer(step, change) / (step @ change)
        inverse = across @ inverse @ across.T + np.outer(step, step) / (step @ change)
    return inverse


@pytest.mark.parametrize("slots", [0, 3])
def test_the_inverse_is_that_of_bfgs(slots, monkeypatch):
    monkeypatch.setattr("jax_rpb.core.bfgs.MOST_GROWTH", 1.0)
    rng = np.random.default_rng(2)
    hessian, gradient, pairs = np.cov(rng.normal(size=(6, 12))), rng.normal(size=6), []
    inverse = Limited.empty(gradient, slots) if slots else Dense.empty(gradient)
    apply = jax.jit(lambda inverse, step, change, g: inverse.updated(pair_of(step, change), g))
    inverse, *_ = apply(inverse, np.zeros(6), gradient, gradient)
    for step in rng.normal(size=(7, 6)):
        pairs.append((step, hessian @ step))
        gradient = gradient + hessian @ step
        inverse, product, along = apply(inverse, *pairs[-1], gradient)
        s, y = pairs[-1 if slots else 0]
        assert_allclose(product, bfgs(pairs[-slots:], s @ y / (y @ y)) @ gradient, rtol=1e-8)
        assert_allclose(along, step @ gradient)


@pytest.mark.parametrize(("seen", "kept"), [(0.7, 0.7), (-1.0, 0.2), (6.0, 2.0)])
def test_the_factor_is_that_of_bfgs_on_a_damped_pair(seen, kept):
    unit, change = np.array([0.6, 0.8, 0]), np.array([0.6 * seen, 0.8 * seen, 0.5])
    mixed = change + (unit - change) * (kept - seen) / (1 - seen)
    expected = bfgs([(unit, mixed if seen <= kept else change * kept / seen)], 1)
    factor = np.eye(3) + np.outer(unit, factor_update(unit, *damped(unit, change, 0.2, 2.0)))
    assert_allclose(factor @ factor.T, expected, atol=1e-12)


@pytest.mark.usefixtures("alone")
@pytest.mark.parametrize("seed", range(3))
def test_random_convex_compositions_reach_the_conic_optimum(seed):
    fun, model = random_convex(seed, 5)
    solution = rpb.minimize(fun, np.zeros(5), method=rpb.Split())
    assert solution.success
    assert_allclose(solution.fun, least(model, 5)[0], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_random_nonconvex_compositions_end_stationary(seed):
    fun = random_any(seed, 5)
    solution = rpb.minimize(fun, np.zeros(5), method=rpb.Split())
    assert solution.success
    assert judges.is_stationary(fun, solution.x)


def test_no_planted_problem_ends_in_false_success(dtype):
    """`python -m benchmarks split_alone` has more seeds."""
    true, false = split_alone.successes(range(24), dtype)
    assert false == []
    assert len(true) > 15


@pytest.mark.usefixtures("alone")
def test_high_curvature_does_not_hide_a_biased_gradient():
    one = planted.draw(5183, 12, np.float32)
    with jax.enable_x64(False):
        options = {"method": rpb.Split(), "value_and_grad": True}
        assert not rpb.minimize(planted.oracle, one.x0, (one.data,), **options).success


@pytest.mark.usefixtures("alone")
def test_a_factorisation_leaves_its_saddle_at_zero():
    matrix = np.outer([1.0, 2, 3], [1.0, -1, 2])
    solution = rpb.minimize(
        lambda p: abs(jnp.outer(*p) - matrix).sum(), np.zeros((2, 3)), method=rpb.Split()
    )
    assert solution.success
    assert solution.fun < 1e-6


@jax.custom_jvp
def misleading(x):
    return jnp.cosh(x)


misleading.defjvp(lambda x, dx: (jnp.cosh(x[0]), (jnp.sinh(x[0]) + 0.1) * dx[0]))


def traps(x, weights):
    """Each term looks stationary where it is not at its least. One program serves them all."""
    a, b = x
    hidden = jnp.sum(1 - jnp.sqrt(jax.nn.relu(x) + 1) ** 2)
    terms = [
        jax.nn.relu(a) - jax.nn.relu(-a) + a**2 / 2 + abs(b),
        x @ x / 2 - abs(x).sum(),
        x @ x / 2 + hidden,
        (a * b - 1) ** 2,
        abs(a - 1) + (jax.lax.stop_gradient(b) - 1) ** 2,
        misleading(a) + abs(b),
        abs(a - 1) + abs(1e-9 * b - 1),
    ]
    return weights @ jnp.stack(terms)


TRAPS = {
    "cancelling kinks": -0.5,
    "a concave kink": -1,
    "a kink that is not read": -1,
    "a saddle": 0,
    "a stopped gradient": 0,
    "a wrong rule": 1,
    "a tiny unit": 0,
}


@pytest.mark.parametrize("name", TRAPS)
def test_a_point_that_only_looks_stationary_is_no_success(name, dtype):
    weights = 1.0 * (np.array(list(TRAPS)) == name)
    solution = rpb.minimize(traps, np.zeros(2), weights, method=rpb.Split())
    assert solution.success == (name not in ("a stopped gradient", "a wrong rule"))
    assert not solution.success or solution.fun <= TRAPS[name] + GAPS[dtype]


def test_without_the_bundle_a_saddle_is_a_stall():
    weights = 1.0 * (np.array(list(TRAPS)) == "a saddle")
    with split_alone.without_the_bundle():
        solution = rpb.minimize(traps, np.zeros(2), weights, method=rpb.Split())
    assert solution.status == rpb.Status.STALLED


def sloped(x, slope, limit):
    return abs(x).sum() + slope * x[0] + 0 * jnp.sqrt(limit - x[1])


def test_the_other_endings(dtype):
    def solve(slope, limit, **options):
        return rpb.minimize(sloped, np.ones(2), (slope, limit), method=rpb.Split(), **options)

    assert solve(2.0, 1e30).status == rpb.Status.UNBOUNDED
    failed = solve(0.5, 0.0)
    assert (failed.status, failed.nfev) == (rpb.Status.NONFINITE, 1)
    at_the_origin = solve(0.5, 1e30)
    assert at_the_origin.success
    assert at_the_origin.fun < 1e-9


def test_a_first_slope_that_is_only_rounding_does_not_stall_it():
    """At the identity, that is so of the diagonal."""
    case = penalised.graphical(144, np.random.default_rng(0))
    covariance = case.args[0] + 2e-16 * np.eye(12)
    solution = rpb.minimize(case.fun, case.x0, (covariance, case.args[1]), max_evals=400)
    assert (solution.success, list(solution.phases)) == (True, ["Split"])
    assert ((case.terms(solution.x) == 0) == case.are_zero).all()
