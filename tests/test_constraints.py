"""Constraints, against closed forms, recorded optima and a conic solver."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems import hock_schittkowski, random_programs
from benchmarks.references.kkt import multiplier_error
from tests.helpers import compilations, l1

ROUTES = pytest.mark.parametrize("method", [None, rpb.Adaptive()], ids=["default", "bundle"])
GOAL = np.array([3.0, 1.0])
CONVERGED, INFEASIBLE = rpb.Status.CONVERGED, rpb.Status.INFEASIBLE


def close(dtype):
    return 1e-4 if dtype == np.float64 else 1e-2


def distance(x, gain=1.0, scale=1.0):
    return gain * jnp.sum((x - GOAL) ** 2) / 2


def diamond(x, gain=1.0, scale=1.0):
    return scale * l1(x, 0)


def disc(x, gain=1.0, scale=1.0):
    return scale * (x @ x)


def projection(fun, radius):
    """Of `GOAL`, with its multiplier."""
    if fun is disc:
        length = np.linalg.norm(GOAL)
        return GOAL * radius**0.5 / length, (length / radius**0.5 - 1) / 2
    shrinkage = max(3 - radius, (4 - radius) / 2, 0)
    return np.maximum(GOAL - shrinkage, 0), shrinkage


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hs32", "hs46", "hs63", "hs71", "hs78", "hs106"])
def test_hock_and_schittkowski(name):
    problem = next(p for p in hock_schittkowski.problems() if p.name == name)
    solution = problem.solve()
    assert solution.success
    assert solution.method == "Newton"
    assert max(abs(problem.gap(solution.x)), problem.violation(solution.x)) < 1e-6
    assert multiplier_error(problem, solution.multipliers) < 1e-4


@functools.cache
def ten_of(family):
    count = len(random_programs.FAMILIES)
    return [random_programs.draw(family + count * turn) for turn in range(10)]


@pytest.mark.slow
@pytest.mark.parametrize("family", [0, 5])
def test_random_convex_problems_end_as_a_conic_solver_says(family, dtype):
    cases = ten_of(family)
    assert sum(case.best == np.inf for case in cases) == 1
    for case in cases:
        solution = case.solve(dtype)
        assert solution.status == (CONVERGED if case.best < np.inf else INFEASIBLE), case.name
        assert random_programs.verdict(case, solution, dtype) is None, case.name


@pytest.mark.parametrize("fun", [disc, diamond])
def test_units_do_not_matter(fun, dtype):
    answer, multiplier = projection(fun, 1)
    counts = []
    for gain, scale in [(1.0, 1.0), (1.0, 1e-6), (1.0, 1e6), (1e6, 1.0)]:
        limited = rpb.Constraint(fun, upper=scale)
        solution = rpb.minimize(distance, jnp.array([-2, 4]), (gain, scale), constraints=limited)
        assert solution.success
        assert_allclose(solution.x, answer, atol=close(dtype))
        assert_allclose(solution.multipliers[0] * scale / gain, multiplier, rtol=close(dtype))
        counts.append(int(solution.nfev))
    assert max(counts) < 2 * min(counts)


@ROUTES
def test_a_multiplier_is_negative_at_a_lower_limit(method, dtype):
    floor = rpb.Constraint(jnp.sum, lower=1)
    solution = rpb.minimize(jnp.sum, jnp.zeros(2), constraints=floor, method=method)
    assert solution.success
    assert_allclose([solution.fun, solution.multipliers[0]], [1, -1], rtol=close(dtype) ** 2)


@ROUTES
def test_no_fixed_penalty_would_be_bounded(method, dtype):
    cap = rpb.Constraint(lambda x: x[0], upper=1)
    solution = rpb.minimize(
        lambda x: x[1] ** 2 - x[0] ** 3, jnp.array([0.5, 1]), constraints=cap, method=method
    )
    assert solution.success
    assert_allclose([solution.x[0], solution.multipliers[0]], [1, 3], rtol=close(dtype))


@ROUTES
def test_a_loss_that_overflows_outside_the_constraints_is_not_unbounded(method, dtype):
    cap = rpb.Constraint(lambda x: x[0], upper=10)
    solution = rpb.minimize(
        lambda x: x[1] ** 2 - jnp.exp(x[0]), jnp.array([0.5, 1]), constraints=cap, method=method
    )
    assert solution.success
    assert_allclose(solution.x[0], 10, rtol=1e-5)


@ROUTES
@pytest.mark.parametrize("lower", [None, 1])
def test_a_loss_that_is_unbounded_within_the_constraints(lower, method, dtype):
    line = rpb.Constraint(jnp.sum, lower, 1)
    solution = rpb.minimize(jnp.diff, jnp.zeros(2), constraints=line, method=method)
    assert solution.status == rpb.Status.UNBOUNDED


@pytest.mark.slow
@ROUTES
def test_repeated_idle_and_empty_constraints_change_nothing(method):
    answer, multiplier = projection(disc, 1)
    once, idle = rpb.Constraint(disc, upper=1), rpb.Constraint(lambda x: jnp.ones((1, 1)), 0, 2)
    constraints = [once, rpb.Constraint(lambda x: x[:0], 0), idle, once]
    solution = rpb.minimize(distance, jnp.zeros(2), constraints=constraints, method=method)
    assert solution.success
    assert_allclose(solution.x, answer, atol=1e-4)
    first, empty, unused, second = solution.multipliers
    assert_allclose(first + second, multiplier, rtol=1e-4)
    assert (empty.shape, unused.tolist()) == ((0,), [[0]])


def test_an_empty_constraint_alone():
    solution = rpb.minimize(distance, jnp.zeros(2), constraints=rpb.Constraint(lambda x: x[:0], 0))
    assert (solution.success, solution.violation) == (True, 0)
    assert_allclose(solution.x, GOAL, atol=1e-4)


def test_infeasible_within_the_bounds(dtype):
    shifted = rpb.Constraint(lambda x: x.sum() + 10, 0, 1)  # in the shape of family 5
    solution = rpb.minimize(lambda x: -x.sum(), np.full(5, 0.5), bounds=(0, 1), constraints=shifted)
    assert (solution.status, solution.x.tolist(), solution.violation) == (INFEASIBLE, [0] * 5, 9)
    assert not solution.success
    assert "violation" in solution.message.lower()
    assert "violation" in solution._repr_html_()


def test_the_least_violation_is_in_the_constraints_own_units():
    apart = rpb.Constraint(lambda x: jnp.array([1, -3, 0]) * x[0], upper=[0, -4, 1])
    solution = rpb.minimize(distance, jnp.zeros(2), constraints=apart)
    assert solution.status == INFEASIBLE
    assert_allclose([solution.x[0], solution.violation], 1, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [disc, diamond])
def test_a_batch_of_limits_under_jit(fun):
    def solve(radius):
        return rpb.minimize(distance, jnp.zeros(2), constraints=rpb.Constraint(fun, upper=radius))

    radii = [0.5, 2.5]
    with jax.enable_x64(False):
        solution = jax.device_get(jax.jit(jax.vmap(solve))(jnp.array([*radii, -1, np.nan])))
    assert solution.status.tolist() == [CONVERGED, CONVERGED, INFEASIBLE, INFEASIBLE]
    answers, multipliers = zip(*(projection(fun, radius) for radius in radii), strict=True)
    assert_allclose(solution.x[:2], answers, atol=3e-3)
    assert_allclose(solution.multipliers[0][:2], multipliers, rtol=1e-2)
    assert_allclose(solution.violation[:3], [0, 0, 1], atol=1e-4)


@pytest.mark.parametrize("fun", [disc, diamond])
def test_new_limits_do_not_compile(fun):
    def solve(*limits):
        return rpb.minimize(distance, np.ones(2), constraints=rpb.Constraint(fun, *limits))

    solve(None, 1)
    with compilations("") as found:
        solutions = [solve(None, 2.5), solve(2.5, 2.5), solve(0, np.float64(2.5))]
    assert not found
    for solution in solutions:
        assert_allclose(solution.x, projection(fun, 2.5)[0], atol=1e-4)


@pytest.mark.parametrize("wrap", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_aux_a_supplied_subgradient_and_the_history(wrap):
    def loss(p):
        x = p["x"]
        return (distance(jax.lax.stop_gradient(x)), 2 * x), {"x": x - GOAL}

    def solve(x0):
        ball = rpb.Constraint(lambda p: diamond(p["x"]), upper=1)
        flags = {"has_aux": True, "value_and_grad": True, "history": True}
        return rpb.minimize(loss, {"x": x0}, constraints=ball, max_evals=500, **flags)

    solution = wrap(solve)(jnp.array([5.0, 5.0]))
    assert solution.success
    assert_allclose(solution.x["x"], [1, 0], atol=1e-6)
    assert solution.aux.tolist() == (2 * solution.x["x"]).tolist()
    assert_allclose(solution.fun, distance(solution.x["x"]), rtol=1e-14)
    assert solution.phases == {"Adaptive": solution.nfev}
    assert solution.history.trial[0].tolist() == [5, 5]
    assert np.any(solution.history.trial[solution.nfev - 1])
    assert not np.any(solution.history.trial[solution.nfev :])


@pytest.mark.parametrize("fun", [disc, diamond])
@pytest.mark.parametrize("budget", [1, 2, 6, 7, 8])
def test_the_budget_holds(fun, budget):
    limited = rpb.Constraint(fun, upper=1)
    solution = rpb.minimize(distance, np.array([-9, 9]), constraints=limited, max_evals=budget)
    assert (solution.status, solution.nfev) == (rpb.Status.MAX_EVALS, budget)
    assert sum(solution.phases.values()) == budget
    assert_allclose(solution.violation, max(fun(solution.x) - 1, 0), atol=1e-12)
    assert_allclose(solution.fun, distance(solution.x))


@pytest.mark.slow
def test_split_takes_a_large_problem_with_complex_variables():
    rng = np.random.default_rng(0)
    goal = rng.normal(size=80) + 1j * rng.normal(size=80)
    radius = np.maximum(abs(goal) - 1, 0).sum()
    ball = rpb.Constraint(lambda z: l1(z, 0), upper=radius)
    solution = rpb.minimize(
        lambda z: jnp.sum((z - goal).real ** 2 + (z - goal).imag ** 2) / 2,
        0 * goal,
        constraints=ball,
        method=rpb.Split(),
    )
    assert (solution.success, solution.method) == (True, "Split")
    assert_allclose(solution.x, goal * np.maximum(1 - 1 / abs(goal), 0), atol=1e-3)
    assert_allclose(solution.multipliers[0], 1, rtol=1e-4)


def test_split_takes_a_large_smooth_loss_with_one_equality():
    goal = np.linspace(0, 1, 3200)
    solution = rpb.minimize(
        lambda x: jnp.sum((x - goal) ** 2) / 2,
        0 * goal,
        constraints=rpb.Constraint(jnp.mean, 0, 0),
        method=rpb.Split(),
    )
    assert (solution.success, solution.method) == (True, "Split")
    assert_allclose(solution.x, goal - 0.5, atol=1e-4)
    assert_allclose(solution.multipliers[0], 1600, rtol=1e-4)


@pytest.mark.slow
def test_noise():
    noisy = rpb.perturb(distance, rpb.Noise(1e-3, 1e-3), jax.random.key(0))
    solution = rpb.minimize(noisy, np.zeros(2), constraints=rpb.Constraint(disc, upper=1))
    assert solution.status == rpb.Status.NOISE_FLOOR
    assert solution.violation < 1e-6
    assert distance(solution.x) < distance(projection(disc, 1)[0]) + 1e-2


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (disc, TypeError, "rpb.Constraint"),
        ({"type": "eq", "fun": disc}, TypeError, "rpb.Constraint"),
        ([rpb.Constraint(disc, 0), rpb.Constraint(disc, 2, 1)], ValueError, r"constraints\[1\]"),
        (rpb.Constraint(disc, np.nan), ValueError, r"constraints\[0\]"),
        (rpb.Constraint(jnp.sin, np.zeros(3)), ValueError, r"constraints\[0\]"),
        (rpb.Constraint(lambda x: 1j * x, 0), TypeError, "must be real"),
    ],
)
def test_bad_constraints_are_named(constraints, error, message):
    with pytest.raises(error, match=message):
        rpb.minimize(distance, np.zeros(2), constraints=constraints)
