"""Losses that break other solvers: the right answer, or a true status."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import relu
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb import Status
from tests.helpers import l1


def wobble(x):
    return jax.lax.stop_gradient(jnp.sin(1e9 * x[0] + 3e8 * x[1]))


LOSSES = {
    "nan gradient": lambda x, p: jnp.linalg.norm(x) + jnp.sum((x - 3) ** 2),
    "wrong gradient": lambda x, p: jnp.sum(relu(x) - relu(-x) + x**2 / 2),
    "norm": lambda x, p: jnp.linalg.norm(x - p),
    "double well": lambda x, p: jnp.sum(jnp.abs(x**2 - 1)),
    "logarithm": lambda x, p: jnp.sum(10 * x - jnp.log(x)),
    "unused": lambda x, p: jnp.abs(x[0] - 1),
    "scaled": lambda x, p: p * l1(x, 1),
    "raised": lambda x, p: l1(x, 1) + p,
    "moved": l1,
    "hinge": lambda x, p: jnp.sum(relu(1 - x)),
    "constant": lambda x, p: 0 * x[0] + p,
    "penalty": lambda x, p: -x[0] + p * relu(x @ x - 1),
    "stacked": lambda x, p: jnp.max(
        jnp.stack([x[0] ** 4 + x[1] ** 2, jnp.sum((2 - x) ** 2), 2 * jnp.exp(x[1] - x[0])])
    ),
    "curved": lambda x, p: p * rpb.problems.get("crescent").fun(x),
    "nan": lambda x, p: jnp.sum(x) * jnp.nan,
    "never a gradient": lambda x, p: jnp.sqrt(0 * x[0]) + x[1] ** 2,
    "cone down": lambda x, p: -l1(x, 0),
    "slope": lambda x, p: p * jnp.sum(x),
    "ridge down": lambda x, p: jnp.abs(x[0] - x[1]) - 0.1 * jnp.sum(x),
    "overflow": lambda x, p: -jnp.sum(jnp.exp(x)),
    "wall": lambda x, p: jnp.where(x[0] + x[1] > 1, jnp.inf, (x[0] - 2) ** 2 + (x[1] - 1) ** 2),
    "noisy kink": lambda x, p: l1(x, jnp.array([1, 3])) + p * wobble(x),
    "noisy bowl": lambda x, p: jnp.sum((x - 1) ** 4 + x**2) + p * wobble(x),
    "false slope": lambda x, p: l1(x, 1) + 3 * (x[0] - jax.lax.stop_gradient(x[0])),
}


def solve(name, x0=(0, 0), p=0.0, **options):
    return rpb.minimize(LOSSES[name], x0, jnp.asarray(p, float), **options)


@pytest.mark.parametrize(
    ("name", "x0", "p", "expected", "smooth"),
    [
        ("nan gradient", (0, 0), 0, 3 - 8**-0.5, True),
        ("wrong gradient", (0, 0), 0, -1, True),
        ("norm", (0, 0), 0, 0, False),
        ("norm", (0, 0), 2, 2, False),
        ("moved", (0, 0), 0, 0, False),
        ("double well", (0.1, 0.1), 0, 1, False),
        ("logarithm", (1, 1), 0, 0.1, True),
        ("raised", (0, 0), -100, 1, False),
        ("moved", (0, 0), 1e6, 1e6, False),
        ("moved", (0, 0), 1e9, 1e9, False),
        ("moved", (0, 0), 1e-7, 1e-7, False),
        ("moved", (1e9, -1e9), 1, 1, False),
        ("stacked", (3, 1.5), 0, 1, False),
        ("constant", (4, 4), 0, 4, False),
    ],
)
def test_solves(name, x0, p, expected, smooth, dtype):
    solution = solve(name, x0, p)
    assert solution.status == Status.CONVERGED
    accuracy = 1e-7 if dtype == np.float64 else 1e-4
    assert_allclose(solution.x, expected, rtol=accuracy**0.5 if smooth else accuracy)


def test_leaves_a_maximum_where_the_gradient_is_zero(dtype):
    assert_allclose(np.abs(solve("double well").x), 1, rtol=1e-6)


@pytest.mark.parametrize("start", [1, 5])
def test_an_unused_coordinate_stays(start, dtype):
    solution = solve("unused", (start, 0))
    assert solution.success
    assert solution.x[1] == 0


def test_never_succeeds_on_one_gradient(dtype):
    solution = solve("hinge", (2, 2))
    assert solution.success
    assert solution.nfev > 1


@pytest.mark.slow
@pytest.mark.parametrize(("name", "x0"), [("scaled", (0, 0)), ("curved", (-1.5, 2))])
def test_the_scale_of_the_loss_does_not_matter(name, x0, dtype):
    def evaluations(scale):
        solution = solve(name, x0, scale)
        assert solution.success
        assert solution.fun / scale < (1e-9 if dtype == np.float64 else 1e-5)
        return int(solution.nfev)

    def typical(scale):  # in float32, rounding alone can double one count
        return np.exp(np.mean([np.log(evaluations(scale * (1 + k / 16))) for k in range(16)]))

    usual = typical(1)
    for scale in (1e-9, 1e-6, 1e6, 1e9):
        assert usual / 1.6 <= typical(scale) <= 1.6 * usual


def test_a_heavy_penalty_on_a_curved_constraint():
    solution = solve("penalty", (0.8, 0.6), 1e4)
    assert solution.success
    assert solution.fun < -1 + 1e-6


@pytest.mark.parametrize(
    ("name", "x0"), [("nan", (1, 1)), ("moved", (np.inf, 0)), ("unused", (0, np.nan))]
)
def test_nonfinite_at_once(name, x0, dtype):
    solution = solve(name, x0)
    assert (solution.status, solution.nfev, solution.success) == (Status.NONFINITE, 1, False)


def test_a_gradient_that_is_never_finite(dtype):
    solution = solve("never a gradient", (1, 1))
    assert solution.status == Status.NONFINITE
    assert (solution.fun, solution.x.tolist()) == (1, [1, 1])


@pytest.mark.parametrize(
    ("name", "p"),
    [
        ("cone down", 0),
        ("slope", 1),
        ("slope", 1e-9),
        ("slope", 1e9),
        ("ridge down", 0),
        ("overflow", 0),
    ],
)
def test_unbounded(name, p, dtype):
    solution = solve(name, (1, 1), p)
    assert solution.status == Status.UNBOUNDED
    assert np.isfinite([*solution.x, solution.fun]).all()


@pytest.mark.parametrize("budget", [1, 2, 3])
@pytest.mark.parametrize("name", ["stacked", "nan gradient", "wrong gradient"])
def test_a_tiny_budget(name, budget, dtype):
    solution = solve(name, max_evals=budget)
    assert (solution.status, solution.nfev) == (Status.MAX_EVALS, budget)
    assert_allclose(solution.fun, LOSSES[name](solution.x, 0), rtol=4 * np.finfo(dtype).eps)
    assert solution.fun <= LOSSES[name](jnp.zeros(2), 0)


@pytest.mark.parametrize("tol", [0, 1e-30])
def test_a_tolerance_out_of_reach(tol, dtype):
    solution = solve("nan gradient", tol=tol)
    assert solution.status == Status.STALLED
    assert solution.nfev < 100
    assert_allclose(solution.x, 3 - 8**-0.5, rtol=10 * np.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("name", ["noisy kink", "noisy bowl"])
@pytest.mark.parametrize("level", [1e-2, 1e-3])
def test_undeclared_noise(name, level, dtype):
    solution = solve(name, p=level)
    assert solution.status == Status.STALLED
    assert "noise=" in solution.message
    assert solution.nfev < 300
    assert LOSSES[name](solution.x, 0) - solve(name).fun < 5 * level


@pytest.mark.parametrize("name", ["wall", "false slope"])
def test_being_stuck_is_no_success(name, dtype):
    solution = solve(name)
    assert not solution.success
    assert np.isfinite(solution.fun)
