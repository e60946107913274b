"""At home under JAX's transformations, flags and export."""

import gc
import io
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.suite import numpy_oracle, traced_loss
from tests.helpers import assert_same_leaves, l1, python, states

CALLBACK = r"custom_call @\w*callback"


def test_a_bad_member_does_not_lose_the_batch(dtype):
    batch = jax.vmap(lambda a: rpb.minimize(l1, jnp.zeros(2), a))(jnp.array([1, jnp.nan, -4]))
    assert batch.status.tolist() == [
        rpb.Status.CONVERGED,
        rpb.Status.NONFINITE,
        rpb.Status.CONVERGED,
    ]
    assert_allclose(batch.x, [[1, 1], [0, 0], [-4, -4]], atol=1e-5)
    assert "1 of 3 NONFINITE" in batch.message
    assert "2 CONVERGED, 1 NONFINITE" in repr(batch)


def test_inside_jit_and_scan_with_traced_options():
    @jax.jit
    def follow(goals, tol, max_evals):
        def solve(x, goal):
            solution = rpb.minimize(lambda x: l1(x, goal), x, tol=tol, max_evals=max_evals)
            assert "traced" in solution.message
            assert "Solution" in repr(solution)
            return solution.x, solution

        return jax.lax.scan(solve, jnp.zeros(2), goals)[1]

    assert_allclose(follow(jnp.arange(3.0), 1e-9, 100).x[:, 0], [0, 1, 2], atol=1e-8)
    assert follow(jnp.arange(3.0), 1e-9, 2).nfev.tolist() == [2, 2, 2]


def test_new_numbers_neither_trace_nor_keep_memory():
    traces = []

    def loss(x, goal, weight, power):
        traces.append(None)
        return weight * l1(x, goal) ** power

    def solve(k):
        noisy = rpb.perturb(loss, rpb.Noise(value=1e-9 * k), jax.random.key(k))
        args = (np.full(2, float(k)), 1.0 + k, 1 + k % 2)
        return rpb.minimize(noisy, [0, 0], args, tol=1e-9 * (1 + k), max_evals=500 + k)

    solve(0)
    gc.collect()
    arrays, compiles = len(jax.live_arrays()), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiles.append(name)
    )
    for k in range(1, 50):
        assert_allclose(solve(k).x, k, atol=1e-2)
    gc.collect()
    assert len(traces) == 1
    assert not [name for name in compiles if "compile" in name]
    assert len(jax.live_arrays()) <= arrays


def test_the_cache_does_not_keep_a_loss_alive():
    def loss(x):
        return l1(x, 1)

    jax.eval_shape(lambda: rpb.minimize(loss, 0.0))
    reference = weakref.ref(loss)
    loss = None
    gc.collect()
    assert reference() is None


def test_clean_under_the_debugging_flags(dtype):
    def outer(goal):
        return rpb.minimize(lambda x: jnp.linalg.norm(x) + jnp.sum((x - goal) ** 2), [0, 0]).x[0]

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks(True):
        value, slope = jax.value_and_grad(outer)(3.0)
        noisy = rpb.perturb(l1, rpb.Noise(0.01, 0.01, 0.01), jax.random.key(0))
        large = rpb.minimize(noisy, np.zeros(300), 1.0, history=True, max_evals=40)
        classic = jax.eval_shape(lambda: rpb.minimize(l1, [0, 0], 1.0, method=rpb.Classic()))
    assert_allclose([value, slope], [3 - 8**-0.5, 1], rtol=1e-3)
    assert large.fun < 30
    assert classic.x.dtype == dtype


@pytest.mark.parametrize("method", [rpb.Adaptive(), rpb.Classic()], ids=["adaptive", "classic"])
def test_traces_under_strict_dtype_promotion(method, dtype):
    def solve(goal, fun=l1):
        return rpb.minimize(fun, jnp.zeros(2), goal, method=method, history=True).fun

    noisy = rpb.perturb(l1, rpb.Noise(0.1, 0.1), jax.random.key(0))
    with jax.numpy_dtype_promotion("strict"):
        shapes = jax.eval_shape(lambda goal: (jax.grad(solve)(goal), solve(goal, noisy)), 1.0)
    assert [shape.dtype for shape in shapes] == [dtype, dtype]


@pytest.mark.parametrize(
    "method", [rpb.Adaptive(), rpb.Classic(keep="aggregate")], ids=["adaptive", "classic"]
)
def test_a_saved_state_goes_on_to_the_identical_result(method):
    problem = rpb.problems.get("mifflin_2")
    oracle = numpy_oracle(problem.fun, problem.x0)
    run = list(states(oracle, problem.x0, method=method, max_evals=40))
    structure = jax.tree.structure(rpb.init(problem.x0, method=method))
    for interrupted in run:
        file = io.BytesIO()
        np.savez(file, *jax.tree.leaves(interrupted))
        file.seek(0)
        state = jax.tree.unflatten(structure, list(np.load(file).values()))
        while not state.done:
            state = rpb.step(state, *oracle(state.trial))
        assert_same_leaves(state, run[-1])
    assert_same_leaves(rpb.step(run[-1], -1e9, np.ones(2)), run[-1])


def test_history_has_a_row_for_each_evaluation():
    problem = rpb.problems.get("crescent")

    def solve():
        return rpb.minimize(problem.fun, problem.x0, history=True, max_evals=300)

    solution = solve()
    history = solution.history
    assert {len(rows) for rows in history} == {int(solution.nfev)}
    assert_allclose(history.value, jax.vmap(problem.fun)(history.trial), atol=1e-14)
    assert history.serious.sum() == solution.nit
    assert history.centre_value[-1] == solution.fun
    assert history.eta.max() > 0
    assert jax.eval_shape(solve).history.trial.shape == (300, 2)


@pytest.mark.parametrize("differentiate", [False, True])
def test_exports_for_cuda_with_one_loop_full_precision_and_no_callback(differentiate, dtype):
    def solve(goal, progress=False):
        return rpb.minimize(l1, jnp.zeros(3), goal, progress=progress).x.sum()

    function = jax.jit(jax.grad(solve) if differentiate else solve)
    text = jax.export.export(function, platforms=["cuda"])(jnp.ones(3)).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(CALLBACK, text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
    with_bar = jax.jit(lambda goal: solve(goal, True)).lower(jnp.ones(3))
    assert re.search(CALLBACK, with_bar.as_text())


def stacked(x):
    a, b = x[:-1], x[1:]
    return jnp.max(
        jnp.stack([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)]), 0
    ).sum()


def nested(x):
    return -jnp.minimum(
        jnp.minimum(-(x[0] ** 2) - x[1] ** 4, -jnp.sum((2 - x) ** 2)), -2 * jnp.exp(x[1] - x[0])
    )


@pytest.mark.parametrize("loss", [stacked, nested, jax.checkpoint(stacked)])
def test_compiled_gradients_of_maxima_match_uncompiled_ones(loss):
    points = np.random.default_rng(0).uniform(0, 2, (50, 5))
    compiled = jax.jit(jax.grad(traced_loss(loss, points[0])))
    with jax.disable_jit():
        expected = jax.vmap(jax.grad(stacked if loss is not nested else nested))(points)
    assert_allclose([compiled(x) for x in points], expected, rtol=1e-12)


def test_importing_is_silent_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "import jax_rpb, sys; assert 'matplotlib' not in sys.modules; jax_rpb.interop\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    result = python("-W", "error", "-c", script)
    assert (result.returncode, result.stderr) == (0, "")
