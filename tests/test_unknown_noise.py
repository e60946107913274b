"""`noise="auto"`. The solves have up to five variables, so that most share one compiled step."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.optimize

import jax_rpb as rpb
from benchmarks.problems import planted, rough
from tests.helpers import assert_same_leaves, least_deviations, states

RNG = np.random.default_rng(5)
ROWS, TARGETS = RNG.normal(size=(20, 3)), RNG.normal(size=20)
LEAST = least_deviations(ROWS, TARGETS)[1] / 20
X0, KEY = np.array([1.0, -2.0, 3.0]), jax.random.key(0)


def fit(x):
    return jnp.abs(ROWS.astype(x.dtype) @ x - TARGETS.astype(x.dtype)).mean()


def gap(solution):
    return np.abs(ROWS @ np.asarray(solution.x, float) - TARGETS).mean() - LEAST


def solve(oracle, *args, noise="auto", x0=X0, **options):
    return rpb.minimize(oracle, x0, args, value_and_grad=True, noise=noise, **options)


def assert_at_the_floor(solution, error, excess=None):
    assert solution.status == rpb.Status.NOISE_FLOOR
    assert (gap(solution) if excess is None else excess) <= 4 * error
    assert error / 5 <= solution.noise.value <= 5 * error


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_repeatable_errors_are_found_in_both_answers(dtype, seed):
    for error in (1e-3, 1e-7) if dtype == np.float64 else (1e-3,):
        args = rough.repeatable(fit), dtype(error), dtype(10 * error), np.uint32(seed)
        found = solve(*args, x0=X0.astype(dtype))
        assert_at_the_floor(found, error)
        assert 2 * error <= found.noise.grad <= 50 * error
        assert f"{found.noise.value:.2g} in the value" in found.message


@pytest.mark.slow
def test_random_errors_in_a_batch():
    def solved(error):
        return rpb.minimize(rpb.perturb(fit, rpb.Noise(error), KEY), X0, noise="auto")

    errors = np.array([0, 1e-6, 1e-2])
    batch = jax.vmap(solved)(errors)
    assert (batch.status[0], batch.noise.value[0]) == (rpb.Status.CONVERGED, 0)
    for k in (1, 2):
        assert_at_the_floor(jax.tree.map(lambda leaf, k=k: leaf[k], batch), errors[k])
    assert not batch.noise.grad.any()
    assert "1 of 3 CONVERGED" in batch.message


def with_errors(x, kind):
    value, grad = rpb.value_and_grad(fit)(x)
    draw, above = rough.draws(x, 0)[0], value - LEAST
    errors = [
        1e-4 * jnp.sin(1e6 * x.sum()),
        2e-5 * jnp.round(value / 2e-5) - value,
        1e-4 * draw * (above < 0.1),
        (1e-6 + 0.03 * above) * draw,
    ]
    return value + jnp.stack(errors)[kind], grad


@pytest.mark.parametrize(
    ("kind", "error"),
    [(0, 1e-4), (1, 1e-5), (2, 1e-4), (3, 1e-6)],
    ids=["smooth at close range", "rounded", "growing", "shrinking"],
)
def test_the_estimate_is_of_the_errors_at_the_end(kind, error):
    assert_at_the_floor(solve(with_errors, np.int32(kind)), error)


def test_errors_that_vanish_at_the_minimum_set_no_floor():
    def oracle(x):
        value, grad = rpb.value_and_grad(fit)(x)
        return value + 0.03 * jnp.maximum(value - LEAST - 1e-3, 0) * rough.draws(x, 0)[0], grad

    found = solve(oracle)
    assert (found.status, found.noise.value) == (rpb.Status.CONVERGED, 0)
    assert gap(found) < 1e-8


@pytest.mark.parametrize("name", ["crescent", "rosenbrock", "mifflin_2", "wolfe", "ferrier_2"])
def test_kinks_and_nonconvexity_are_no_noise(name, dtype):
    problem = rpb.problems.get(name)
    found = rpb.minimize(problem.fun, problem.x0, noise="auto")
    assert (found.status, found.noise.value) == (rpb.Status.CONVERGED, 0)
    assert found.fun == pytest.approx(problem.f_best, abs=1e-7 if dtype == np.float64 else 1e-3)
    assert "No noise was found" in found.message


@pytest.mark.slow
@pytest.mark.parametrize("hardship", ["some wrong slopes", "all wrong slopes"])
def test_a_wrong_subgradient_is_no_noise(hardship):
    for seed in range(planted.HARDSHIPS.index(hardship), 160, len(planted.HARDSHIPS)):
        one = planted.draw(seed, 3, np.float64)
        found = solve(planted.oracle, one.data, x0=one.x0, max_evals=600)
        assert found.status != rpb.Status.NOISE_FLOOR
        assert not found.success or one.excess(found.x) <= one.allowed


def test_one_jump_is_no_noise():
    found = rpb.minimize(lambda x: jnp.abs(x).sum() + 5.0 * (x[0] < 0.5), X0, noise="auto")
    assert found.status != rpb.Status.NOISE_FLOOR
    assert found.noise.value == 0


def test_a_stall_under_noise_names_the_option():
    noisy = solve(rough.repeatable(fit), 1e-3, 0.0, np.uint32(0), noise=None)
    wrong = solve(lambda x: (fit(x), jax.grad(fit)(x) + 0.3), noise=None)
    assert noisy.status == wrong.status == rpb.Status.STALLED
    assert "looks like noise" in noisy.message
    assert 'noise="auto"' in noisy.message
    assert "looks like noise" not in wrong.message


@pytest.mark.slow
def test_ask_and_tell_keeps_within_bounds_and_can_be_saved():
    def oracle(x):
        return np.abs(x - 1).sum() + 1e-4 * rng.uniform(-1, 1), np.sign(x - 1)

    rng, options = np.random.default_rng(0), {"noise": "auto", "bounds": ([2, -5, -5], 5)}
    path = list(states(lambda x: oracle(np.asarray(x)), X0, **options))
    assert min(state.trial[0] for state in path) == 2
    found = path[-1].solution
    assert_at_the_floor(found, 1e-4, np.abs(found.x - 1).sum() - 1)
    like = rpb.init(np.zeros(3), **options)
    assert_same_leaves(rpb.restore(jax.tree.leaves(path[20]), like), path[20])


@pytest.mark.slow
def test_an_exact_loss_still_has_its_kinks_read_but_injected_errors_are_not_skipped():
    options = {"method": rpb.Split(), "noise": "auto"}
    assert rpb.minimize(fit, X0, **options).phases.keys() == {"Split"}
    assert_at_the_floor(rpb.minimize(rpb.perturb(fit, rpb.Noise(1e-3), KEY), X0, **options), 1e-3)
    assert_at_the_floor(rpb.minimize(noisy_fit, X0, **options), 1e-3)


def noisy_fit(x, *_):
    return fit(x) + 1e-3 * rough.draws(jax.lax.stop_gradient(x), 0)[0]


@pytest.mark.slow
def test_optax():
    optimiser, params = rpb.interop.optax_bundle(noise="auto"), jnp.asarray(X0)
    state, oracle = optimiser.init(params), jax.jit(jax.value_and_grad(noisy_fit))
    while state.status == rpb.Status.RUNNING:
        value, grad = oracle(params)
        updates, state = optimiser.update(grad, state, params, value=value)
        params = optax.apply_updates(params, updates)
    assert_at_the_floor(rpb.interop.solution(state), 1e-3)


@pytest.mark.slow
def test_optimistix():
    solver = rpb.interop.OptimistixBundle(1e-8, 1e-8, noise="auto")
    found = optx.minimise(noisy_fit, solver, jnp.asarray(X0), max_steps=500)
    assert found.stats["status"] == rpb.Status.NOISE_FLOOR
    assert fit(found.value) - LEAST <= 4e-3


def test_jaxopt():
    params, state = rpb.interop.ProximalBundle(noisy_fit, noise="auto").run(X0)
    assert state.status == rpb.Status.NOISE_FLOOR
    assert fit(params) - LEAST <= 4e-3


@pytest.mark.parametrize(("has_jac", "most"), [(True, 4e-6), (False, 1e-4)])
def test_scipy(has_jac, most):
    def loss(x):
        return np.abs(ROWS @ x - TARGETS).mean() + 1e-6 * rng.uniform(-1, 1)

    rng, method = np.random.default_rng(0), rpb.interop.scipy_method
    jac = (lambda x: np.sign(ROWS @ x - TARGETS) @ ROWS / 20) if has_jac else None
    found = scipy.optimize.minimize(loss, X0, jac=jac, method=method, options={"noise": "auto"})
    assert found.success
    assert gap(found) <= most
    assert 2e-7 <= found.noise.value <= 5e-6


def test_what_is_refused():
    with pytest.raises(ValueError, match='Classic does not take noise="auto"'):
        rpb.minimize(fit, X0, method=rpb.Classic(), noise="auto")
    with pytest.raises(ValueError, match="or 'auto' or 'on_demand'; not 'automatic'"):
        rpb.init(X0, noise="automatic")
    with pytest.raises(ValueError, match="not 'auto'"):
        rpb.perturb(fit, "auto", KEY)
    with pytest.raises(NotImplementedError, match="noisy oracle"):
        jax.grad(lambda a: rpb.minimize(lambda x: fit(x - a), X0, noise="auto").fun)(1.0)
