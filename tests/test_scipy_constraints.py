"""Bounds and constraints through `scipy.optimize.minimize`.

Most problems have two variables, bounds, and one constraint or none, so that they compile once.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

import jax_rpb as rpb
from jax_rpb.interop import scipy_method

GOAL, WIDE = np.array([-1.0, 2.0]), Bounds(-20, 20)

with_and_without_jac = pytest.mark.parametrize("has_jac", [True, False], ids=["jac", "no jac"])


def solve(fun, x0, jac=None, has_jac=True, bounds=WIDE, **options):
    jac = jac if has_jac else None
    return scipy.optimize.minimize(fun, x0, jac=jac, bounds=bounds, method=scipy_method, **options)


def only_within(lower, upper, fun):
    def guarded(x):
        assert np.all((lower <= x) & (x <= upper)), x.tolist()
        with np.errstate(all="ignore"):
            return fun(x)

    return guarded


def distance(x):
    return np.abs(x - GOAL).sum()


def signs(x):
    return np.sign(x - GOAL)


def disc(has_jac=True, scale=1.0):
    jac = (lambda x: 2 * scale * x) if has_jac else "2-point"
    return NonlinearConstraint(lambda x: scale * x @ x, -np.inf, scale, jac)


@with_and_without_jac
@pytest.mark.parametrize(
    ("bounds", "lower", "upper", "expected"),
    [
        (Bounds(0.1, 0.7), 0.1, 0.7, [0.1, 0.7]),
        ([(0.1, None), (None, 0.7)], [0.1, -np.inf], [np.inf, 0.7], [0.1, 0.7]),
        ([(0.3, 0.3), (-9, 0.7)], [0.3, -9], [0.3, 0.7], [0.3, 0.7]),
        ([(0.3, 0.3)] * 2, 0.3, 0.3, [0.3, 0.3]),
        (Bounds(1, 1 + 1e-7), 1, 1 + 1e-7, [1, 1 + 1e-7]),
    ],
    ids=["Bounds", "pairs", "one fixed", "all fixed", "narrow"],
)
@pytest.mark.parametrize("x0", [[0.3, 0.4], [-5, 5], [5, -50]])
def test_bounds_are_kept_and_reached_exactly(x0, bounds, lower, upper, expected, has_jac):
    fun, jac = (only_within(lower, upper, part) for part in (distance, signs))
    result = solve(fun, x0, jac, has_jac, bounds)
    assert result.success
    assert_array_equal(result.x, expected)
    assert result.fun == distance(result.x)


def test_differences_give_no_slope_for_a_fixed_variable():
    result = solve(distance, [0, 0], bounds=[(0.3, 0.3), (0, 1)])
    assert_allclose(result.jac, [np.nan, -1], rtol=1e-3)


@pytest.mark.slow
def test_a_float32_loss_keeps_to_the_callers_float64_bounds():
    # In float32, 0.7 rounds down and 1.1 rounds up: both to the outside.
    fun = only_within(0.7, 1.1, lambda x: float(np.float32(distance(x))))
    result = solve(fun, [0.8, 0.9], bounds=Bounds(0.7, 1.1))
    assert result.success
    assert_array_equal(result.x, [0.7, 1.1])


@with_and_without_jac
def test_a_loss_that_is_nan_on_the_bound_where_it_starts(has_jac):
    fun, jac = (only_within(0, 1, f) for f in (lambda x: x @ np.log(x), lambda x: np.log(x) + 1))
    result = solve(fun, [0, 0], jac, has_jac, Bounds(0, 1))
    assert result.success
    assert_allclose(result.x, np.exp(-1), atol=1e-4)


@with_and_without_jac
@pytest.mark.parametrize(
    "form", ["dense", "sparse", "nonlinear", "sparse jac", "inequality", "equality"]
)
def test_each_form_of_a_constraint(form, has_jac):
    row = np.ones((1, 2))
    jac, sparse_jac = (lambda *_: row[0], lambda _: scipy.sparse.coo_array(row))
    jac, sparse_jac = (jac, sparse_jac) if has_jac else (None, "3-point")
    as_dict = {"fun": lambda x, least: x.sum() - least, "jac": jac, "args": (1,)}
    constraint = {
        "dense": LinearConstraint(row, 1),
        "sparse": LinearConstraint(scipy.sparse.csr_array(row), 1),
        "nonlinear": NonlinearConstraint(np.sum, 1, 5, jac or "2-point"),
        "sparse jac": NonlinearConstraint(np.sum, 1, 5, sparse_jac),
        "inequality": as_dict | {"type": "ineq"},
        "equality": as_dict | {"type": "eq"},
    }[form]
    fun, slopes = (lambda x, w: w @ x), (lambda _, w: w)
    result = solve(fun, [0, 0], slopes, has_jac, args=(row[0],), constraints=constraint)
    assert (result.success, result.status) == (True, 0)
    assert result.fun == result.x.sum() == pytest.approx(1, abs=1e-7)
    assert result.maxcv == result.constr_violation <= 1e-7
    assert_allclose(result.multipliers, [[-1]], rtol=1e-4)
    assert_allclose(result.jac, [1, 1], rtol=1e-3)


@with_and_without_jac
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_a_constraints_unit_does_not_matter(scale, has_jac):
    result = solve(np.sum, [3, 4], np.ones_like, has_jac, constraints=disc(has_jac, scale))
    assert result.success
    assert result.fun == pytest.approx(-(2**0.5), abs=1e-6)
    assert result.x @ result.x < 1 + 1e-7
    assert_allclose(result.multipliers, [[0.5**0.5 / scale]], rtol=1e-3)


@pytest.mark.slow
@with_and_without_jac
def test_a_constraint_in_jax_sets_the_precision(has_jac, dtype):
    jac = (lambda x: 2 * jnp.asarray(x)) if has_jac else "2-point"
    circle = NonlinearConstraint(lambda x: jnp.dot(x, x), 1, 1, jac)
    result = solve(np.sum, [3, -4], np.ones_like, has_jac, constraints=circle)
    accuracy = 1e-6 if dtype == np.float64 else 1e-3
    assert result.success
    assert result.fun == pytest.approx(-(2**0.5), abs=accuracy)
    assert result.x @ result.x == pytest.approx(1, abs=accuracy)
    assert jax.enable_x64.value == (dtype == np.float64)


@with_and_without_jac
def test_float32_is_noticed_behind_float64_arithmetic(has_jac):
    circle = {
        "type": "eq",
        "fun": lambda x: 1.1 - float(np.float32(x) @ np.float32(x)),
        "jac": (lambda x: -2 * x) if has_jac else None,
    }
    result = solve(np.sum, [0.3, -0.4], np.ones_like, has_jac, constraints=circle)
    assert result.success
    assert result.fun == pytest.approx(-(2.2**0.5), abs=1e-3)


@pytest.mark.parametrize("first", range(1, 9))
def test_an_equality_is_met_as_closely_as_float32_differences_allow(first):
    def fun(x):
        return np.float32((x[0] - first) ** 2 + abs(x[1] - 5))

    line = {"type": "eq", "fun": lambda x: np.float32(x.sum() - 1)}
    result = solve(fun, [3.3, 4.4], constraints=line)
    assert result.success
    assert result.fun == pytest.approx(first + 3.75, rel=1e-3)
    assert result.x.sum() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("bounds", [WIDE, None])
def test_a_loss_with_hidden_float32_is_not_taken_for_flat(bounds):
    result = solve(lambda x: 1.1 * float(np.float32(distance(x))), [3.3, 4.4], bounds=bounds)
    assert result.success
    assert_allclose(result.x, GOAL, atol=1e-2)


@pytest.mark.parametrize(
    ("first", "x0", "bounds"),
    [
        (lambda x: -x, 100_001, (0, 100_003)),
        (lambda x: 1e9 * (1 - x), 1, (1, 1 + 1e-7)),
        (lambda x: 1e9 + x, 1, (0, 2)),
    ],
    ids=["whole numbers", "narrow", "large constant"],
)
def test_float64_is_not_taken_for_float32(first, x0, bounds):
    points = []
    solve(lambda x: points.append(x) or first(x[0]), [x0, 0.1], bounds=[bounds, (0, 1)])
    assert points[-1][1] != float(np.float32(points[-1][1]))


@with_and_without_jac
def test_an_infeasible_problem_ends_at_its_least_violation(has_jac):
    jac = (lambda _: [1, 0]) if has_jac else "2-point"
    far = NonlinearConstraint(only_within(0, 1, lambda x: x[0] + 10), 0, 1, jac)
    fun, slopes = (lambda x: -x[0]), (lambda _: [-1, 0])
    result = solve(fun, [0.5, 0.5], slopes, has_jac, Bounds(0, 1), constraints=far)
    assert (result.success, result.status) == (False, rpb.Status.INFEASIBLE)
    assert (result.x[0], result.fun, result.maxcv) == (0, 0, 9)


def test_a_constraint_that_is_nan_is_no_success():
    result = solve(np.sum, [0, 0], constraints=NonlinearConstraint(lambda _: np.nan, 0, 1))
    assert (result.success, result.status) == (False, rpb.Status.NONFINITE)


@pytest.mark.slow
def test_several_constraints_and_no_bounds_against_linprog():
    rng = np.random.default_rng(0)
    rows, equal, inside = rng.normal(size=(9, 4)), rng.normal(size=(1, 4)), rng.normal(size=4)
    cost, most = -rng.random(9) @ rows, rows @ inside + rng.random(9)
    exact = scipy.optimize.linprog(cost, rows, most, equal, equal @ inside, bounds=(None, None))
    constraints = [
        LinearConstraint(rows[:5], ub=most[:5]),
        {"type": "eq", "fun": lambda x: equal @ (x - inside)},
        {"type": "ineq", "fun": lambda x: most[5:] - rows[5:] @ x},
    ]
    result = solve(
        lambda x: cost @ x, inside + 30, lambda _: cost, bounds=None, constraints=constraints
    )
    assert result.success
    assert_allclose(result.x, exact.x, atol=1e-6)
    duals = exact.ineqlin.marginals
    expected = (-duals[:5], -exact.eqlin.marginals, duals[5:])
    for found, dual in zip(result.multipliers, expected, strict=True):
        assert_allclose(found, dual, atol=1e-4)


@with_and_without_jac
@pytest.mark.parametrize("budget", [1, 3, 10, 30])
def test_the_budget_counts_every_call_of_the_loss(budget, has_jac):
    calls, options = [], {"constraints": disc(has_jac), "options": {"maxiter": budget}}
    result = solve(lambda x: calls.append(x) or x.sum(), [3, 4], np.ones_like, has_jac, **options)
    assert (result.success, result.status) == (False, rpb.Status.MAX_EVALS)
    assert result.nfev == len(calls) <= budget
    assert result.fun == result.x.sum()
    assert result.maxcv == pytest.approx(max(result.x @ result.x - 1, 0))


def test_a_callback_sees_the_loss_and_not_the_penalty():
    seen = []

    def watch(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 8:
            raise StopIteration

    result = solve(np.sum, [3, 4], np.ones_like, constraints=disc(), callback=watch)
    assert (result.success, result.status) == (False, 99)
    assert_array_equal(result.x, seen[-1].x)
    assert [now.nit for now in seen] == list(range(1, 9))
    assert [now.fun for now in seen] == [now.x.sum() for now in seen]
    assert_allclose([now.maxcv for now in seen], [max(now.x @ now.x - 1, 0) for now in seen])


@pytest.mark.parametrize("constraints", [(), disc()], ids=["bounds", "constraints"])
def test_stop_iteration_from_the_loss_comes_out_as_it_is(constraints):
    for count in range(12):
        allowed = iter(range(count))
        with pytest.raises(StopIteration):
            solve(
                lambda x, a=allowed: 0 * next(a) + x @ x,
                [3, 4],
                lambda x: 2 * x,
                constraints=constraints,
            )


def test_keep_feasible_is_warned_about():
    with pytest.warns(OptimizeWarning, match="keep_feasible") as caught:
        solve(np.sum, [1, 1], constraints=LinearConstraint([1, 1], 1, keep_feasible=True))
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": [(0, 1), (1, 0)]}, ValueError, "at entry 1, lower is 1.0 and upper is 0.0"),
        ({"bounds": Bounds(np.nan, 1)}, ValueError, "lower is nan"),
        ({"bounds": [(0, 1)] * 3}, ValueError, "all 2 entries"),
        ({"bounds": (0, 1)}, ValueError, "for each variable"),
        ({"options": {"method": rpb.Classic()}}, ValueError, "Classic takes no bounds"),
        ({"constraints": NonlinearConstraint(np.sum, 1, 0)}, ValueError, "leave no number"),
        ({"constraints": LinearConstraint(np.eye(3), 0)}, ValueError, "for 2 variables"),
        ({"constraints": {"type": "less", "fun": np.sum}}, ValueError, "type of constraints"),
        ({"constraints": {"type": "eq"}}, ValueError, "needs a function"),
        ({"constraints": {"type": "eq", "fun": np.prod, "jac": np.diag}}, ValueError, "shape"),
        ({"constraints": [np.sum]}, TypeError, "must be a LinearConstraint"),
        ({"constraints": rpb.Constraint(np.sum, 0, 1)}, TypeError, "must be a LinearConstraint"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        solve(np.sum, [1, 1], np.ones_like, **options)
