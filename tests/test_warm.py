"""`warm=`: quicker from a similar problem, and no less true from any other."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jax_rpb as rpb
from benchmarks.problems import penalised
from tests.helpers import ROOT, assert_same_leaves, compilations, l1, least_deviations
from tests.test_exact_zeros import GOAL, separable, shrunk

NEWTON = rpb.Newton()


def deviations(x, rows, targets):
    return l1(rows @ x, targets)


def fit(seed, shape, scale=1.0):
    rng = np.random.default_rng(seed)
    return scale * rng.normal(size=shape), scale * rng.normal(size=shape[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "share", "shape", "seeds"),
    [(None, 1 / 2, (40, 20), 1), (rpb.Split(), 1 / 4, (150, 60), 8), (NEWTON, 1 / 4, (40, 20), 1)],
)
def test_a_restart_is_short_and_another_loss_is_still_solved(method, share, shape, seeds):
    """Rounding alone can treble `Split`'s count, so that is judged by its geometric mean."""

    def solve(data, x0, **options):
        return rpb.minimize(deviations, x0, data, method=method, **options)

    excesses = []
    for seed in range(seeds):
        cold = solve(fit(seed, shape), np.zeros(shape[1]))
        last = solve(fit(seed, shape), cold.x, warm=cold)
        assert last.success
        excesses.append(last.nfev / max(share * cold.nfev, 6))
    assert np.prod(excesses) <= 1
    with compilations("") as compiled:
        for seed, scale in ((0, 1e8), (1, 1e-6), (2, 1.0)):
            last = solve(fit(seed, shape, scale), last.x, warm=last)
            assert last.success
            assert_allclose(last.fun, scale * least_deviations(*fit(seed, shape))[1], rtol=1e-6)
    assert not compiled


def test_a_path_has_scikit_learns_zeros(float32):
    last = None
    for seed in (0, 0, 1):
        case = penalised.lasso(120, np.random.default_rng(seed))
        last = rpb.minimize(case.fun, case.x0 if last is None else last.x, case.args, warm=last)
        assert (last.method, last.success) == ("Split", True)
        assert_array_equal(last.x == 0, case.are_zero)


def test_an_earlier_minimum_that_has_become_a_saddle_point():
    def loss(x, bend):
        return jnp.sum(bend * x**2 + x**4)

    earlier = rpb.minimize(loss, np.ones(2), np.ones(2), method=NEWTON)
    solution = rpb.minimize(loss, np.zeros(2), np.array([1, -2.0]), method=NEWTON, warm=earlier)
    assert solution.success
    assert_allclose(solution.fun, -1)


@pytest.mark.slow
def test_each_status_of_a_linear_program_after_an_unrelated_one():
    def solve(cost, rows, upper, warm):
        limits = rpb.Constraint(lambda x: rows @ x, upper=upper)
        x0 = np.zeros(4) if warm is None else warm.x
        return rpb.minimize(
            lambda x: cost @ x, x0, bounds=(0, None), constraints=limits, method=NEWTON, warm=warm
        )

    rng, earlier, seen = np.random.default_rng(0), None, set()
    statuses = {0: rpb.Status.CONVERGED, 2: rpb.Status.INFEASIBLE, 3: rpb.Status.UNBOUNDED}
    for _ in range(40):
        data = rng.normal(size=4), rng.normal(size=(5, 4)) + 0.2, rng.normal(size=5) + 0.7
        solution, true = (
            solve(*data, earlier),
            scipy.optimize.linprog(*data, options={"presolve": False}),
        )
        assert solution.status == statuses[true.status]
        assert true.status or solution.fun == pytest.approx(true.fun, abs=1e-9)
        earlier, seen = solution if solution.success else earlier, seen | {true.status}
    assert len(seen) == 3


@pytest.mark.slow
def test_it_is_the_carry_of_a_scan_and_passes_no_derivative(float32):
    def solve(goal, x0, warm=None):
        return rpb.minimize(separable, x0, (goal, 0 * goal), method=NEWTON, warm=warm)

    def last_of(goals, first):
        def step(earlier, goal):
            return (found := solve(goal, earlier.x, earlier)), found.nfev

        last, counts = jax.lax.scan(step, first, goals)
        return last.x.sum(), (last.x, counts)

    goals, first = (
        jnp.outer(jnp.array([1, 1.05, 1.2]), GOAL),
        solve(jnp.asarray(GOAL), jnp.zeros(6)),
    )
    slopes, (x, counts) = jax.grad(last_of, has_aux=True)(goals, first)
    assert_allclose(x, shrunk(goals[-1], 1), rtol=1e-6)
    assert_allclose(slopes, np.outer([0, 0, 1], abs(goals[-1]) > 1), atol=1e-9)
    assert max(counts) <= 6


def test_a_failure_or_an_old_pickle_is_a_cold_start():
    old = pickle.loads((ROOT / "tests/saved/format_4/solutions.pickle").read_bytes())["minimize"]
    given = (lambda x: l1(x["w"], 0.5)), {"w": np.ones(2, np.float32)}
    cold, failed = rpb.minimize(*given), rpb.minimize(*given, max_evals=3)
    for earlier in (old, failed, dataclasses.replace(cold, _learnt=None)):
        assert_same_leaves(rpb.minimize(*given, warm=earlier), cold)
    assert sum(leaf.size for leaf in jax.tree.leaves(cold)) < 150
    assert old.success
    assert jax.tree.map(np.shape, old._learnt) == jax.tree.map(np.shape, cold._learnt)


def test_one_that_does_not_fit():
    earlier = rpb.minimize(l1, np.ones(3), 0.5)
    batch = jax.tree.map(lambda leaf: leaf[None], earlier)
    with pytest.raises(TypeError, match="warm must be a Solution"):
        rpb.minimize(l1, np.ones(3), 0.5, warm=earlier.x)
    for x0, options, words in [
        (np.ones(4), {"warm": earlier}, "warm.x must have the structure and shapes of x0"),
        (np.ones(3, complex), {"warm": earlier}, "real ones for complex"),
        (np.ones(3), {"warm": batch}, "warm is a batch"),
        (
            np.ones(3),
            {"warm": earlier, "constraints": rpb.Constraint(l1, upper=1)},
            "constraints had",
        ),
    ]:
        with pytest.raises(ValueError, match=words):
            rpb.minimize(l1, x0, 0.5, **options)
