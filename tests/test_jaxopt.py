"""The jaxopt adapter, through jaxopt's own calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.interop import ProximalBundle, _jaxopt
from jax_rpb.program import staging
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form
from tests.helpers import ROOT, l1
from tests.saved import write
from tests.test_inputs import MIXED, beside_a_real

GOAL = np.array([1.0, -2.0])
SMALL = rpb.Classic(
    bundle_size=6
)  # `update` compiles with each loss, and this in a third of the time


def with_aux(x, weight, *, goal):
    return weight * l1(x, goal), {"x": x}


def test_jaxopt_run_and_its_derivative():
    solver = ProximalBundle(with_aux, has_aux=True, maxiter=200)
    result = solver.run(jnp.zeros(2), 2.0, goal=GOAL)
    assert type(result).__name__ == "OptStep"
    assert_allclose(result.params, GOAL)
    assert_allclose(result.state.aux["x"], result.params)
    assert result.state.error == 0
    assert result.state.iter_num < 200
    jacobian = jax.jacrev(lambda goal: solver.run(jnp.zeros(2), 2.0, goal=goal).params)(GOAL)
    assert_allclose(jacobian, np.eye(2), atol=1e-8)
    cut_short = ProximalBundle(with_aux, has_aux=True, maxiter=2).run(result, 2.0, goal=-GOAL).state
    assert (cut_short.iter_num, cut_short.status) == (2, rpb.Status.MAX_EVALS)
    assert cut_short.error > 0


@pytest.mark.parametrize("as_flag", [True, False])
def test_jaxopt_update_loop(as_flag):
    both = jax.value_and_grad(with_aux, has_aux=True)
    given = (
        {"fun": both, "value_and_grad": True}
        if as_flag
        else {"fun": with_aux, "value_and_grad": both}
    )
    solver, params = ProximalBundle(**given, has_aux=True, tol=1e-7, method=SMALL), jnp.zeros(2)
    state, update = solver.init_state(params, 2.0, goal=GOAL), jax.jit(solver.update)
    while state.error > solver.tol:
        params, state = update(params, state, 2.0, goal=GOAL)
        assert state.value == 2 * l1(params, GOAL)
        assert_allclose(state.aux["x"], params)
        assert state.iter_num < 200
    assert state.status == rpb.Status.CONVERGED
    assert_allclose(params, GOAL, atol=1e-6)
    assert update(params, state, 2.0, goal=GOAL).state.iter_num == state.iter_num


@pytest.mark.slow
def test_it_has_the_attributes_of_jaxopts_solvers(dtype):
    solver = ProximalBundle(l1, implicit_diff=True, jit=True, unroll="auto", verbose=False)
    params, state = jnp.zeros(2), solver.init_state(jnp.zeros(2), GOAL)
    for _ in range(solver.maxiter):
        params, state = solver.update(params, state, GOAL)
        if state.error <= solver.tol:
            break
    assert state.status == rpb.Status.CONVERGED
    # Autodiff's gradient has norm 1 or more at both points.
    assert solver.l2_optimality_error(params, GOAL) < 1e-5
    assert solver.l2_optimality_error(params + 0.3, GOAL) == pytest.approx(0.3 * 2**0.5, rel=1e-4)


def test_the_default_tol_still_goes_by_the_start():
    assert ProximalBundle(l1).run(jnp.zeros(2, jnp.float32), GOAL / 3).state.error == 0


@pytest.mark.parametrize("steps", [3, 60], ids=["on the way", "after the end"])
def test_update_goes_on_with_new_arguments(steps):
    solver, params = ProximalBundle(l1), jnp.zeros(2)
    state = solver.init_state(params, GOAL)
    for goal, count in ((GOAL, steps), (-GOAL, 60), (4 + GOAL, 60)):
        before = state.iter_num
        for _ in range(count):
            params, state = solver.update(params, state, goal)
        assert state.iter_num > before
        assert state.value == l1(params, goal)
        assert count < 60 or (state.error == 0 and state.value < 1e-8)


def test_update_notices_a_new_loss_and_the_arrays_that_a_compiled_one_holds():
    losses = [jax.jit(lambda x, goal=goal: l1(x, goal)) for goal in (GOAL, -GOAL)]
    state = None
    for count, loss in enumerate((*losses, lambda x: 9 + losses[1](x)), 1):
        solver, start = ProximalBundle(loss, method=SMALL, maxiter=1), np.full(2, count / 4)
        params, state = solver.update(start, state or solver.init_state(start))
        assert (state.iter_num, state.value, *params) == (count, loss(start), *start)


def test_anderson_acceleration_is_refused():
    from jaxopt import AndersonWrapper  # its warning on import is hidden once the adapter is loaded

    with pytest.raises(TypeError, match="restarts its solver"):
        AndersonWrapper(ProximalBundle(l1))
    assert not hasattr(ProximalBundle(l1), "stepsize")


def test_complex_parameters_and_a_supplied_gradient():
    solver = ProximalBundle(jax.value_and_grad(beside_a_real), value_and_grad=True)
    params = solver.run(MIXED).params
    assert_allclose(params["z"], [2.4 + 3.2j, 0], atol=1e-4)
    assert solver.l2_optimality_error(params) < 1e-3


def nan_outside(x, goal):
    return jnp.where(jnp.all((x >= 0.1) & (x <= 0.7)), l1(x, goal), jnp.nan)


def test_bounds_in_run_and_in_the_optimality_error():
    solver = ProximalBundle(nan_outside, bounds=(0.1, 0.7))
    params, state = solver.run(jnp.full(2, 5.0), GOAL)
    assert (params.tolist(), state.error) == ([0.7, 0.1], 0)
    assert solver.l2_optimality_error(params, GOAL) == 0
    assert solver.l2_optimality_error(jnp.array([0.7, 0.3]), GOAL) == pytest.approx(0.2)


@pytest.mark.slow
def test_bounds_in_an_update_loop():
    with jax.enable_x64(False):
        solver, params = ProximalBundle(nan_outside, bounds=(0.1, 0.7)), 5 * jnp.ones(2)
        state, update = solver.init_state(params, GOAL), jax.jit(solver.update)
        for goal in (GOAL, -GOAL):
            for _ in range(30):
                params, state = update(params, state, goal)
            assert state.status == rpb.Status.CONVERGED
            assert np.all(params == np.float32(np.clip(goal, 0.1, 0.7)))


def test_errors_with_bounds():
    with pytest.raises(ValueError, match="leave no number"):
        ProximalBundle(l1, bounds=(np.nan, 0)).init_state(jnp.zeros(2), GOAL)
    with pytest.raises(ValueError, match="Classic takes no bounds"):
        ProximalBundle(l1, bounds=(0, 1), method=rpb.Classic()).run(jnp.zeros(2), GOAL)


@pytest.mark.parametrize("number", [2, 5])
def test_a_saved_state_knows_its_loss_again(number):
    """Any change to how a loss is traced would make `update` drop the saved cuts."""
    with np.load(ROOT / "tests" / "saved" / f"format_{number}" / "jaxopt.npz") as leaves:
        (saved,) = (leaf for leaf in leaves.values() if leaf.dtype == np.uint32)
    loss = staging.read((write.loss, (), {}), Form(Layout.of(write.X0)), write.X0)
    assert _jaxopt._mark(loss.program.oracle, loss.parameters) == saved
