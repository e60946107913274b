"""A solve does not depend on the variables' units, and is not fooled by them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems.suite import numpy_oracle
from tests.helpers import l1, states


def test_a_decay_in_si_units(dtype):
    t = np.linspace(0, 1.2e-7, 40)
    solution = rpb.minimize(
        lambda p: l1(p[0] * jnp.exp(-t / p[1]), 2e5 * np.exp(-t / 3e-8)), [1e5, 6e-8]
    )
    assert solution.success
    assert_allclose(solution.x, [2e5, 3e-8], rtol=100 * max(np.finfo(dtype).eps, 1e-10))


def test_a_circuit_in_si_units(dtype):
    def impedance(p):
        return p[0] + p[1] / (1 + 1j * np.logspace(1, 5, 30) * p[1] * p[2])

    true = [80, 2e4, 2e-8]
    solution = rpb.minimize(lambda p: l1(impedance(p), impedance(true)), [100, 1e4, 1e-8])
    assert solution.success
    assert_allclose(solution.x, true, rtol=1e-3 if dtype == np.float32 else 1e-8)


def run(oracle, x0, units=1.0, **options):
    """By ask and tell, so that the problems of one size share a compilation."""
    x0 = np.asarray(jnp.asarray(x0, float))
    units = np.asarray(units, x0.dtype)

    def in_units(x):
        with np.errstate(all="ignore"):
            value, grad = oracle(np.asarray(x) / units)
            return value, grad / units

    return list(states(in_units, x0 * units, **options))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "n"), [("cb2", 2), ("mifflin_1", 2), ("chained_cb3_1", 300)])
def test_the_same_points_are_tried_in_any_units(name, n, dtype):
    problem = rpb.problems.get(name, n)
    oracle, units = numpy_oracle(problem.fun, problem.x0), 2.0 ** np.resize([-30, 25, -7], n)
    plain, scaled = (run(oracle, problem.x0, u, max_evals=12) for u in (1.0, units))
    assert_allclose([s.trial / units for s in scaled], [s.trial for s in plain], rtol=1e-4)


@pytest.mark.parametrize("units", [(1, 1), (1e-8, 1e-8), (1e-8, 1e8)], ids=str)
@pytest.mark.parametrize(
    ("power", "x0"),
    [
        (2, (1e9, -1e9)),
        (4, (1e3, -3e4)),
        (8, (1e2, -3e2)),
        (2, (1e-20, 1e-25)),
        (2, (3, 1e-15)),
        (2, (0, 0)),
    ],
    ids=str,
)
def test_a_start_that_misleads_about_the_sizes(power, x0, units, dtype):
    def oracle(x):
        return np.sum((x - 1) ** power + abs(x - 1)), power * (x - 1) ** (power - 1) + np.sign(
            x - 1
        )

    solution = run(oracle, x0, units)[-1].solution
    assert solution.success
    assert solution.fun < (1e-5 if dtype == np.float32 else 1e-8)


@pytest.mark.slow
def test_a_random_start_of_a_long_array_shows_one_size():
    x0 = {"long": np.random.default_rng(0).normal(size=100), "short": np.array([1e-6, 1e6])}
    grad = {"long": np.ones(100), "short": 1 / x0["short"]}
    moves = jax.tree.map(jnp.subtract, x0, rpb.step(rpb.init(x0), 1.0, grad).trial)
    assert_allclose(moves["long"], moves["long"][0])
    assert_allclose(moves["short"] / x0["short"], moves["short"][0] / 1e-6)


def hs78(x):
    violations = [x @ x - 10, x[1] * x[2] - 5 * x[3] * x[4], x[0] ** 3 + x[1] ** 3 + 1]
    return jnp.prod(x) + 10 * sum(map(jnp.abs, violations))


def test_float32_is_not_stopped_by_the_flat_stretch_of_a_curved_valley():
    """The second start is on that stretch, which is all but stationary."""
    with jax.enable_x64(False):
        usual = rpb.minimize(hs78, [-2, 1.5, 2, -1, -1])
        stretch = rpb.minimize(hs78, [-1.7171, 1.5957, 3e-3, -4.5e-4, -2.1225])
    assert usual.success
    assert usual.fun == pytest.approx(-2.9197, abs=1e-3)
    assert stretch.fun < -0.8


@pytest.mark.slow
@pytest.mark.parametrize("weight", [1e2, 1e3, 1e4, 1e5])
def test_float32_succeeds_in_a_steep_valley_only_at_its_end(weight):
    def oracle(x):
        side = weight * np.sign(x[1] - x[0] ** 2)
        grad = np.array([2 * (x[0] - 1) - 2 * x[0] * side, side], np.float32)
        return np.float32((1 - x[0]) ** 2 + side * (x[1] - x[0] ** 2)), grad

    with jax.enable_x64(False):
        solution = run(oracle, [-1.2, 1])[-1].solution
    rounding = 3 * weight * np.finfo(np.float32).eps
    assert solution.fun < 10 * rounding or not solution.success
    assert solution.success or weight > 100


@pytest.mark.slow
def test_a_restart_moves_the_variables_whose_slopes_were_once_huge(dtype):
    def loss(x):
        away = x - jnp.array([0.05, -2.5, -0.8])
        return jnp.sum(jnp.array([9, 300, 2]) * away**2 + away**8)

    starts = 100 * np.random.default_rng(0).normal(size=(150, 3))
    ends = [rpb.minimize(loss, x0) for x0 in starts[: 150 if dtype == np.float32 else 30]]
    values = [float(end.fun) for end in ends if end.success]
    assert len(values) >= 0.98 * len(ends)
    assert max(values) < 1e-3
