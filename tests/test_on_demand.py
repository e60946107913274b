"""`noise="on_demand"`: the solver chooses the accuracy of each answer."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems import inner_solvers
from benchmarks.reports.inexact import worked
from tests.helpers import assert_same_leaves, least_deviations

RNG = np.random.default_rng(6)
ROWS, TARGETS = RNG.normal(size=(20, 3)), RNG.normal(size=20)
BEST, LEAST = least_deviations(ROWS, TARGETS)
X0, KEY = np.array([1.0, -2.0, 3.0]), jax.random.key(0)
# An answer's error, in accuracies, from its count. The contract allows any from -1 to 1.
ERRORS = {
    "high": lambda _: 1,
    "low": lambda _: -1,
    "alternating": lambda count: (-1) ** count,
    "none": lambda _: 0,
}


def fit(x, scale=1.0):
    return scale * abs(ROWS.astype(x.dtype) @ x - TARGETS.astype(x.dtype)).sum()


def path(error, scale=1.0, x0=X0):
    """Each state before an answer, and the last."""
    found = [rpb.init(x0, noise="on_demand")]
    while not (state := found[-1]).done:
        x = np.asarray(state.trial, float)
        value = fit(x, scale) + error(len(found)) * float(state.accuracy)
        found.append(rpb.step(state, value, scale * np.sign(ROWS @ x - TARGETS) @ ROWS))
    return found


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("kind", ERRORS)
def test_it_converges_with_errors_as_large_as_it_allows(kind, scale, dtype):
    states = path(ERRORS[kind], scale, X0.astype(dtype))
    found, asked = states[-1].solution, np.array([state.accuracy for state in states[:-1]])
    x = np.asarray(found.x, float)
    assert found.status == rpb.Status.CONVERGED
    assert fit(x) / LEAST - 1 <= (1e-8 if dtype == np.float64 else 1e-5)
    assert abs(found.fun - fit(x, scale)) <= found.noise.value + 4 * np.spacing(found.fun)
    assert asked.min() >= np.finfo(dtype).eps * scale * LEAST or asked.argmin() == 0
    assert np.sum(asked > 100 * found.noise.value) >= 4


@pytest.mark.parametrize("kind", ERRORS)
def test_the_certificate_counts_the_errors_at_every_step(kind):
    for state in path(ERRORS[kind])[1:]:
        x, (norm, error, _) = np.asarray(state.solution.x), state.solution.certificate
        assert fit(x) - error - norm * np.linalg.norm(x - BEST) <= LEAST + 1e-13


def test_the_centre_is_evaluated_again_when_its_error_is_in_the_way():
    states = [state for error in ERRORS.values() for state in path(error)[1:-1]]
    repeats = [s for s in states if np.array_equal(s.trial, s.solution.x)]
    assert repeats
    assert all(state.accuracy < state.solution.noise.value / 2 for state in repeats)


@pytest.mark.parametrize("start", [0.5, 7.0])
@pytest.mark.parametrize("kind", ERRORS)
def test_a_loss_that_is_flat_at_zero(kind, start, dtype):
    state = rpb.init(np.full(3, start, dtype), noise="on_demand", max_evals=100)
    while not state.done:
        x, error = np.asarray(state.trial, float), ERRORS[kind](int(state.nfev))
        value = np.maximum(x - 1, 0).sum() + error * float(state.accuracy)
        state = rpb.step(state, value, 1.0 * (x > 1))
    assert state.status == rpb.Status.CONVERGED
    assert np.max(state.solution.x) <= 1 + 1e-5


def test_a_state_can_be_saved():
    state = path(ERRORS["low"])[12]
    like = rpb.init(np.zeros(3), noise="on_demand")
    assert_same_leaves(rpb.restore(jax.tree.leaves(state), like), state)


def inexact_fit(x, scale, *, accuracy):
    return fit(x, scale) + accuracy * jnp.sin(1e9 * jax.lax.stop_gradient(x[0])), accuracy


@pytest.mark.slow
@pytest.mark.parametrize("transform", [lambda solve: solve, jax.jit], ids=["plain", "jit"])
def test_minimize_passes_the_accuracy_and_records_it(transform):
    options = {"noise": "on_demand", "has_aux": True, "history": True, "max_evals": 200}
    found = transform(lambda scale: rpb.minimize(inexact_fit, X0, scale, **options))(2.0)
    history = jax.tree.map(lambda rows: rows[: found.nfev], found.history)
    assert found.status == rpb.Status.CONVERGED
    assert fit(found.x) == pytest.approx(LEAST, rel=1e-8)
    assert found.aux == found.noise.value
    told = jax.vmap(lambda x, a: inexact_fit(x, 2.0, accuracy=a)[0])(
        history.trial, history.accuracy
    )
    assert_allclose(history.value, told, rtol=1e-9)
    assert_same_leaves(pickle.loads(pickle.dumps(jax.device_get(found))), found)
    lines = rpb.plot.convergence(found, Figure().gca()).lines
    (drawn,) = (line for line in lines if line.get_label() == "accuracy asked for")
    assert_allclose(drawn.get_ydata(), history.accuracy)


def test_any_other_history_still_unpacks_into_seven():
    history = rpb.minimize(fit, X0, history=True).history
    assert len(history) == 7
    assert not history.accuracy.any()


def test_with_a_constraint():
    limit = rpb.Constraint(lambda x, _: x[0], lower=BEST[0] + 1)
    options = {"noise": "on_demand", "has_aux": True, "history": True, "constraints": limit}
    found = rpb.minimize(inexact_fit, X0, 1.0, **options)
    least = least_deviations(ROWS[:, 1:], TARGETS - ROWS[:, 0] * (BEST[0] + 1))[1]
    assert found.status == rpb.Status.CONVERGED
    assert_allclose([found.x[0], fit(found.x)], [BEST[0] + 1, least], rtol=1e-7)
    assert found.history.accuracy.min() > 0


def test_perturb_keeps_the_contract_and_uses_all_of_it():
    def loss(x):
        return jnp.abs(x).sum() + x @ x

    noisy, x = rpb.perturb(loss, "on_demand", KEY), jnp.array([0.001, -0.5, 0.0])
    values, grads = jax.vmap(lambda call: noisy(x, call=call, accuracy=0.1))(jnp.arange(500))
    # Each cut is furthest above the loss where its slope is a subgradient.
    touching = np.sign(grads) * np.maximum(np.abs(grads) - 1, 0) / 2
    above = values + np.sum(grads * (touching - x), axis=1) - jax.vmap(loss)(touching)
    assert 0.09 < np.abs(values - loss(x)).max() <= 0.1
    assert 0.09 < above.max() <= 0.1 + 1e-12
    assert np.ptp(grads[:, 0]) > 1
    found = rpb.minimize(rpb.perturb(fit, "on_demand", KEY), X0)
    assert found.status == rpb.Status.CONVERGED
    assert fit(found.x) == pytest.approx(LEAST, rel=1e-8)


@pytest.mark.slow
def test_a_dual_with_a_gap_gives_back_its_primal():
    problem = inner_solvers.knapsack(0, n=3, count=10)
    state = rpb.init(problem.x0, noise="on_demand", bounds=problem.bounds, primal=np.zeros(10))
    while not state.done:
        answer = problem.oracle(np.asarray(state.trial), float(state.accuracy))
        state = rpb.step(state, answer.value, answer.subgradient, answer.solution)
    # The best mixture of all the packings that the inner limit allows.
    profits, weights, rooms = inner_solvers.items(0, 3, 10)
    packings = np.indices([2] * 10).reshape(10, -1)
    packings = packings[:, weights[0] @ packings <= rooms[0]]
    whole = np.ones((1, packings.shape[1]))
    best = -scipy.optimize.linprog(-profits @ packings, weights @ packings, rooms, whole, [1]).fun
    mixture = np.asarray(state.solution.primal)
    assert state.status == rpb.Status.CONVERGED
    assert_allclose([state.solution.fun, profits @ mixture], best, rtol=1e-6)
    assert np.all(weights @ mixture <= rooms + 1e-6)


@pytest.mark.parametrize("family", inner_solvers.FAMILIES)
def test_the_inner_solvers_are_as_accurate_as_they_are_asked_to_be(family):
    problem = family(0)
    exact = problem.oracle(problem.x0 + 0.01, 1e-9)
    for accuracy in (1e-2, 1e-5):
        answer = problem.oracle(problem.x0 + 0.01, accuracy)
        assert abs(answer.value - exact.value) <= accuracy
        assert answer.work <= exact.work


@pytest.mark.slow
def test_an_iterative_inner_solver():
    problem = inner_solvers.minimax(0, n=3, rows=12)
    found, work, finest = worked(problem, problem.x0, None, "on_demand")
    fixed, fixed_work, _ = worked(problem, problem.x0, None, None, finest)
    assert found.status == rpb.Status.CONVERGED
    assert float(found.fun) == pytest.approx(float(fixed.fun), rel=1e-8)
    assert work < fixed_work


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rpb.init(X0, method=rpb.Classic(), noise="on_demand"), "Classic does not take"),
        (lambda: rpb.minimize(fit, X0, noise="on_demand"), "accuracy"),
        (lambda: rpb.minimize(rpb.perturb(fit, "on_demand", KEY), X0, noise="auto"), "in both"),
        (lambda: rpb.perturb(fit, "on_demand", KEY)(X0), "Pass accuracy="),
        (lambda: rpb.interop.optax_bundle(noise="on_demand"), "cannot pass an accuracy"),
        (lambda: rpb.interop.ProximalBundle(fit, noise="on_demand"), "cannot pass an accuracy"),
        (lambda: rpb.interop.OptimistixBundle(0, 0, noise="on_demand"), "cannot pass an accuracy"),
        (lambda: rpb.interop.scipy_method(fit, X0, noise="on_demand"), "cannot pass an accuracy"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
