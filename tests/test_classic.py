"""`Classic` is the paper's Algorithm 6."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems.suite import numpy_oracle
from tests.helpers import l1, states
from tests.transcription import algorithm_6

PROBLEMS = [
    ("crescent", None),
    ("cb3", None),
    ("mifflin_1", None),
    ("ferrier_1", 5),
    ("shor", None),
]
NOISE = (0.002, 0.001)


def oracle_for(problem, noisy):
    exact, rng = numpy_oracle(problem.fun, problem.x0), np.random.default_rng(0)

    def oracle(x):
        _, gradient = exact(x + noisy * 1e-3 * rng.uniform(-1, 1, x.size) / x.size)
        return exact(x)[0] + noisy * rng.uniform(-NOISE[0], NOISE[1]), gradient

    return oracle


def run(problem, keep, noisy):
    noise = rpb.Noise(value=NOISE if noisy else 0)
    return states(
        oracle_for(problem, noisy), problem.x0, method=rpb.Classic(keep=keep), noise=noise
    )


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("keep", ["all", "active", "aggregate"])
@pytest.mark.parametrize(("name", "n"), PROBLEMS)
def test_follows_the_transcription(name, n, keep, noisy):
    problem = rpb.problems.get(name, n)
    # Off the usual start, which for mifflin_1 lies on the kink to within rounding.
    problem = type(problem)(name, problem.fun, problem.x0 + 0.01, None, False)
    rows = algorithm_6(oracle_for(problem, noisy), problem.x0, noisy * sum(NOISE), keep)
    rows = list(itertools.islice(rows, 25))
    assert len(rows) > 5
    ours = list(itertools.islice(run(problem, keep, noisy), len(rows) + 1))
    for row, state in zip(rows, ours, strict=False):
        now = state._iterate
        assert not state.done
        assert_allclose(state.trial, row.trial, atol=1e-6)
        assert_allclose(state.solution.x, row.centre, atol=1e-6)
        assert_allclose([now.predicted_decrease, now.eta, now.mu], row[2:], rtol=1e-4, atol=1e-6)
    assert len(rows) == 25 or ours[-1].status == rpb.Status.CONVERGED


@pytest.mark.parametrize(("name", "stop"), [("crescent", 0.79186), ("ferrier_1", 0.06867)])
def test_stops_where_the_printed_algorithm_does(name, stop):
    problem = rpb.problems.get(name)
    solution = rpb.minimize(problem.fun, problem.x0, method=rpb.Classic())
    assert solution.status == rpb.Status.CONVERGED
    assert abs(solution.fun - stop) < 1e-5


@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.parametrize("keep", ["all", "active", "aggregate"])
@pytest.mark.parametrize(("name", "n"), [("crescent", None), ("ferrier_1", 5)])
def test_invariants(name, n, keep, noisy):
    problem, eps = rpb.problems.get(name, n), noisy * sum(NOISE)
    ask, answers, rng = oracle_for(problem, noisy), [], np.random.default_rng(1)

    def oracle(x):
        answers.append((np.asarray(x), *ask(x)))
        return answers[-1][1:]

    noise, before = rpb.Noise(value=NOISE if noisy else 0), None
    solve = states(oracle, problem.x0, method=rpb.Classic(keep=keep), noise=noise, max_evals=40)
    for state in solve:
        now = jax.device_get(state._iterate)
        live, eta, mu, step = now.bundle.live, now.eta, now.mu, now.trial - now.centre
        g, delta = now.bundle.subgradients[live], now.bundle.offsets[live]
        e, d, alpha = (
            np.asarray(v)[live]
            for v in (now.bundle.errors, now.bundle.distances, now.bundle.weights)
        )
        slopes, shifts = g + eta * delta, e + eta * d + 2 * eps

        def model(w, now=now, slopes=slopes, shifts=shifts):
            return now.value + np.max(slopes @ (w - now.centre) - shifts)

        assert_allclose(alpha @ slopes, -mu * step, atol=1e-10)  # (17)
        assert_allclose(
            (now.value + slopes @ step - shifts)[alpha > 0], model(now.trial), atol=1e-9
        )
        by_25 = now.value + eta / 2 * step @ step + 2 * eps - model(now.trial)
        by_31 = alpha @ (e + eta * d) + 4 * eps + (eta + 2 * mu) / 2 * step @ step
        assert_allclose([by_25, by_31], now.predicted_decrease, atol=1e-9)
        assert shifts.min() >= -1e-12
        assert model(now.centre) <= now.value + 1e-12  # Lemma 8(b)

        if keep != "aggregate":  # (19) against (11)
            for cut in zip(g, delta, e, d, strict=True):
                x, value, _ = next(a for a in answers if np.array_equal(a[2], cut[0]))
                away = x - now.centre
                expected = [*away, now.value - value + cut[0] @ away, away @ away / 2]
                assert_allclose([*cut[1], *cut[2:]], expected, atol=1e-10)

        restarted = before is not None and mu != before[0].mu
        for w in now.centre + rng.normal(size=(5, len(step))):
            x, value, last = answers[-1]
            away = x - now.centre
            newest = value + eta * away @ away / 2 + (last + eta * away) @ (w - x) - 2 * eps
            assert restarted or model(w) >= newest - 1e-9  # Lemma 8(d)
            if before is not None and not (now.serious or restarted) and eta == before[0].eta:
                old, old_model = before
                bound = old_model(old.trial) + mu * (old.centre - old.trial) @ (w - old.trial)
                assert model(w) >= bound - 1e-8  # Lemma 8(c)
        before = now, model


def test_a_full_bundle_still_converges_through_osqp():
    problem = rpb.problems.get("shor")
    method = rpb.Classic(bundle_size=5, qp="box_osqp")
    solution = rpb.minimize(problem.fun, problem.x0, method=method, tol=1e-5)
    assert solution.success
    assert solution.fun - problem.f_best < 1e-3


def test_probes_past_a_nan_subgradient():
    solution = rpb.minimize(
        lambda x: jax.numpy.linalg.norm(x) + 2 * l1(x, 3), [0, 0], method=rpb.Classic()
    )
    assert_allclose(solution.x, 3, atol=1e-5)
