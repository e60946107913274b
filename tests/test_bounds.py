"""Bounds: the loss is never evaluated outside them, and a variable lands on one exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import assert_same_leaves, compilations, l1, states

METHODS = pytest.mark.parametrize("method", [rpb.Adaptive(), rpb.Split()], ids=["bundle", "split"])
N = 4


def fit(x, rows, targets):
    return l1(rows @ x, targets)


def solved_inside(fun, x0, args, bounds, dtype, **options):
    lower, upper = (np.asarray(side, dtype) for side in bounds)
    solution = rpb.minimize(
        fun, np.asarray(x0, dtype), args, bounds=bounds, history=True, **options
    )
    trials = np.asarray(solution.history.trial)
    assert np.all((lower <= trials) & (trials <= upper))
    return solution


@METHODS
@pytest.mark.parametrize("seed", range(8))
def test_a_fit_in_a_box_agrees_with_a_linear_program(seed, method, dtype):
    rng = np.random.default_rng(seed)
    rows, targets = rng.normal(size=(12, N)), 3 * rng.normal(size=12)
    lower = rng.normal(size=N) / 3
    upper = lower + rng.choice([0, 0.1, 1, np.inf], N)
    lower[seed % N] = -np.inf
    free = [(0, None)] * 24
    program = scipy.optimize.linprog(
        np.r_[np.zeros(N), np.ones(24)],
        A_eq=np.hstack([rows, np.eye(12), -np.eye(12)]),
        b_eq=targets,
        bounds=[*zip(lower, upper, strict=True), *free],
    )
    x0, data = 5 * rng.normal(size=N), (rows.astype(dtype), targets.astype(dtype))
    solution = solved_inside(fit, x0, data, (lower, upper), dtype, method=method)
    assert solution.success
    assert_allclose(solution.fun, program.fun, rtol=1e-7 if dtype == np.float64 else 2e-5)
    held = (program.x[:N] == lower) | (program.x[:N] == upper)
    assert np.asarray(solution.x)[held].tolist() == program.x[:N][held].astype(dtype).tolist()


@METHODS
def test_no_variable_ends_a_hair_from_its_bound(method, dtype):
    for seed in range(30):  # round numbers make degenerate vertices
        rng = np.random.default_rng(seed)
        rows = np.round(rng.normal(size=(12, N)) * (rng.random((12, N)) < 0.4)).astype(dtype)
        data = rows, np.round(3 * rng.normal(size=12)).astype(dtype)
        solution = solved_inside(fit, np.full(N, seed % 3 / 2), data, (0, 1), dtype, method=method)
        distances = np.minimum(solution.x, 1 - solution.x)
        assert solution.success
        assert_allclose(solution.fun, fit(np.asarray(solution.x), *data), rtol=1e-6)
        assert np.all((distances == 0) | (distances > (1e-8 if dtype == np.float64 else 1e-6)))


@METHODS
def test_a_loss_that_is_nan_on_its_bound(method, dtype):
    def entropy(x):
        return jnp.sum(x * jnp.log(x))

    solution = solved_inside(entropy, np.zeros(N), (), (0, 1), dtype, method=method)
    assert solution.success
    assert_allclose(solution.x, 1 / np.e, atol=2e-3)


@pytest.mark.parametrize(
    ("bounds", "answer"),
    [((-np.inf, 0), 0), ((0.1, 0.1), 0.1), ((1e-30, np.inf), 1), ((1e6, 2e6), 1e6)],
    ids=["start outside", "all pinned", "idle", "far"],
)
def test_a_parabola(bounds, answer, dtype):
    solution = solved_inside(lambda x: jnp.sum((x - 1) ** 2), np.full(N, 10), (), bounds, dtype)
    assert solution.success
    assert_allclose(solution.x, dtype(answer), rtol=1e-3 * (answer == 1))


@pytest.mark.slow
def test_probes_and_injected_noise_stay_inside():
    seen = []

    def loss(x):
        jax.debug.callback(seen.append, x)
        return jnp.sum(jnp.sqrt(x)) + l1(x, -1)  # its slope is infinite on the bound

    noisy = rpb.perturb(loss, rpb.Noise(1e-4, radius=1e-3), jax.random.key(0))
    solution = rpb.minimize(noisy, np.ones(N), bounds=(0, 1), max_evals=60)
    jax.effects_barrier()
    assert solution.x.max() < 1e-2
    assert len(seen) >= solution.nfev
    assert np.min(seen) == 0
    assert np.max(seen) == 1


@pytest.mark.slow
def test_a_pytree_takes_a_prefix_and_keeps_its_dtypes():
    def loss(p):
        return l1(p["a"][0], 5) + l1(p["a"][1], -5) + jnp.abs(p["z"] - 2j) ** 2

    x0 = {"a": (jnp.zeros((), jnp.float16), jnp.zeros((), jnp.float32)), "z": jnp.complex64(0)}
    solution = rpb.minimize(
        loss, x0, bounds=({"a": -0.1, "z": None}, {"a": (0.3, None), "z": None})
    )
    assert solution.x["a"] == (np.float16(0.3), np.float32(-0.1))
    assert_allclose(solution.x["z"], 2j, atol=0.1)


def test_ask_and_tell_and_a_saved_state():
    def oracle(x):
        assert np.all((x >= 0.1) & (x <= 2))
        return l1(x, goal), np.sign(x - goal)

    goal = np.array([-1, 0.5, 1, 3])
    first, second, *_, last = states(oracle, np.zeros(N), bounds=(0.1, 2))
    assert last.solution.success
    assert_allclose(last.solution.x, np.clip(goal, 0.1, 2), atol=1e-8)
    assert last.solution.x[::3].tolist() == [0.1, 2]
    restored = rpb.restore(jax.tree.leaves(first), like=rpb.init(np.zeros(N), bounds=(0, 1)))
    assert_same_leaves(rpb.step(restored, *oracle(restored.trial)), second)


@pytest.mark.slow
def test_a_batch_of_bounds_and_one_that_leaves_no_point():
    goal = jnp.arange(float(N))
    solve = jax.jit(jax.vmap(lambda top: rpb.minimize(l1, 0 * goal, goal, bounds=(0.5, top))))
    solution = solve(jnp.array([1.5, 9, 0, np.nan]))
    assert solution.status.tolist() == [rpb.Status.CONVERGED] * 2 + [rpb.Status.INFEASIBLE] * 2
    assert_allclose(solution.x[:2], [np.clip(goal, 0.5, 1.5), np.clip(goal, 0.5, 9)], atol=1e-7)


def test_new_bounds_do_not_compile():
    rpb.minimize(l1, np.zeros(N), np.ones(N), bounds=(0, 2))
    with compilations("") as found:
        for bounds in [(None, 0.5), (np.full(N, -3), [0.5] * N)]:
            assert rpb.minimize(l1, np.zeros(N), np.ones(N), bounds=bounds).x.tolist() == [0.5] * N
    assert not found


@pytest.mark.slow
@METHODS
def test_many_variables(method):
    goal = np.random.default_rng(0).normal(size=3000)
    solution = rpb.minimize(
        lambda x: jnp.sum((x - goal) ** 2) + l1(x, -2), 0 * goal, bounds=(-1, 1), method=method
    )
    answer = np.clip(goal - 0.5, -1, 1)
    assert solution.success
    assert_allclose(solution.x, answer, atol=1e-3)
    assert np.all((solution.x == answer)[abs(goal - 0.5) > 1.001])


@pytest.mark.parametrize(
    ("bounds", "error", "message"),
    [
        (({"w": 2, "b": 0}, 1), ValueError, r"x0\['w'\]"),
        ((None, {"w": 1, "b": np.nan}), ValueError, r"x0\['b'\]"),
        (({"w": np.zeros(3), "b": 0}, None), ValueError, r"x0\['w'\]"),
        (({"w": 0}, None), ValueError, "lower bound of x0"),
        ((np.inf, None), ValueError, r"x0\['b'\]"),
        ([(0, 1)] * 3, TypeError, "a pair"),
    ],
)
def test_bad_bounds_are_named(bounds, error, message):
    with pytest.raises(error, match=message):
        rpb.minimize(lambda p: l1(p["w"], p["b"]), {"w": np.zeros(2), "b": 0.0}, bounds=bounds)


def test_classic_refuses():
    with pytest.raises(ValueError, match="Classic takes no bounds"):
        rpb.minimize(jnp.abs, 1.0, bounds=(0, 1), method=rpb.Classic())
    with pytest.raises(ValueError, match="Classic takes no bounds"):
        rpb.init(1.0, bounds=(0, 1), method=rpb.Classic())
    with pytest.raises(ValueError, match="Classic takes no bounds or constraints"):
        rpb.minimize(jnp.abs, 1.0, constraints=rpb.Constraint(jnp.sin, 0), method=rpb.Classic())
