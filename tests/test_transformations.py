"""At home under JAX's transformations, flags and export."""

import functools
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from benchmarks.problems.suite import numpy_oracle
from jax_rpb.program import batching, jaxprs
from tests.helpers import assert_same_leaves, l1, python, states

CALLBACK = r"custom_call @\w*callback"
BY_CLASSIC = {"method": rpb.Classic(), "tol": 1e-12}  # compiles in a third of the default's time


@pytest.mark.usefixtures("float32")
def test_a_bad_member_does_not_lose_the_batch():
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


@pytest.mark.slow
@pytest.mark.usefixtures("float32")  # which overflows sooner
def test_clean_under_the_debugging_flags():
    def outer(goal):
        return rpb.minimize(lambda x: jnp.linalg.norm(x) + jnp.sum((x - goal) ** 2), [0, 0]).x[0]

    with jax.debug_nans(True), jax.numpy_rank_promotion("raise"), jax.check_tracer_leaks(True):
        value, slope = jax.value_and_grad(outer)(3.0)
        noisy = rpb.perturb(l1, rpb.Noise(0.01, 0.01, 0.01), jax.random.key(0))
        large = rpb.minimize(noisy, np.zeros(300), 1.0, history=True, max_evals=40)
        classic = jax.eval_shape(lambda: rpb.minimize(l1, [0, 0], 1.0, method=rpb.Classic()))
    assert_allclose([value, slope], [3 - 8**-0.5, 1], rtol=1e-3)
    assert large.fun < 30
    assert classic.x.dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize("method", [rpb.Adaptive(), rpb.Classic()], ids=["adaptive", "classic"])
def test_traces_under_strict_promotion(method, dtype):
    def solve(goal, fun=l1):
        return rpb.minimize(fun, jnp.zeros(2), goal, method=method, history=True).fun

    noisy = rpb.perturb(l1, rpb.Noise(0.1, 0.1), jax.random.key(0))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        shapes = jax.eval_shape(lambda goal: (jax.grad(solve)(goal), solve(goal, noisy)), 1.0)
    assert [shape.dtype for shape in shapes] == [dtype, dtype]


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [rpb.Adaptive(), rpb.Classic(keep="aggregate")], ids=["adaptive", "classic"]
)
def test_a_saved_state_goes_on_to_the_identical_result(method):
    problem = rpb.problems.get("mifflin_2")
    oracle = numpy_oracle(problem.fun, problem.x0)
    run = list(states(oracle, problem.x0, method=method, max_evals=40))
    like = rpb.init(problem.x0, method=method)
    for interrupted in run:
        file = io.BytesIO()
        np.savez(file, *jax.tree.leaves(interrupted))
        file.seek(0)
        leaves = list(np.load(file).values())
        state = jax.tree.unflatten(jax.tree.structure(like), leaves)
        assert_same_leaves(rpb.restore(leaves, like=like), state)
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


def test_exports_for_cuda_with_one_loop_full_precision_and_no_callback(dtype):
    def solve(goal):
        return rpb.minimize(l1, jnp.zeros(3), goal).x.sum()

    for function in (solve, jax.grad(solve)):
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(jnp.ones(3)).mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(CALLBACK, text)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert products
        assert all("HIGHEST" in line for line in products)


def test_the_bar_is_such_a_callback():
    solve = jax.jit(lambda goal: rpb.minimize(l1, 0.0, goal, method=rpb.Classic(), progress=True))
    assert re.search(CALLBACK, solve.lower(1.0).as_text())


@pytest.mark.slow
def test_compiled_gradients_of_maxima_match_uncompiled_ones():
    result = python("-m", "tests.compiled_maxima")
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("extreme", [jnp.maximum, jnp.minimum, jnp.max, jnp.min])
def test_no_derivative_of_an_extreme_tests_floats_for_equality(extreme):
    """That test is what the compiler breaks, though no loss is known to show it for all four."""

    def loss(x):
        return (extreme(x[0], x[1]) if "imum" in extreme.__name__ else extreme(x, axis=0)).sum()

    def compares_floats(both):
        found = jaxprs.equations(jax.make_jaxpr(both)(x))
        return any(e.primitive.name == "eq" and e.invars[0].aval.dtype == x.dtype for e in found)

    x = jnp.array([[1.0, 5.0, 2.0], [3.0, 4.0, 2.0]])
    assert compares_floats(jax.value_and_grad(loss))
    assert not compares_floats(rpb.value_and_grad(loss))
    assert_same_leaves(rpb.value_and_grad(loss)(x), jax.value_and_grad(loss)(x))


def test_value_and_grad_is_called_as_jaxs_is():
    def loss(x, label, *, weight):
        assert label == "left"
        return weight * (x["a"] if x["a"] > 0 else -3 * x["a"]), {"twice": 2 * x["a"]}

    def traceable(x, label, *, weight):
        return weight * jnp.maximum(x["a"], -3 * x["a"]), {"twice": 2 * x["a"], "size": len(label)}

    for fun in (loss, traceable):
        found, expected = (
            way(fun, has_aux=True)({"a": -1.0}, "left", weight=2)
            for way in (rpb.value_and_grad, jax.value_and_grad)
        )
        assert found == expected


@pytest.mark.slow
def test_importing_is_silent_and_changes_no_setting():
    script = (
        "import jax; before = dict(jax.config.values)\n"
        "import jax_rpb, sys; assert 'matplotlib' not in sys.modules; jax_rpb.interop\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())"
    )
    result = python("-W", "error", "-c", script)
    assert (result.returncode, result.stderr) == (0, "")


def quantile(tilt, rows, **options):
    """Of five points, among so many rows of data."""

    def loss(x, points, tilt):
        misses = points[:: rows // 4] - x
        return jnp.mean(jnp.maximum(tilt * misses, (tilt - 1) * misses))

    return rpb.minimize(loss, 0.0, (np.linspace(0, 1, rows), tilt), **options)


def takes_turns(solve):
    """In turns, there is a loop over the seven members."""
    return "length=7" in str(jax.make_jaxpr(jax.vmap(solve))(jnp.ones(7)))


@pytest.mark.parametrize("rows", [5, 200_001])
def test_members_take_turns_unless_they_share_much_data(rows):
    assert takes_turns(functools.partial(quantile, rows=rows, **BY_CLASSIC)) == (rows == 5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "options"), [(5, BY_CLASSIC), (101, {})], ids=["in turns", "in step"]
)
def test_the_members_of_a_batch_end_as_they_do_alone(rows, options, monkeypatch):
    monkeypatch.setattr(batching, "MUCH_DATA", 100)
    solve = functools.partial(quantile, rows=rows, **options)
    tilts = jnp.linspace(0.03, 0.97, 14).reshape(2, 7)
    batch = jax.vmap(jax.vmap(solve))(tilts)
    assert batch.success.all()
    expected = np.quantile(np.linspace(0, 1, 5), tilts, method="inverted_cdf")
    assert_allclose(batch.x, expected, atol=1e-4)
    assert takes_turns(solve) == (rows == 5)


def test_a_loss_that_sums_over_the_batch_sees_all_of_it():
    def solve(goal):
        def loss(x):
            return jnp.abs(x - jax.lax.psum(goal, "members"))

        return rpb.minimize(loss, 0.0, **BY_CLASSIC).x

    assert_allclose(jax.vmap(solve, axis_name="members")(jnp.array([1.0, 2.0])), 3, atol=1e-7)
