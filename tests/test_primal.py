"""A Lagrangian dual gives back its primal solution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems import lagrangians
from tests.helpers import states


def covering(dual):
    options = {"method": rpb.Adaptive(12), "bounds": dual.bounds, "primal": dual.costs}
    return list(states(lambda u: dual.oracle(np.asarray(u, float)), np.zeros(70), **options))


@pytest.mark.slow
def test_a_cover_is_feasible_and_costs_the_lp_bound(dtype):
    dual = lagrangians.random_cover(70)
    solution = covering(dual)[-1].solution
    x, accuracy = np.asarray(solution.primal), 1e-5 if dtype == np.float64 else 5e-3
    assert solution.success
    assert float(solution.fun) == pytest.approx(-dual.bound, rel=accuracy / 10)
    assert dual.violation(x) <= min(accuracy, solution.certificate.subgradient_norm + 1e-6)
    assert dual.costs @ x == pytest.approx(dual.bound, rel=accuracy)
    assert 0 <= x.min() <= x.max() <= 1 + 1e-6
    assert np.any((x > 0.1) & (x < 0.9))


@pytest.mark.usefixtures("float32")
def test_the_closest_primal_is_kept_when_rounding_spoils_later_ones():
    path = covering(lagrangians.random_cover(70))
    norms = [float(state.solution.certificate.subgradient_norm) for state in path[-150:]]
    assert path[-1].solution.success
    assert norms[-1] == min(norms)


@pytest.mark.parametrize(
    "method", [rpb.Adaptive(4), rpb.Classic(0.01, 1e9, bundle_size=4)], ids=["Adaptive", "Classic"]
)
def test_the_weights_are_the_certificates_at_every_step_while_cuts_merge(method):
    """The dual is linear in the inner solution, which so fixes the aggregate cut."""
    dual = lagrangians.random_cities(20, seed=6)

    def oracle(u):
        value, slope, tree = dual.oracle(np.asarray(u))
        return value, slope, {"edges": tree.astype(bool), "slope": slope.astype(int)}

    merged, example = False, oracle(np.zeros(20))[2]
    for state in states(oracle, np.zeros(20), method=method, primal=example, max_evals=150):
        solution = jax.device_get(state.solution)
        edges, slope = solution.primal["edges"], solution.primal["slope"]
        norm, error, _ = solution.certificate
        assert_allclose(edges.sum(), 20)
        assert_allclose(
            [np.abs(slope).max(), np.linalg.norm(slope)], [dual.violation(edges), norm], atol=1e-9
        )
        assert_allclose(solution.fun - (slope @ solution.x - dual.costs @ edges), error, atol=1e-6)
        merged |= bool(state._iterate.bundle.spread.any())
    assert merged
    assert "primal" in repr(solution)
    assert solution.multipliers == ()


@pytest.mark.slow
def test_an_inexact_inner_solver_gives_a_primal_within_its_error():
    dual, rng = lagrangians.random_cities(20, seed=3), np.random.default_rng(0)

    def oracle(u):  # the best tree for prices that are each off by 1 at most
        _, slope, tree = dual.oracle(np.asarray(u) + rng.uniform(-1, 1, 20))
        return slope @ np.asarray(u) - dual.costs @ tree, slope, tree

    *_, last = states(oracle, np.zeros(20), primal=dual.costs, noise=rpb.Noise(value=(40, 0)))
    x = np.asarray(last.solution.primal)
    assert last.status == rpb.Status.NOISE_FLOOR
    assert dual.violation(x) < 1e-5
    assert dual.bound - 0.1 < dual.costs @ x < dual.bound + 80


@pytest.mark.slow
def test_a_batch_of_knapsacks_under_jit():
    worths, weights = jnp.array([10.0, 6.0, 2.0]), jnp.array([2.0, 2.0, 2.0])

    def relaxed(room):
        def step(state):
            taken = worths > state.trial * weights
            spare = room - weights @ taken
            return rpb.step(state, worths @ taken + state.trial * spare, spare, primal=taken)

        first = rpb.init(0.0, bounds=(0, None), primal=worths)
        return jax.lax.while_loop(lambda state: ~state.done, step, first)

    solutions = jax.jit(jax.vmap(relaxed))(jnp.array([1.0, 3.5, 9.0])).solution
    assert_allclose(solutions.primal, [[0.5, 0, 0], [1, 0.75, 0], [1, 1, 1]], atol=1e-7)


@pytest.mark.parametrize(
    ("example", "given", "message"),
    [
        (None, np.ones(3), r"init\(x0, primal="),
        (np.ones(3), None, "primal must have the structure and shapes"),
        (np.ones(3), np.ones(4), "primal must have the structure and shapes"),
    ],
)
def test_an_inner_solution_that_does_not_fit(example, given, message):
    with pytest.raises(ValueError, match=message):
        rpb.step(rpb.init(np.zeros(2), primal=example), 1.0, np.ones(2), primal=given)


def test_examples_that_cannot_be_kept(monkeypatch):
    with pytest.raises(TypeError, match=r"primal\['tour'\] is 'abc'"):
        rpb.init(np.zeros(2), primal={"tour": "abc"})
    monkeypatch.setenv("JAX_RPB_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(ValueError, match="inner solutions of 100000 numbers"):
        rpb.init(np.zeros(2), primal=np.zeros(100_000))
    assert rpb.init(np.zeros(2)).solution.primal is None
