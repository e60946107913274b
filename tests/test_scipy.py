"""The SciPy adapter, through `scipy.optimize.minimize`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.interop import scipy_method
from tests.helpers import l1

GOAL = np.array([1.0, -2.0])


def black_box(x, goal):
    assert type(x) is np.ndarray
    assert x.dtype == np.float64
    return np.abs(x - goal).sum(), np.sign(x - goal)


def through_scipy(**options):
    options = {"fun": black_box, "jac": True} | options
    return scipy.optimize.minimize(x0=[0, 0], args=(GOAL / 3,), method=scipy_method, **options)


@pytest.mark.parametrize("separate", [False, True])
def test_scipy_works_in_float64_whatever_the_setting(separate, dtype):
    parts = {"fun": lambda *a: black_box(*a)[0], "jac": lambda *a: black_box(*a)[1]}
    result = through_scipy(**parts if separate else {})
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    assert_allclose(result.x, GOAL / 3, rtol=1e-11)
    assert jnp.zeros(1).dtype == dtype


def test_scipy_callbacks_and_options():
    points = []
    result = through_scipy(callback=points.append)
    assert len(points) == result.nit
    assert_allclose(points[-1], result.x)

    def stop(intermediate_result):
        points.append(intermediate_result.x)
        raise StopIteration

    stopped = through_scipy(callback=stop)
    assert (stopped.success, stopped.status, stopped.nit) == (False, 99, 1)
    assert_allclose(stopped.x, points[-1])
    assert through_scipy(options={"maxiter": 3}).status == rpb.Status.MAX_EVALS
    with pytest.warns(scipy.optimize.OptimizeWarning, match="gtol"):
        through_scipy(options={"gtol": 1e-3})


def test_a_callback_may_take_the_state_as_for_trust_constr():
    seen = []
    result = through_scipy(callback=lambda x, state: seen.append((x, state)) or len(seen) == 2)
    assert (result.success, result.status, result.nit) == (False, 99, 2)
    assert [(state.nit, *state.x) for _, state in seen] == [(1, *seen[0][0]), (2, *result.x)]
    assert through_scipy(callback=lambda x, unused=None: True).success  # as for BFGS


@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.parametrize("name", ["maxiter", "maxfev", "maxfun"])
def test_each_of_scipys_limits_holds(name, jac):
    fun = black_box if jac else lambda *given: black_box(*given)[0]
    for limit in (0, 1, 3, 9.0):
        result = through_scipy(fun=fun, jac=jac, options={"maxiter": np.inf, name: limit})
        assert (result.success, result.status) == (False, rpb.Status.MAX_EVALS)
        assert 1 <= result.nfev <= max(limit, 1)
        assert result.fun == black_box(result.x, GOAL / 3)[0]
        assert limit > 1 or (result.nit, *result.x) == (0, 0, 0)
    with pytest.raises(ValueError, match=f"{name} must be"):
        through_scipy(options={name: -1})


def test_disp_prints_a_summary(capsys):
    through_scipy(options={"disp": False})
    assert not capsys.readouterr().out
    result = through_scipy(options={"disp": True})
    printed = capsys.readouterr().out
    assert result.message in printed
    assert f"Function evaluations: {result.nfev}" in printed


def test_the_solver_works_on_the_cpu_and_the_callers_function_where_they_chose():
    seen = {}

    def fun(*_):
        seen["caller"] = jax.default_device.value
        raise LookupError

    noise = rpb.Noise(lambda _: seen.update(solver=jax.default_device.value) or 0.0)
    with pytest.raises(LookupError):
        through_scipy(fun=fun, options={"noise": noise})
    assert seen == {"solver": jax.devices("cpu")[0], "caller": None}


def solve(fun, x0, **options):
    return scipy.optimize.minimize(fun, x0, method=scipy_method, **options)


@pytest.mark.slow
@pytest.mark.parametrize("jac", [None, "2-point"])
def test_differences_on_many_kinks_are_counted(jac):
    rng, calls = np.random.default_rng(0), []
    rows, targets = rng.normal(size=(40, 8)), rng.normal(size=40)

    def fun(x):
        calls.append(x)
        return np.abs(rows @ x - targets).sum()

    result = solve(fun, np.zeros(8), jac=jac)
    dual = scipy.optimize.linprog(-targets, A_eq=rows.T, b_eq=np.zeros(8), bounds=(-1, 1))
    assert result.success
    assert (result.nfev, result.njev) == (len(calls), 0)
    assert result.fun == pytest.approx(-dual.fun, rel=1e-7)
    assert 40 < solve(fun, np.zeros(8), options={"maxiter": 55}).nfev <= 55


def test_differences_take_each_variable_in_its_own_unit():
    result = solve(lambda x: np.abs(x / [2e5, 3e-8] - 1).sum(), [1e5, 6e-8])
    assert result.success
    assert_allclose(result.x, [2e5, 3e-8], rtol=1e-6)


@pytest.mark.parametrize("form", ["arrays", "floats", "no jac"])
def test_a_jax_function_runs_under_the_callers_settings(form, dtype):
    @jax.jit
    def loss(x):
        return l1(x, jax.random.uniform(jax.random.key(7), (2,)))

    def floats(x):
        value, grad = jax.value_and_grad(loss)(x)
        return float(value), np.asarray(grad, float)

    fun = {"arrays": jax.value_and_grad(loss), "floats": floats, "no jac": lambda x: float(loss(x))}
    seen = []
    result = solve(
        fun[form],
        np.zeros(2),
        jac=form != "no jac",
        callback=lambda _: seen.append(jnp.ones(1).dtype),
    )
    assert result.success
    assert set(seen) == {np.dtype(dtype)}
    accuracy = 1e-3 if form == "no jac" else 1e-6
    assert_allclose(result.x, jax.random.uniform(jax.random.key(7), (2,)), atol=accuracy)


def test_a_complex_start_is_refused():
    with pytest.raises(TypeError, match="real x0"):
        solve(np.abs, [1j])
