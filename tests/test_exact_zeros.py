"""A solve ends exactly on the kinks that it can: against closed forms and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_rpb as rpb
from benchmarks.problems import penalised
from jax_rpb.program.kinks.ties import tie_reader
from tests.helpers import compilations
from tests.test_kinks import X, summed

GOAL = np.array([3.0, 0.5, -0.9, -2.0, 0.2, 1.5])
LEVELS = np.array([0.1, 0.7, 1 / 3, -0.3, 0.9, 1e-3])
ENDS = np.array([0, 5, 2]), np.array([4, 1, 3])


def shrunk(values, by):
    return values - np.clip(values, -by, by)


def separable(x, goal, levels):
    return jnp.sum((x - goal) ** 2) / 2 + jnp.abs(x - levels).sum()


def table(x):
    return x.reshape(2, 3)


def zeros(*places):
    return [(place, 0, 0) for place in places]


# What is summed, and its ties: the two variables, counted from 1, and the constant.
TIES = {
    "levels": (lambda x: abs((LEVELS - x)[:2] / 3), [(1, 0, 0.1), (2, 0, 0.7)]),
    "differences": (lambda x: abs(jnp.diff(table(x), axis=0)), [(4, 1, 0), (5, 2, 0), (6, 3, 0)]),
    "a graph": (lambda x: abs(x[ENDS[0]] - x[ENDS[1]]), [(1, 5, 0), (6, 2, 0), (3, 4, 0)]),
    "a mask": (lambda x: abs(jnp.triu(table(x), 1) * np.array([1, 0, 2])), zeros(3, 6)),
    "a hinge": (lambda x: jnp.maximum(x[:1] - 0.7, 0), [(1, 0, 0.7)]),
    "a quantile": (lambda x: jnp.maximum(0.9 * (0.7 - x[0]), 0.1 * (x[0] - 0.7)), [(1, 0, 0.7)]),
    "groups": (lambda x: jnp.linalg.norm(table(x), axis=0), zeros(1, 4, 2, 5, 3, 6)),
    "moduli": (lambda x: abs(jax.lax.complex(x[:2], x[4:])), zeros(1, 5, 2, 6)),
    "a logarithm": (lambda x: jnp.log(1 + abs(x[2])), zeros(3)),
    "a loop": (
        lambda x: jax.lax.map(lambda row: abs(row[1] - 2), table(x)),
        [(2, 0, 2), (5, 0, 2)],
    ),
    "a sum": (lambda x: abs(x[0] + x[1]) + abs(x[2] - x[3] - 1) + abs(jnp.diff(x, 2)), []),
    "a square": (lambda x: abs(x) ** 2 + abs(X @ x) + jnp.sqrt(x @ x + 1), []),
}


@pytest.mark.parametrize("name", TIES)
def test_the_ties_that_are_read(name):
    oracle, parameters = summed(TIES[name][0])
    found, reader = [], tie_reader(oracle)
    if reader is not None:
        ties = reader.ties(parameters, np)
        jax.tree.map(assert_array_equal, ties, jax.jit(lambda p: reader.ties(p, jnp))(parameters))
        found = [tie[:3] for tie in zip(*ties, strict=True) if tie[0]]
    assert found == TIES[name][1]


@pytest.mark.parametrize(
    "method", [None, rpb.Split(), rpb.Newton()], ids=["bundle", "split", "newton"]
)
def test_each_method_meets_the_levels_and_keeps_a_small_gap(method, dtype):
    small, levels = 1e-3 if dtype == np.float32 else 1e-5, LEVELS.astype(dtype)
    goal = levels + np.append(GOAL[:-1], 1 + small)
    solution = rpb.minimize(separable, np.ones(6), (goal, levels), method=method, history=True)
    assert_array_equal(solution.x == levels, abs(goal - levels) < 1)
    assert 0 < solution.x[-1] - levels[-1] < 4 * small
    assert_allclose(solution.fun, separable(solution.x, goal, levels), rtol=1e-6)
    assert solution.history.centre_value[-1] == solution.fun
    assert (solution.history.serious.sum(), sum(solution.phases.values())) == (
        solution.nit,
        solution.nfev,
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", penalised.KINDS)
def test_the_zeros_are_those_of_a_solver_for_that_penalty(make, dtype):
    for seed in range(2):
        case = make(32, np.random.default_rng(seed))
        x = np.asarray(rpb.minimize(case.fun, case.x0, case.args).x)
        assert case.are_zero.any()
        assert_array_equal(case.terms(x) == 0, case.are_zero)


def test_a_concave_penalty_and_one_that_zeroes_everything():
    def mcp(x, weight):
        sizes = jnp.abs(x)
        each = jnp.where(sizes <= 3 * weight, weight * sizes - x**2 / 6, 1.5 * weight**2)
        return jnp.sum((x - GOAL) ** 2) / 2 + each.sum()

    for weight in (1.1, 9.0):
        x = rpb.minimize(mcp, GOAL, weight).x
        assert_array_equal(x == 0, abs(GOAL) < weight)
        assert_allclose(x, 1.5 * shrunk(GOAL, weight), atol=1e-3)


@pytest.mark.slow
def test_fused_runs_under_jit_and_vmap_take_their_bound(float32):
    def fused(goal):
        loss = lambda x: jnp.sum((x - goal) ** 2) / 2 + jnp.abs(jnp.diff(x)).sum()  # noqa: E731
        return rpb.minimize(loss, np.zeros(6), bounds=(None, 4.1)).x

    goal = np.array([0.1, 0.3, 0.2, 5.0, 5.3, 5.1])
    x = jax.jit(jax.vmap(fused))(np.stack([goal, -goal]))
    assert_array_equal(np.diff(x) == 0, [[True, True, False, True, True]] * 2)
    assert_allclose(x[:, [0, 3]], [[1.6 / 3, 4.1], [-1.6 / 3, -4.8]], atol=2e-3)
    assert x[0, 3] == np.float32(4.1)


@pytest.mark.slow
def test_constraints_stay_met():
    """The first entry must be a little above 0, and a step to 0 would lower the loss."""
    limit = rpb.Constraint(lambda x, *_: 1e6 * x[1], lower=1)
    given = np.ones(6), (GOAL, 0 * GOAL)
    solution = rpb.minimize(separable, *given, constraints=limit, method=rpb.Adaptive())
    assert solution.success
    assert solution.violation < 1e-6
    assert_array_equal(solution.x == 0, [False, False, True, False, True, False])


def test_classic_is_left_alone_and_a_new_loss_compiles_once():
    given = np.ones(6), (GOAL, 0 * GOAL)
    assert np.all(rpb.minimize(separable, *given, method=rpb.Classic(), tol=1e-3).x != 0)
    rpb.minimize(separable, *given)
    with compilations("") as compiled:
        x = rpb.minimize(lambda x, *args: 2 * separable(x, *args), *given).x
    assert_array_equal(x == 0, abs(GOAL) < 1)
    assert len(compiled) <= 2  # the loss, and the check that its weights are positive
