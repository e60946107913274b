"""The simplex dual, against Clarabel."""

import jax
import numpy as np
import pytest

import jax_rpb as rpb
from jax_rpb.bundle import qp
from tests.transcription import simplex_qp

SLOTS = 12
solve = jax.jit(qp.solve_dual, static_argnums=(4, 5))


def degenerate_dual(kind, seed):
    rng = np.random.default_rng(seed)
    slopes, linear = rng.normal(size=(SLOTS, 20)), rng.uniform(0, 1, SLOTS) * (seed % 3)
    if kind == "repeated":
        copies = rng.integers(0, 4, SLOTS)
        slopes, linear = slopes[copies], linear[copies] if seed % 2 else linear
    elif kind == "low rank":
        slopes = slopes[:, : 1 + seed % 3]
    elif kind == "zero":
        slopes = 0 * slopes
    elif kind == "uneven":
        slopes = slopes[:, :5] * 10 ** rng.uniform(-2, 2, (SLOTS, 1))
    elif kind == "tiny optimum":
        slopes, linear = slopes[:, :3], 1e-8 * linear
    live = (rng.random(SLOTS) < 0.8) | (np.arange(SLOTS) == 0)
    return slopes @ slopes.T, linear, live, rng.dirichlet(np.ones(SLOTS)) * (seed % 2)


@pytest.mark.parametrize("route", qp.ROUTES)
@pytest.mark.parametrize("kind", ["repeated", "low rank", "zero", "uneven", "tiny optimum"])
def test_agrees_with_an_independent_solver(kind, route, dtype):
    for seed in range(12):
        quadratic, linear, live, warm = degenerate_dual(kind, seed)
        reference = np.zeros(SLOTS)
        reference[live] = simplex_qp(quadratic[np.ix_(live, live)], linear[live])
        size = (reference @ np.sqrt(np.diag(quadratic))) ** 2 + reference @ linear
        for scale in (1e-8, 1.0, 1e8):
            problem = (np.asarray(part, dtype) for part in (scale * quadratic, scale * linear))
            weights = np.asarray(solve(*problem, live, warm.astype(dtype), route, 0.0), float)
            assert weights.min() >= 0
            assert not weights[~live].any()
            assert abs(weights.sum() - 1) < 10 * np.finfo(dtype).eps
            weights = weights / weights.sum()
            excess = (weights - reference) @ (quadratic @ (weights + reference) / 2 + linear)
            assert excess <= 100 * np.finfo(dtype).eps * size + 1e-15


def replace_the_finish(monkeypatch, weights):
    """Gives a list that stays empty unless the replacement is traced into a program."""
    calls = []

    def finish(dual, start, accuracy):
        calls.append(accuracy)
        return weights(dual, start)

    monkeypatch.setattr(qp, "finish", finish)
    return calls


@pytest.mark.parametrize("route", qp.ROUTES)
def test_the_box_solver_alone_settles_an_easy_dual(route, monkeypatch):
    calls = replace_the_finish(monkeypatch, lambda dual, start: start)
    quadratic, live, warm = np.diag([1.0, 2.0, 4.0]), np.ones(3, bool), np.array([1.0, 0, 0])
    improve = jax.jit(lambda warm: qp.solve_dual(quadratic, np.zeros(3), live, warm, route, 0.0))
    for _ in range(30 if route == "box_cd" else 1):
        warm = improve(warm)
    assert calls
    np.testing.assert_allclose(warm, np.array([4, 2, 1]) / 7, atol=1e-2)


@pytest.mark.parametrize("method", [rpb.Adaptive, rpb.Classic])
def test_a_poor_answer_never_passes_the_stopping_test(method, monkeypatch):
    calls = replace_the_finish(monkeypatch, lambda dual, _: dual.live / dual.live.sum(dtype=float))
    problem = rpb.problems.get("maxquad")
    # No other test has this bundle size, so the broken step is compiled here and used nowhere else.
    solution = rpb.minimize(problem.fun, problem.x0, method=method(bundle_size=7), max_evals=500)
    assert calls
    assert solution.fun - problem.f_best > 1e-3
    assert not solution.success
    assert np.isfinite(solution.x).all()
