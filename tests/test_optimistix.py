"""The Optimistix adapter, through Optimistix's own calls."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jax_rpb as rpb
from jax_rpb.interop import OptimistixBundle
from tests.helpers import python

SOLVER = OptimistixBundle(rtol=1e-8, atol=1e-8)
CHECKPOINTED = optx.RecursiveCheckpointAdjoint()
GOAL = np.array([3.0, 0.5, -4.0])
TAGS = frozenset()


def lasso(y, goal):
    return jnp.sum((y - goal) ** 2) / 2 + jnp.abs(y).sum(), 2 * y


def first_state(solver, fn, y, args, options):
    return solver.init(fn, y, args, options, *jax.eval_shape(fn, y, args), TAGS)


class Point(eqx.Module):
    weight: jax.Array
    absent: None = None


@pytest.mark.slow
def test_each_ending_has_its_result():
    def loss(point, args):
        (case, units), y = args, point.weight
        value = lasso(y, GOAL)[0]
        misled = 2 * jax.lax.stop_gradient(value) - value
        valley = 1e4 * jnp.abs(y[1:] - 2 * y[:-1] ** 2 + 1).sum() + (y[0] + 1) ** 2
        return units * jnp.stack([value, misled, y.sum(), valley])[case], point

    def solve(case, units, tol, lower):
        solver, start = OptimistixBundle(0.0, tol), Point(jnp.ones(3))
        options = {"lower": lower, "upper": 9.0}
        return optx.minimise(loss, solver, start, (case, units), options, has_aux=True, throw=False)

    status, result = rpb.Status, optx.RESULTS
    rows = [
        (0, 1.0, 1e-12, -np.inf, status.CONVERGED, result.successful),
        (0, 1e-15, 1e-12, -np.inf, status.CONVERGED, result.successful),
        (0, 1.0, 1e-2, -np.inf, status.CONVERGED, result.successful),
        (0, np.nan, 1e-9, -np.inf, status.NONFINITE, result.nonfinite),
        (0, 1.0, 1e-9, 10.0, status.INFEASIBLE, result.nonlinear_divergence),
        (1, 1.0, 1e-9, -np.inf, status.STALLED, result.stagnation),
        (2, 1.0, 1e-9, -np.inf, status.UNBOUNDED, result.nonlinear_divergence),
        (3, 1.0, 1e-9, -np.inf, status.MAX_EVALS, result.nonlinear_max_steps_reached),
    ]
    *inputs, statuses, results = zip(*rows, strict=True)
    sol = eqx.filter_vmap(solve)(*map(jnp.array, inputs))
    assert sol.stats["status"].tolist() == list(statuses)
    assert all((sol.result == wanted)[row] for row, wanted in enumerate(results))
    assert_allclose(sol.value.weight[:2], [[2, 0, -3]] * 2, atol=1e-5)
    assert 0 <= lasso(sol.value.weight[2], GOAL)[0] - 6.125 < 0.05
    assert sol.stats["num_steps"][2] < sol.stats["num_steps"][0]
    assert_array_equal(sol.aux.weight[:4], sol.value.weight[:4])
    assert_array_equal(sol.aux.weight[5:], sol.value.weight[5:])


@jax.enable_x64(False)
def test_step_by_step_in_best_so_far_from_outside_the_bounds():
    def loss(y, goal):
        # Its gradient is NaN on the bound, so that the solver has to probe beside a trial point.
        return lasso(y, goal)[0] + 0 * jnp.sqrt(1 - y[0]), y

    goal = GOAL.astype(np.float32)
    shown, options, y = [], {"upper": 1.0}, jnp.full(3, 5.0, jnp.float32)

    def show(loss_this_step, **_):
        jax.debug.callback(shown.append, loss_this_step[1])

    solver = optx.BestSoFarMinimiser(OptimistixBundle(1e-8, 1e-8, optx.rms_norm, verbose=show))
    state, done, values = first_state(solver, loss, y, goal, options), False, []
    step, terminate = eqx.filter_jit(solver.step), eqx.filter_jit(solver.terminate)
    while not done:
        given, (y, state, aux) = y, step(loss, y, goal, options, state, TAGS)
        assert_array_equal(aux, given if values else np.inf)
        values.append(loss(y, goal)[0])
        done, result = terminate(loss, y, goal, options, state, TAGS)
        assert len(values) < 200
    assert result == optx.RESULTS.successful
    assert np.all(np.diff(values) < 1e-5)
    assert len(shown) == len(values)
    assert np.any(np.array(shown) > np.array(values) + 1e-3)
    best, aux, _ = solver.postprocess(loss, y, aux, goal, options, state, TAGS, result)
    assert best.dtype == np.float32
    assert_allclose(best, [1, 0, -3], atol=3e-3)
    assert_array_equal(aux, best)


@pytest.mark.slow
def test_the_derivative_holds_on_a_kink_and_a_bound():
    def total(goal, upper):
        def loss(y, _):
            return lasso(y, goal)

        options = {"upper": upper}
        sol = optx.minimise(
            loss, SOLVER, jnp.zeros(3), options=options, has_aux=True, adjoint=CHECKPOINTED
        )
        return sol.value.sum() + sol.aux.sum()

    by_goal, by_upper = jax.jit(jax.grad(total, (0, 1)))(GOAL, 1.0)
    assert_allclose([*by_goal, by_upper], [0, 0, 3, 3], atol=1e-7)


def test_a_root_has_a_derivative_and_a_mere_minimum_has_none():
    @jax.jit
    @jax.value_and_grad
    def root(square):
        def residual(y, square):
            return y**2 - square

        return optx.root_find(
            residual, SOLVER, 1.0, square, adjoint=CHECKPOINTED, throw=False
        ).value

    # The residual ends at exactly 0, where `optx.max_norm` has no slope.
    assert_allclose(root(4.0), [2, 1 / 4], atol=1e-8)
    assert_allclose(root(-1.0), [0, np.nan], atol=1e-3)


@pytest.mark.parametrize("solver", [SOLVER, optx.BestSoFarMinimiser(SOLVER)], ids=["bare", "best"])
def test_the_implicit_adjoint_is_refused(solver):
    def solve(goal):
        return optx.least_squares(lambda y, goal: y - goal, solver, 0.0, goal).value

    jax.eval_shape(solve, 1.0)  # a trace that is already cached must not hide the refusal
    for derivative in (jax.grad(solve), jax.jacfwd(solve), jax.grad(jax.jit(solve))):
        with pytest.raises(NotImplementedError, match="RecursiveCheckpointAdjoint"):
            derivative(1.0)


def test_a_step_has_no_derivative():
    def stepped(goal):
        y = jnp.zeros(3)
        return SOLVER.step(lasso, y, goal, {}, first_state(SOLVER, lasso, y, goal, {}), TAGS)[0][0]

    with pytest.raises(eqx.EquinoxRuntimeError, match="postprocess"):
        eqx.filter_jit(jax.grad(stepped))(jnp.array(GOAL))


def test_bad_options_are_refused():
    with pytest.raises(ValueError, match="atol"):
        OptimistixBundle(1e-6, -1.0, use_inverse=False, history_length=5)
    with pytest.raises(TypeError, match="Adaptive"):
        OptimistixBundle(1e-6, 1e-6, method=rpb.Classic())


def test_optimistix_is_optional(monkeypatch):
    code = "import sys; from jax_rpb.interop import *; print('equinox' in sys.modules)"
    assert python("-c", code).stdout == "False\n"  # Optimistix would import it too
    monkeypatch.setitem(sys.modules, "optimistix", None)
    with pytest.raises(ImportError, match=r"jax_rpb\[optimistix\]"):
        _ = rpb.interop.OptimistixBundle
