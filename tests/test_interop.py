"""Each adapter, through its host's own calls."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.interop import ProximalBundle, best_params, optax_bundle, scipy_method
from tests.helpers import l1

GOAL = np.array([1.0, -2.0])


def loss(params):
    return l1(params["w"], GOAL) + params["b"] ** 2


def start():
    return {"w": jnp.zeros(2), "b": jnp.ones(())}


def test_optax_in_a_loop_written_for_lbfgs(dtype):
    optimiser, value_and_grad = optax_bundle(), optax.value_and_grad_from_state(loss)

    def step(carry):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        updates, state = optimiser.update(
            grad, state, params, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(params, updates), state

    def goes_on(carry):
        count, grad = optax.tree.get(carry[1], "count"), optax.tree.get(carry[1], "grad")
        return (count == 0) | ((count < 500) & (optax.tree.norm(grad) > 0))

    params, state = jax.lax.while_loop(goes_on, step, (start(), optimiser.init(start())))
    assert state.status == rpb.Status.CONVERGED
    assert state.count < 500
    assert_allclose(params["w"], GOAL, atol=1e-5)


@pytest.mark.parametrize("after", [optax.identity(), optax.clip(0.3)], ids=["alone", "altered"])
def test_optax_in_a_chain_and_a_scan(after):
    optimiser = optax.chain(optax.identity(), optax_bundle(), after)

    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state, params, value=value, unknown=1)
        return (optax.apply_updates(params, updates), state), None

    first = (start(), optimiser.init(start()))
    (_, state), _ = jax.lax.scan(step, first, length=200)
    solution = rpb.interop.solution(state)
    assert solution.success
    assert solution.fun == loss(best_params(state)) < 1e-9
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first[1])


def test_optax_errors():
    optimiser = optax_bundle()
    with pytest.raises(TypeError, match="value=value"):
        optimiser.update(start(), optimiser.init(start()), start())
    with pytest.raises(ValueError, match="holds 0"):
        best_params(optax.adam(1.0).init(start()))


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
    solver, params = ProximalBundle(**given, has_aux=True, tol=1e-7), jnp.zeros(2)
    state, update = solver.init_state(params, 2.0, goal=GOAL), jax.jit(solver.update)
    while state.error > solver.tol:
        params, state = update(params, state, 2.0, goal=GOAL)
        assert state.value == 2 * l1(params, GOAL)
        assert_allclose(state.aux["x"], params)
        assert state.iter_num < 200
    assert state.status == rpb.Status.CONVERGED
    assert_allclose(params, GOAL, atol=1e-6)
    assert update(params, state, 2.0, goal=GOAL).state.iter_num == state.iter_num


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


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": None}, "jac=True"),
        ({"jac": "2-point"}, "jac=True"),
        ({"bounds": [(0, 1)] * 2}, "no bounds"),
        ({"constraints": {"type": "eq", "fun": sum}}, "no constraints"),
        ({"constraints": scipy.optimize.LinearConstraint(np.eye(2), 0, 1)}, "no constraints"),
    ],
)
def test_scipy_refuses_what_it_cannot_honour(options, message):
    with pytest.raises(ValueError, match=message):
        through_scipy(**options)
