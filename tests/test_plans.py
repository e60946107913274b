"""Which methods a plan has, what its phases pass on, and `Split` under the transformations."""

import dataclasses
import os
import pickle
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.program.layout import Layout
from jax_rpb.solve import choice
from jax_rpb.solve.plan import Interim
from jax_rpb.solve.step.handover import resumed
from jax_rpb.solve.step.settings import checked_settings
from tests.helpers import assert_same_leaves, compilations, l1

N = choice.FEW_VARIABLES + 1
GOAL = np.linspace(-2, 2, N) + 0.013


def shrinkage(x, goal):
    return jnp.sum((x - goal) ** 2) / 2 + jnp.abs(x).sum()


def shrunk(goal):
    return np.sign(goal) * np.maximum(abs(goal) - 1, 0)


def valley(x, steepness):
    return (1 - x[0]) ** 2 + steepness * jnp.abs(x[1] - x[0] ** 2), 2 * x


@pytest.mark.parametrize(
    ("fun", "size", "options", "first"),
    [
        (shrinkage, N, {}, "Split"),
        (shrinkage, N - 1, {}, "Adaptive"),
        (shrinkage, 2, {"method": rpb.Split()}, "Split"),
        (shrinkage, N, {"method": rpb.Adaptive()}, "Adaptive"),
        (shrinkage, N, {"noise": rpb.Noise(0.1)}, "Adaptive"),
        (shrinkage, N, {"noise": rpb.Noise(0.1), "method": rpb.Split()}, "Adaptive"),
        (jax.value_and_grad(shrinkage), N, {"value_and_grad": True}, "Adaptive"),
        (lambda x, goal: jnp.sum((x - goal) ** 2), N, {}, "Adaptive"),
    ],
)
def test_what_runs_first(fun, size, options, first, monkeypatch):
    def opening(_, inputs, *__):
        raise InterruptedError(type(inputs.plan[0].method.method).__name__)

    monkeypatch.setattr("jax_rpb.solve.loops.plain.solve", opening)  # before anything compiles
    with pytest.raises(InterruptedError, match=f"^{first}$"):
        rpb.minimize(fun, np.zeros(size), GOAL[:size], **options)


def test_ask_and_tell_has_no_program_to_read():
    with pytest.raises(ValueError, match=r"only rpb\.minimize"):
        rpb.init(np.zeros(2), method=rpb.Split())


def test_the_bundle_hands_a_curved_kink_to_split(dtype):
    solution = rpb.minimize(valley, np.array([-1.2, 1]), 1e4, has_aux=True, history=True)
    assert (solution.method, solution.status) == ("Adaptive", rpb.Status.CONVERGED)
    assert choice.BUNDLE_BUDGET < solution.nfev <= 1500
    assert solution.fun <= (1e-6 if dtype == np.float64 else 2e-3)
    assert solution.aux.tolist() == (2 * solution.x).tolist()
    history = solution.history
    assert len(history.value) == solution.nfev
    assert history.serious.sum() == solution.nit
    assert (np.diff(history.centre_value) <= 1e4 * np.finfo(dtype).eps).all()
    assert history.centre_value[-1] == solution.fun
    budget = choice.BUNDLE_BUDGET + 2 * choice.BUNDLE_BUDGET_EACH
    assert list(solution.phases) == ["Adaptive", "Split"]
    assert solution.phases["Adaptive"] >= budget
    assert sum(solution.phases.values()) == solution.nfev
    copy = pickle.loads(pickle.dumps(solution))
    assert (copy.method, copy.phases) == ("Adaptive", solution.phases)

    short = rpb.minimize(valley, np.array([-1.2, 1]), 1e4, has_aux=True, max_evals=9)
    both = jax.tree.map(lambda *two: np.stack(two), dataclasses.replace(copy, history=None), short)
    assert both.phases["Split"].tolist() == [solution.phases["Split"], 0]

    ax = rpb.plot.convergence(solution, Figure().gca())
    assert ax.get_legend_handles_labels()[1][-2:] == [
        f"{name}: {count} evaluations" for name, count in solution.phases.items()
    ]
    shaded = ax.patches[-1]
    assert (shaded.get_x(), shaded.get_width()) == (budget + 0.5, solution.phases["Split"])


def test_a_wrong_subgradient_stays_suspect_in_later_phases(monkeypatch):
    def wrong(x):
        return valley(x, 1.0)[0] + 3 * (x[0] - jax.lax.stop_gradient(x[0]))

    def solve(budget, **options):
        return rpb.minimize(wrong, np.array([-1.2, 1]), max_evals=budget, **options)

    def says_so(solution):
        return "subgradient is suspect" in solution.message

    found = next(n for n in range(1, 200) if says_so(solve(n, method=rpb.Adaptive())))
    monkeypatch.setattr(choice, "BUNDLE_BUDGET", found)
    monkeypatch.setattr(choice, "BUNDLE_BUDGET_EACH", 0)
    solution = solve(found + 3)
    assert solution.phases == {"Adaptive": found, "Split": 3}
    assert says_so(solution)


def test_the_bundle_starts_with_the_suspicion_that_it_is_handed():
    settings = checked_settings(Layout.of(np.zeros(2)), None, None, None, None)
    before = Interim.before(np.zeros(2), settings, np.float64, 0)
    for suspect in (False, True):
        given = before.with_fields(_suspect=np.bool(suspect)).handover(9)
        assert resumed(settings, given)._iterate.suspect == suspect


@pytest.mark.slow
def test_each_member_of_a_batch_takes_its_own_phases():
    def solve(steepness, budget):
        return rpb.minimize(valley, np.array([-1.2, 1]), steepness, has_aux=True, max_evals=budget)

    batch = jax.vmap(solve)(np.array([1.0, 1e4, 1e4, 1e4]), np.array([2000, 2000, 420, 30]))
    assert batch.method == "Adaptive"
    assert batch.success.tolist() == [True, True, False, False]
    assert batch.nfev[0] < choice.BUNDLE_BUDGET < batch.nfev[1]
    assert batch.nfev[2:].tolist() == [420, 30]
    assert batch.phases["Split"][[0, 2, 3]].tolist() == [0, 20, 0]
    assert sum(batch.phases.values()).tolist() == batch.nfev.tolist()
    assert batch.fun[:2].max() <= 1e-6
    assert_allclose(batch.aux, 2 * batch.x)


def test_nfev_counts_every_pass_and_ctrl_c_keeps_the_best_point():
    values, stops_at = [], [None]

    def note(value):
        values.append(float(value))
        if len(values) == stops_at[0]:
            os.kill(os.getpid(), signal.SIGINT)

    def loss(x):
        jax.debug.callback(note, value := shrinkage(x, GOAL))
        return value

    solution = rpb.minimize(loss, np.zeros(N))
    assert (solution.method, solution.nfev, solution.fun) == ("Split", len(values), min(values))
    values.clear()
    stops_at[0], before = 1, signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            rpb.minimize(loss, np.zeros(N))
    finally:
        signal.signal(signal.SIGINT, before)
    stopped = caught.value.solution
    assert (stopped.status, stopped.fun) == (rpb.Status.RUNNING, min(values))
    assert stopped.nfev == len(values) < solution.nfev


def test_a_pytree_with_complex_leaves_gives_the_same_bits_and_compiles_once(capsys):
    def loss(p, goal):
        return shrinkage(p["w"], goal) + l1(p["z"], 1 + 2j), {"w": p["w"]}

    x0 = {"w": np.zeros(N), "z": np.zeros(2, complex), "unused": np.ones(2)}
    with compilations() as at_first:
        solution = rpb.minimize(loss, x0, GOAL, has_aux=True)
    assert at_first
    assert solution.success
    assert_allclose(solution.aux["w"], shrunk(GOAL), atol=1e-3)
    assert_allclose(solution.x["z"], 1 + 2j, atol=1e-5)
    assert_allclose(solution.x["unused"], 1, atol=1e-12)
    with compilations() as found:
        assert_same_leaves(solution, rpb.minimize(loss, x0, GOAL, has_aux=True, progress=True))
        assert rpb.minimize(loss, x0, 2 * GOAL, has_aux=True, tol=1e-4, max_evals=999).success
    assert not found
    assert "value=" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("float32")  # float64 has the image in test_derivatives.py
def test_the_derivative_of_a_shrinkage():
    def total(goal):
        solution = rpb.minimize(shrinkage, jnp.zeros(N), goal)
        return solution.x @ np.arange(N), solution

    gradient, solution = jax.grad(total, has_aux=True)(GOAL.astype(np.float32))
    assert solution.method == "Split"
    assert_allclose(gradient, np.arange(N) * (abs(GOAL) > 1), atol=0.05)


def test_exports_for_cuda_under_strict_settings(dtype):
    solve = jax.jit(lambda goal: rpb.minimize(shrinkage, jnp.zeros(2000), goal).x)
    with jax.numpy_dtype_promotion("strict"):
        text = jax.export.export(solve, platforms=["cuda"])(jnp.ones(2000)).mlir_module()
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
