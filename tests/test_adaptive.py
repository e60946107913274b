"""The default method on the standard problems and on real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.datasets import load_diabetes

import jax_rpb as rpb
from benchmarks import judges, reliability, suite
from tests.helpers import l1, states


def test_the_38(dtype):
    cases = suite.the_38()
    ends = [suite.solve(case) for case in cases]
    gaps = {case.name: case.gap(end.fun) for case, end in zip(cases, ends, strict=True)}
    assert all(end.x.dtype == dtype and end.status != rpb.Status.MAX_EVALS for end in ends)
    if dtype == np.float64:
        assert not {name: gap for name, gap in gaps.items() if abs(gap) > 1e-6}
        assert sum(end.success for end in ends) >= 36
    else:
        assert not {name: gap for name, gap in gaps.items() if abs(gap) > 1e-3}
        assert sum(gap <= 1e-4 for gap in gaps.values()) >= 34


def test_the_38_in_random_units(dtype):
    plain, scaled = (list(reliability.in_units(dtype, seed)) for seed in (None, 0))
    gap = 1e-6 if dtype == np.float64 else 1e-4
    solved = [
        sum(run.status == rpb.Status.CONVERGED and run.gap <= gap for run in runs)
        for runs in (plain, scaled)
    ]
    assert not [run for run in scaled if run.false_success]
    assert solved[1] >= solved[0] - 2 >= 34


def test_no_false_success_from_random_starts():
    runs = [run for case in suite.the_38() for run in reliability.from_random_starts(case, 10)]
    assert not [run for run in runs if run.false_success]
    assert sum(run.status == rpb.Status.CONVERGED for run in runs) >= 0.95 * len(runs)


def test_the_judge_of_stationarity_rejects_where_classic_stops():
    problem = rpb.problems.get("crescent")
    oracle = suite.numpy_oracle(problem.fun, problem.x0)
    *_, last = states(oracle, problem.x0, method=rpb.Classic())
    assert last.solution.success
    assert not judges.is_stationary(problem.fun, last.solution.x)
    assert judges.is_stationary(problem.fun, np.zeros(2))


def test_the_judges_reject_a_sloping_floor_between_steep_walls():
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


def test_the_osqp_route(dtype):
    problem = rpb.problems.get("maxquad")
    solution = rpb.minimize(problem.fun, problem.x0, method=rpb.Adaptive(qp="box_osqp"))
    assert solution.success
    assert abs(solution.fun - problem.f_best) < (1e-6 if dtype == np.float64 else 1e-4)


@pytest.mark.parametrize("name", ["chained_lq", "chained_crescent_1", "brown_2"])
def test_a_thousand_variables(name):
    case = suite.case(name, 1000)
    assert case.gap(suite.solve(case, max_evals=3000).fun) < 1e-4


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
