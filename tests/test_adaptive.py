"""The default method on the standard problems and on real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from sklearn.datasets import load_diabetes

import jax_rpb as rpb
from benchmarks.problems import suite
from benchmarks.references import judges
from benchmarks.reports import reliability
from tests.helpers import l1, states


def test_the_38():
    cases = suite.the_38()
    ends = [suite.solve(case) for case in cases]
    gaps = {case.name: case.gap(end.fun) for case, end in zip(cases, ends, strict=True)}
    assert all(end.status != rpb.Status.MAX_EVALS for end in ends)
    assert not {name: gap for name, gap in gaps.items() if abs(gap) > 1e-6}
    assert sum(end.success for end in ends) >= 36


@pytest.mark.slow
def test_the_small_ones_in_float32(float32):
    cases = [case for case in suite.the_38() if case.x0.size <= 10]
    for case in cases:
        end = suite.solve(case)
        assert end.x.dtype == np.float32
        assert end.success, case.name
        assert abs(case.gap(end.fun)) < 1e-4, case.name


@pytest.mark.slow
def test_the_small_ones_in_random_units(dtype):
    runs = list(reliability.in_units(dtype, 0, largest=10))
    gap = 1e-6 if dtype == np.float64 else 1e-4
    assert not [run for run in runs if run.false_success]
    assert sum(run.status == rpb.Status.CONVERGED and run.gap <= gap for run in runs) >= 24
    assert len(runs) == 25


def test_no_false_success_from_random_starts():
    cases = [case for case in suite.the_38() if case.x0.size <= 5]
    runs = [run for case in cases for run in reliability.from_random_starts(case, 2)]
    assert not [run for run in runs if run.false_success]
    assert sum(run.status == rpb.Status.CONVERGED for run in runs) >= 0.95 * len(runs)


def square_root_lasso(x, rows, targets, weight):
    return jnp.linalg.norm(rows @ x - targets) + weight * l1(x, 0)


def test_a_small_penalty_beside_a_norm_is_solved_or_no_success(dtype):
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(20, 50)), rng.normal(size=20)
    pursuit = scipy.optimize.linprog(np.ones(100), A_eq=np.c_[rows, -rows], b_eq=targets).fun
    weight, allowed = (1e-2, 1e-6) if dtype == np.float64 else (1e-4, 1e-3)
    options = {"method": rpb.Adaptive(), "max_evals": 1500}
    solution = rpb.minimize(square_root_lasso, np.zeros(50), (rows, targets, weight), **options)
    assert solution.success or dtype == np.float32
    assert solution.fun <= (1 + allowed) * weight * pursuit or not solution.success


def test_a_loss_that_has_reached_zero_soon_ends():
    solution = rpb.minimize(lambda x: jnp.max(jnp.abs(x - jnp.arange(10))), np.zeros(10))
    assert solution.success
    assert solution.fun < 1e-10
    assert solution.nfev <= 100


@pytest.mark.parametrize("noise", [0, 1e-5, 1e-4])
def test_a_fit_that_is_all_but_exact_succeeds_in_float32(noise, float32):
    """Rounding takes most of the loss's digits, and none of the solution's."""
    rng = np.random.default_rng(0)
    rows, true = rng.normal(size=(100, 10)), rng.normal(size=10)
    targets = rows @ true + noise * rng.normal(size=100)
    solution = rpb.minimize(pinball, np.zeros(10), (rows, targets, 0.5))
    assert solution.success
    np.testing.assert_allclose(solution.x, true, atol=1e-5 + noise)


def test_the_judge_of_stationarity_rejects_where_classic_stops():
    problem = rpb.problems.get("crescent")
    oracle = suite.numpy_oracle(problem.fun, problem.x0)
    *_, last = states(oracle, problem.x0, method=rpb.Classic())
    assert last.solution.success
    assert not judges.is_stationary(problem.fun, last.solution.x)
    assert judges.is_stationary(problem.fun, np.zeros(2))


def test_the_judges_reject_a_small_slope_along_a_steep_kink():
    def sloping(x):
        return 2000 * jnp.abs(x[0]) + x[1]

    def level(x):
        return 2000 * jnp.abs(x[0]) + x[1] ** 2

    assert not judges.is_stationary(sloping, np.zeros(2))
    assert judges.is_stationary(level, np.zeros(2))
    crescent = rpb.problems.get("crescent").fun
    assert not judges.is_at_noise_floor(crescent, np.array([0.6, 0.2]), -np.inf, 0.01, 0.01)
    assert judges.is_at_noise_floor(crescent, np.array([0.1, 0.005]), -np.inf, 0.01, 0.01)


def pinball(x, rows, targets, quantile):
    residuals = targets - rows @ x
    return jnp.sum(jnp.maximum(quantile * residuals, (quantile - 1) * residuals))


def pinball_optimum(rows, targets, quantile):
    """By the dual LP."""
    bounds, zeros = (quantile - 1, quantile), np.zeros(rows.shape[1])
    return -scipy.optimize.linprog(-targets, A_eq=rows.T, b_eq=zeros, bounds=bounds).fun


@pytest.mark.parametrize("data", ["diabetes", "columns from 1e-3 to 1e3"])
@pytest.mark.parametrize("quantile", [0.5, 0.9])
def test_unscaled_regression_matches_an_lp(data, quantile, dtype):
    rows, targets = load_diabetes(return_X_y=True, scaled=False)
    rows = np.column_stack([rows, np.ones(len(rows))])
    if data != "diabetes":
        rng = np.random.default_rng(0)
        rows = rng.normal(size=rows.shape)
        targets = rows @ rng.normal(size=11) + rng.laplace(size=len(rows))
        rows = rows * np.logspace(-3, 3, 11)
    solution = rpb.minimize(pinball, np.zeros(11), (rows, targets, quantile))
    assert solution.success
    accuracy = 1e-6 if dtype == np.float64 else 1e-5
    assert float(solution.fun) == pytest.approx(
        pinball_optimum(rows, targets, quantile), rel=accuracy
    )


@pytest.mark.slow
def test_a_fit_to_raw_cubic_features_is_solved_or_no_success():
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    i, j = np.triu_indices(10)
    squares = features[:, i] * features[:, j]
    rows = np.c_[np.ones(len(targets)), features, squares, squares * features[:, 3, None]]
    basis = scipy.linalg.orth(rows / np.linalg.norm(rows, axis=0))
    solution = rpb.minimize(pinball, np.zeros(121), (rows, targets, 0.9), max_evals=9000)
    gap = solution.fun / pinball_optimum(basis, targets, 0.9) - 1
    assert gap < (1e-6 if solution.success else 1e-2)


@pytest.mark.slow
def test_the_osqp_route(dtype):
    problem = rpb.problems.get("maxquad")
    solution = rpb.minimize(problem.fun, problem.x0, method=rpb.Adaptive(qp="box_osqp"))
    assert solution.success
    assert abs(solution.fun - problem.f_best) < (1e-6 if dtype == np.float64 else 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chained_lq", "chained_crescent_1", "brown_2"])
def test_a_thousand_variables(name):
    case = suite.case(name, 1000)
    assert case.gap(suite.solve(case, max_evals=400).fun) < 1e-4


@pytest.mark.slow
def test_inner_products_do_not_drift():
    """They are kept up to date through merges, moves of the centre, and dilations."""
    goal = np.random.default_rng(0).normal(size=100)

    def oracle(x):
        return np.abs(x - goal).sum(), np.sign(x - goal)

    for state in states(oracle, np.zeros(100), method=rpb.Adaptive(6), max_evals=400):
        bundle, metric = jax.device_get((state._iterate.bundle, state._iterate.metric))
        within = metric.basis.T @ (metric.core.factor - np.eye(100)) @ metric.basis
        matrix, live = metric.scale[:, None] * (np.eye(100) + within), bundle.live
        g, d = bundle.subgradients[live] @ matrix, np.linalg.solve(matrix, bundle.offsets[live].T).T
        for kept, exact in zip(bundle.products, (g @ g.T, g @ d.T, d @ d.T), strict=True):
            kept = np.asarray(kept)[np.ix_(live, live)]
            np.testing.assert_allclose(kept, exact, atol=1e-8 * np.abs(exact).max())
    assert metric.used
    assert state.solution.fun < 0.1 * l1(0, goal)
