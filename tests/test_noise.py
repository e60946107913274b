"""Inexact oracles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_rpb as rpb
from benchmarks.reports import reliability
from tests.helpers import assert_same_leaves, l1

KEY = jax.random.key(0)
SIZES = range(4, 11, 6)  # each compiles; the benchmark has them all


def half_square(x):
    return x @ x / 2  # its gradient is the point where it was taken


def draws(noise, x, key=KEY):
    noisy = rpb.perturb(half_square, noise, key)
    values, gradients = jax.vmap(lambda call: noisy(x, call=call))(jnp.arange(2000))
    return np.asarray(values - half_square(x)), np.linalg.norm(gradients - x, axis=1)


def test_value_errors_fill_their_asymmetric_bounds():
    errors, distances = draws(rpb.Noise(value=(0.1, 0.3)), jnp.ones(3))
    assert -0.1 <= errors.min() < -0.099
    assert 0.299 < errors.max() <= 0.3
    assert len(set(errors)) == len(errors)
    assert not distances.any()


@pytest.mark.parametrize("bound", ["grad", "radius"])
def test_subgradient_errors_fill_their_ball(bound):
    errors, distances = draws(rpb.Noise(**{bound: 0.2}), jnp.ones(3))
    assert 0.199 < distances.max() <= 0.2
    assert np.mean(distances < 0.1) == pytest.approx(1 / 8, abs=0.03)
    assert not errors.any()


def test_a_bound_may_be_a_function_of_x():
    noise = rpb.Noise(value=lambda x: jnp.linalg.norm(x) / 100)
    assert 0.049 < np.abs(draws(noise, jnp.array([3.0, 4.0]))[0]).max() <= 0.05
    assert not draws(noise, jnp.zeros(2))[0].any()


def test_direct_calls_are_fresh_and_follow_from_the_key():
    def three_values(key):
        noisy = rpb.perturb(half_square, rpb.Noise(value=1), key)
        return [float(noisy(jnp.ones(2))[0]) for _ in range(3)]

    assert three_values(KEY) == three_values(KEY)
    assert len({*three_values(KEY), *three_values(jax.random.key(1))}) == 6
    with pytest.raises(TypeError, match="call="):
        jax.jit(rpb.perturb(half_square, rpb.Noise(value=1), KEY).__call__)(jnp.ones(2))


def test_a_solve_draws_afresh_follows_from_the_key_and_can_be_overridden():
    def solve(key, **options):
        noisy = rpb.perturb(l1, rpb.Noise(value=0.01, radius=0.001), key)
        return rpb.minimize(noisy, [5, -3], 1.0, history=True, **options)

    solution = solve(KEY)
    errors = solution.history.value - jnp.abs(solution.history.trial - 1).sum(axis=1)
    assert len(set(errors.tolist())) == solution.nfev
    assert jnp.abs(errors).max() <= 0.01
    assert solution.status == rpb.Status.NOISE_FLOOR
    assert l1(solution.x, 1) < 0.03
    assert_same_leaves(solution, solve(KEY))
    assert solution.fun != solve(jax.random.key(1)).fun
    assert solve(KEY, noise=rpb.Noise()).status == rpb.Status.STALLED


@pytest.mark.slow
@pytest.mark.parametrize("form", list(reliability.NOISE_FORMS)[:4])
def test_ferrier_polynomials(form):
    runs = list(reliability.under_noise(form, SIZES, range(12)))
    if form == "constant":
        good = [run.status == rpb.Status.NOISE_FLOOR and run.gap <= 0.02 for run in runs]
        assert np.median([run.nfev for run in runs]) <= 100
    else:
        ended = rpb.Status.CONVERGED, rpb.Status.NOISE_FLOOR
        good = [run.status in ended and run.gap <= 1e-3 for run in runs]
    assert np.mean(good) >= 0.99
    assert np.mean([run.false_success for run in runs]) <= 0.01


@pytest.mark.slow
def test_large_noise_on_a_nonconvex_loss_is_a_floor_and_no_stall():
    runs = list(reliability.under_noise("large", SIZES, range(12)))
    assert {run.status for run in runs} == {rpb.Status.NOISE_FLOOR}
    assert not any(run.false_success for run in runs)


def test_noise_that_is_declared_far_too_small_is_no_floor():
    def solve(key):
        noisy = rpb.perturb(l1, rpb.Noise(value=0.01), key)
        return rpb.minimize(noisy, [5, -3], 1.0, noise=rpb.Noise(value=1e-6))

    solutions = [solve(key) for key in jax.random.split(KEY, 20)]
    assert not [s for s in solutions if s.success and l1(s.x, 1) > 1e-4]
