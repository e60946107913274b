"""Outside a transformation a shared step is driven from Python. It must be the same solve."""

import os
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.program import recent
from jax_rpb.solve.loops import background, padding, shared_step
from tests.helpers import assert_same_leaves, compilations, l1, python

SMALL = rpb.Classic(bundle_size=6)  # compiles in a third of the default's time


def with_aux(x):
    return rpb.problems.get("mifflin_2").fun(x) + jnp.linalg.norm(x) / 10, {"at": x}


def test_a_new_loss_compiles_nothing_else(dtype):
    rpb.minimize(l1, np.zeros(2), 1.0)
    weak, strong = jnp.full(2, 0.5), jnp.ones(2)
    rpb.minimize(l1, weak, 1.0)
    with compilations("") as found:
        first = rpb.minimize(lambda x: jnp.max(jnp.abs(x - 0.375)), weak, tol=1e-5, max_evals=99)
        second = rpb.minimize(lambda x: (l1(x, 0.625), 2 * x), strong, has_aux=True)
    assert found == ["jit(minimize_loss)"] * 2
    assert_allclose([first.x, second.aux], [[0.375] * 2, [1.25] * 2], rtol=1e-4)
    assert (weak.tolist(), strong.tolist()) == ([0.5] * 2, [1] * 2)  # the step works in place


@pytest.mark.parametrize("method", [None, rpb.Split()])
def test_a_tenth_fewer_variables_compile_only_the_loss(method):
    def solve(size):
        goal, bounds = np.arange(size) + 0.5, (None, np.ones(size))
        return rpb.minimize(l1, np.zeros(size), goal, method=method, bounds=bounds)

    solve(20)
    with compilations("") as found:
        solution = solve(18)
    assert found == ["jit(minimize_loss)"]
    assert solution.success
    assert_allclose(solution.x, np.minimum(np.arange(18) + 0.5, 1), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sizes", "method"),
    [
        ((6,), rpb.Adaptive()),
        ((57,), rpb.Adaptive()),
        ((3, 66, 1), rpb.Adaptive()),
        ((6,), rpb.Split()),
    ],
    ids=["slots", "not short", "long leaf", "Split"],
)
def test_padding_changes_no_step(sizes, method):
    """The compiled loop is not padded. Their roundings part further with each step."""
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(200, sum(sizes))), rng.normal(size=200)

    def loss(x):
        return l1(rows @ jnp.concatenate(x), targets)

    def solve(x0):
        return rpb.minimize(loss, x0, method=method, history=True, max_evals=30).history

    x0 = [rng.normal(size=size) for size in sizes]
    assert_allclose(solve(x0).trial, jax.jit(solve)(x0).trial, atol=1e-7)


def test_pytrees_of_one_size_share_a_step():
    plain = rpb.minimize(l1, np.array([0.0, 3.0]), 1.0)
    with compilations("shared") as found:
        tree = rpb.minimize(lambda p: l1(p["a"], 1) + l1(p["b"], 1), {"a": 0, "b": np.array([[3]])})
    assert not found
    assert (tree.nfev, tree.x["a"], tree.x["b"].tolist()) == (
        plain.nfev,
        plain.x[0],
        [[plain.x[1]]],
    )


@pytest.mark.quick
def test_a_step_that_is_compiled_ahead_serves_a_weakly_typed_array():
    def halved(limits):
        return limits / 2

    step, limits = jax.jit(halved), jnp.full(3, 1.0)
    with compilations("halved") as found:
        background.compiling(step.lower(background.placed(jax.typeof(limits), None))).join()
        step(limits)
    assert limits.weak_type
    assert len(found) == 1


@pytest.mark.parametrize("context", ["none", "other precision"])
def test_the_step_compiles_once(context, monkeypatch):
    monkeypatch.setattr(shared_step, "_cache", shared_step.Recent(1))
    with compilations("shared_step") as found:
        if context == "none":
            rpb.minimize(l1, jnp.full(1, 0.5), 1.0, method=rpb.Classic(bundle_size=3))
        else:
            with jax.enable_x64(False):
                rpb.minimize(l1, jnp.full(1, 0.5), 1.0, method=rpb.Classic(bundle_size=3))
    assert len(found) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits memory maps so")
@pytest.mark.parametrize(("share", "kept"), [(1, range(20)), (0, range(19 - recent.FEW, 20))])
def test_old_programs_are_freed_before_the_memory_maps_run_out(share, kept, monkeypatch):
    cache = recent.Recent(64)
    for key in range(19):
        cache.keep(key, object())
    monkeypatch.setattr(recent, "CROWDED", share)
    cache.find_or_make(19, object)
    assert list(cache) == list(kept)


def test_a_function_is_kept_compiled_for_its_latest_shapes_only(monkeypatch):
    monkeypatch.setattr(recent, "SHAPES", 2)

    @recent.jit
    def tripled(x):
        return 3 * x

    with compilations("tripled") as found:
        totals = [np.asarray(tripled(np.ones(size))).sum() for size in (1, 2, 1, 3, 1, 2)]
    assert (totals, len(found)) == ([3, 6, 3, 9, 3, 6], 4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["adaptive", "noisy classic"])
def test_the_two_loops_agree(kind):
    """Row by row. They are compiled apart, so they round apart, and that grows with each step."""
    fun, method = with_aux, rpb.Adaptive()
    if kind != "adaptive":
        fun, method = rpb.perturb(fun, rpb.Noise(1e-4, 1e-4), jax.random.key(0)), SMALL

    def solve(x0):
        return rpb.minimize(fun, x0, method=method, has_aux=True, history=True, max_evals=200)

    x0 = jnp.zeros(2)  # where the norm has no gradient, so that a probe is part of it
    plain, compiled = solve(x0), jax.jit(solve)(x0)
    assert 0 < abs(plain.history.trial[1]).max() < 1e-12
    for ours, theirs in zip(plain.history, compiled.history, strict=True):
        assert_allclose(ours[:12], theirs[:12], rtol=1e-6, atol=1e-12)
    assert plain.status == compiled.status
    assert plain.success or kind != "adaptive"
    assert abs(plain.fun - compiled.fun) < (1e-7 if kind == "adaptive" else 1e-3)
    assert plain.aux["at"].tolist() == plain.x.tolist()
    kinds = [[(a.dtype, a.ndim) for a in jax.tree.leaves(s)] for s in (plain, compiled)]
    assert kinds[0] == kinds[1]


def test_a_very_large_solve_runs_the_compiled_loop_in_chunks(monkeypatch):
    noisy = rpb.perturb(with_aux, rpb.Noise(1e-4, 1e-4), jax.random.key(0))

    def solve():
        return rpb.minimize(noisy, [-1, -1], method=SMALL, has_aux=True, max_evals=12)

    shared = solve()
    monkeypatch.setattr(shared_step, "LARGE", 1)
    monkeypatch.setattr(padding, "SIZES", ())
    with compilations() as found:
        chunked = solve()
    assert found == ["jit(minimize_chunk)"]
    assert chunked.nfev == shared.nfev == 12
    assert_allclose([chunked.x, chunked.aux["at"]], [shared.x] * 2, rtol=1e-6)


def test_the_same_bits_in_any_thread_and_with_a_history(dtype):
    noisy = rpb.perturb(with_aux, rpb.Noise(grad=1e-5), jax.random.key(1))

    def solve(**options):
        with jax.enable_x64(dtype == np.float64):
            solution = rpb.minimize(
                noisy, [-1, -1], method=SMALL, max_evals=60, has_aux=True, **options
            )
        return [solution.x, solution.fun, solution.aux, solution.nfev, solution.certificate]

    first = solve()
    assert_same_leaves(solve(), first)
    assert_same_leaves(solve(history=True), first)
    with ThreadPoolExecutor(3) as pool:
        others = [pool.submit(solve) for _ in range(3)]
        for found in (solve(), *(other.result() for other in others)):
            assert_same_leaves(found, first)


def test_each_evaluation_is_made_once_and_may_itself_solve():
    seen = []

    def inner(x):
        seen.append(x)
        return np.asarray(rpb.minimize(l1, np.zeros(2), 2.0, method=SMALL).x).round(2)

    def loss(x):
        goal = jax.experimental.io_callback(inner, x, jax.lax.stop_gradient(x), ordered=True)
        return l1(x, goal), jnp.sign(x - goal)

    solution = rpb.minimize(loss, np.zeros(2), value_and_grad=True)
    assert len(seen) == solution.nfev
    assert_allclose(solution.x, 2)


TWO_SOLVES = """
import threading
import jax_rpb as rpb

def solve(size):
    method = rpb.Classic(bundle_size=size)
    print(rpb.minimize(lambda x: abs(x - 1).sum(), [0, 0], method=method, max_evals=9).nfev > 1)

solve(3)
threading.Thread(target=lambda: (threading.main_thread().join(), solve(4))).start()
"""


@pytest.mark.slow
def test_the_disk_cache_keeps_the_step_and_a_solve_may_outlive_the_main_thread(
    monkeypatch, tmp_path
):
    monkeypatch.setenv("NPROC", "1")
    monkeypatch.setenv("JAX_ENABLE_COMPILATION_CACHE", "true")
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    result = python("-c", TWO_SOLVES, quick=True)
    assert (result.returncode, result.stdout.split()) == (0, ["True", "True"]), result.stderr
    assert len(list(tmp_path.glob("jit_shared_step-*"))) == 2


def test_a_nan_on_the_way_does_not_trip_the_debugging_flag():
    def solve():
        return rpb.minimize(lambda x: jnp.linalg.norm(x) + jnp.sum((x - 3) ** 2), np.zeros(2))

    with jax.debug_nans(True):
        assert solve().success


def interrupted_at(count):
    """A loss that presses Ctrl-C, with the values that it has given."""
    values = []

    def oracle(x):
        x = np.asarray(x)
        values.append(np.abs(x - np.array([1, 3])).sum())
        if len(values) == count:
            os.kill(os.getpid(), signal.SIGINT)
        return values[-1], np.sign(x - np.array([1, 3]))

    def loss(x):
        value, grad = jax.pure_callback(oracle, (x[0], x), x)
        return (value, x), grad

    return loss, values


@pytest.fixture
def ctrl_c():
    """A run in the background inherits a SIGINT that is ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_after_one_evaluation_and_keeps_the_best_point():
    loss, values = interrupted_at(3)
    with pytest.raises(KeyboardInterrupt, match=r"last_value\.solution") as caught:
        rpb.minimize(loss, np.zeros(2), has_aux=True, value_and_grad=True, history=True)
    solution = caught.value.solution
    assert (solution.nfev, len(values), len(solution.history.value)) == (3, 3, 3)
    assert solution.fun == min(values) < values[0]
    assert solution.aux.tolist() == solution.x.tolist()
    assert (solution.status, solution.success) == (rpb.Status.RUNNING, False)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_stops_a_solve_of_quick_evaluations():
    """Under this noise the paper's test never passes, so the solve would run for hours."""
    noisy = rpb.perturb(l1, rpb.Noise(0.1), jax.random.key(0))
    options = {"method": SMALL, "tol": 0.0}
    assert rpb.minimize(noisy, np.zeros(2), 5.0, max_evals=99, **options).nfev == 99
    threading.Timer(1.0, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        rpb.minimize(noisy, np.zeros(2), 5.0, max_evals=10**9, **options)
    assert_allclose(caught.value.solution.x, 5, atol=1)


@pytest.mark.usefixtures("ctrl_c")
def test_the_callers_own_handler_decides():
    heard = []
    signal.signal(signal.SIGINT, lambda number, _: heard.append(number))
    solution = rpb.minimize(interrupted_at(3)[0], np.zeros(2), has_aux=True, value_and_grad=True)
    assert solution.success
    assert heard == [signal.SIGINT]


class Failing:
    """A loss whose callback raises at one evaluation, with the points that it was given."""

    def __init__(self):
        self.count, self.points = 0, []

    def host(self, x):
        self.points.append(np.array(x))
        if len(self.points) == self.count:
            raise ArithmeticError("the simulator failed")
        return np.zeros_like(x)

    def loss(self, x):
        shift = jax.pure_callback(self.host, x["at"], jax.lax.stop_gradient(x["at"]))
        return l1(x["at"] + shift, np.array([1, 3])), x["at"]

    def raised(self, count, **options):
        self.count, self.points = count, []
        with pytest.raises(Exception, match="the simulator failed") as caught:
            rpb.minimize(self.loss, {"at": np.zeros(2)}, has_aux=True, **options)
        assert any("throw=False" in note for note in caught.value.__notes__)
        assert caught.value.trial["at"].tolist() == self.points[-1].tolist()
        return caught.value.solution


@pytest.mark.parametrize("method", [rpb.Adaptive(), rpb.Split()], ids=["Adaptive", "Split"])
def test_an_exception_from_the_loss_carries_the_best_point_and_the_trial(method):
    failing = Failing()
    assert failing.raised(1, method=method) is None
    for count in (2, 5):
        solution = failing.raised(count, method=method)
        values = [np.abs(x - [1, 3]).sum() for x in failing.points[:-1]]
        assert (solution.nfev, solution.status) == (count - 1, rpb.Status.RUNNING)
        assert solution.fun == pytest.approx(min(values))
        assert solution.aux.tolist() == solution.x["at"].tolist()


@pytest.mark.slow
def test_a_solve_goes_on_from_a_runtime_error_of_equinox(dtype):
    def loss(x):
        return l1(eqx.error_if(x, jnp.any(x > 1.5), "out of the domain"), 2)

    with pytest.raises(Exception, match="out of the domain") as caught:
        rpb.minimize(loss, np.zeros(2))
    best, trial = caught.value.solution, caught.value.trial
    assert best.x.max() <= 1.5 < trial.max()
    assert best.fun == l1(best.x, 2) < 4


def test_an_exception_in_a_constrained_solve_carries_the_loss_and_not_the_penalty():
    failing, limit = Failing(), rpb.Constraint(lambda x: x["at"].sum(), upper=1)
    assert failing.raised(1, constraints=limit) is None
    for count in range(2, 16):  # in the survey, at the start of a stage, and within one
        solution = failing.raised(count, constraints=limit)
        x = np.asarray(solution.x["at"])
        assert (solution.status, solution.aux.tolist()) == (rpb.Status.RUNNING, x.tolist())
        assert solution.fun == pytest.approx(np.abs(x - [1, 3]).sum())
        assert solution.violation == pytest.approx(max(x.sum() - 1, 0))
        assert 0 < solution.nfev < count
