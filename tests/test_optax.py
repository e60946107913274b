"""The Optax adapter, in the loops that Optax's and Flax's own documents show."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import serialization
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.interop import best_params, optax_bundle
from tests.helpers import assert_same_leaves, l1

GOAL = np.array([1.0, -2.0])


def loss(params):
    return l1(params["w"], GOAL) + params["b"] ** 2


def start():
    return {"w": jnp.zeros(2), "b": jnp.ones(())}


@pytest.mark.usefixtures("float32")
def test_optax_in_a_loop_written_for_lbfgs():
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


def chained(limit):
    return optax.chain(optax.identity(), optax_bundle(), optax.clip(limit))


@jax.jit
def scanned(limit, steps):
    """The state after so many steps, each clipped to `limit`."""
    optimiser = chained(limit)

    def step(carry, _):
        params, state = carry
        value, grad = rpb.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state, params, value=value, unknown=1)
        return (optax.apply_updates(params, updates), state), state

    _, path = jax.lax.scan(step, (start(), optimiser.init(start())), length=200)
    return jax.tree.map(lambda states: states[steps - 1], path)


@pytest.mark.parametrize("limit", [np.inf, 0.3], ids=["alone", "altered"])
def test_optax_in_a_chain_and_a_scan(limit):
    state, first = scanned(limit, 200), chained(limit).init(start())
    solution = rpb.interop.solution(state)
    assert solution.success
    assert solution.fun == loss(best_params(state)) < 1e-9
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)


def test_optax_errors():
    optimiser = optax_bundle()
    with pytest.raises(TypeError, match="value=value"):
        optimiser.update(start(), optimiser.init(start()), start())
    with pytest.raises(ValueError, match="holds 0"):
        best_params(optax.adam(1.0).init(start()))


def run_as_optax_does(fun, params, optimiser, tol=1e-3):
    value_and_grad = optax.value_and_grad_from_state(fun)

    def step(carry):
        params, state = carry
        value, grad = value_and_grad(params, state=state)
        grad = optax.tree.conj(grad)
        updates, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=fun)
        return optax.apply_updates(params, updates), state

    def goes_on(carry):
        return optax.tree.norm(optax.tree.get(carry[1], "grad")) >= tol

    return jax.lax.while_loop(goes_on, step, (params, optimiser.init(params)))


@pytest.mark.slow
def test_a_loop_on_the_gradients_norm_ends_with_the_solve_and_shows_a_failure(dtype):
    losses = [
        lambda x: jnp.sum(jax.nn.relu(3 - x)),
        lambda x: 1e-6 * l1(x, 3),
        lambda x: jnp.sum(x) * jnp.nan,
        jnp.sum,
    ]

    @jax.jit
    def run(which):
        return run_as_optax_does(
            lambda x: jax.lax.switch(which, losses, x), jnp.zeros(2), optax_bundle()
        )

    endings = ["CONVERGED", "CONVERGED", "NONFINITE", "UNBOUNDED"]
    for which, ending in enumerate(endings):
        params, state = run(which)
        assert state.status == rpb.Status[ending]
        assert (optax.tree.norm(state.grad) < 1e-3) == (ending == "CONVERGED")
        assert ending != "CONVERGED" or (params > 3 - 1e-5).all()


@pytest.mark.slow
def test_complex_parameters_with_conjugated_gradients():
    def shrinkage(z):
        return jnp.sum(jnp.abs(z - np.array([3 + 4j, 0.3 - 0.4j])) ** 2) / 2 + l1(z, 0)

    params, state = run_as_optax_does(shrinkage, jnp.ones(2, complex), optax_bundle())
    assert state.status == rpb.Status.CONVERGED
    assert_allclose(params, [2.4 + 3.2j, 0], atol=1e-4)


def test_flax_serialises_the_state():
    state, first = scanned(np.inf, 5), chained(np.inf).init(start())
    assert_same_leaves(serialization.from_bytes(first, serialization.to_bytes(state)), state)


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_an_nnx_optimiser_trains(compiled):
    # It leans on JAX's internals, so it may not import until Flax has caught up with a new JAX.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(2, 1, rngs=nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, optax_bundle(), wrt=nnx.Param)
    inputs = np.random.default_rng(0).normal(size=(9, 2))

    def step(model, optimiser):
        value, grads = nnx.value_and_grad(lambda m: l1(m(inputs)[:, 0], inputs @ GOAL + 3))(model)
        optimiser.update(model, grads, value=value)

    step = nnx.jit(step) if compiled else step
    for _ in range(100):
        step(model, optimiser)
    assert rpb.interop.solution(optimiser.opt_state).success
    assert_allclose([*model.kernel[:, 0], *model.bias[...]], [*GOAL, 3], atol=1e-5)
    assert_allclose(best_params(optimiser.opt_state)["kernel"][...], model.kernel[...])


def test_injected_hyperparameters_take_effect():
    optimiser = optax.inject_hyperparams(optax_bundle)(tol=0.1, max_evals=500)

    @jax.jit
    def step(params, state):
        value, grad = rpb.value_and_grad(loss)(params)
        updates, state = optimiser.update(grad, state, params, value=value)
        return optax.apply_updates(params, updates), state

    def train(params, state, name, value, steps):
        state.hyperparams[name] = jnp.asarray(value, state.hyperparams[name].dtype)
        for _ in range(steps):
            params, state = step(params, state)
        return params, state

    params, state = train(start(), optimiser.init(start()), "max_evals", 3, 10)
    assert (state.inner_state.status, rpb.interop.solution(state).nfev) == (rpb.Status.MAX_EVALS, 3)

    counts = [3]
    for name, value in (("max_evals", 500), ("tol", 1e-12)):
        params, state = train(params, state, name, value, 150)
        assert rpb.interop.solution(state).success
        counts.append(rpb.interop.solution(state).nfev)
    assert counts[0] < counts[1] < counts[2]
    assert loss(params) < 1e-10


def test_a_pickle_finds_the_state_by_its_earlier_name():
    state = jax.eval_shape(optax_bundle().init, start())
    assert pickle.loads(b"cjax_rpb.interop._optax\n_Sealed\n.") is type(state.solver)


def test_multi_steps_is_refused():
    with pytest.raises(TypeError, match="Sum both over the parts"):
        optax.MultiSteps(optax.chain(optax_bundle()), 2).init(start())


@pytest.mark.slow
def test_bounds_hold_through_the_rounding_of_apply_updates(dtype):
    @jax.jit
    def run(x0, lower, upper, goal):
        optimiser = optax_bundle(bounds=(lower, upper))

        def step(carry, _):
            params, state = carry
            value, grad = rpb.value_and_grad(lambda x: l1(x, goal))(params)
            value = jnp.where(jnp.all((lower <= params) & (params <= upper)), value, jnp.nan)
            updates, state = optimiser.update(grad, state, params, value=value)
            params = optax.apply_updates(params, updates)
            return (params, state), (params, state.status)

        (_, state), (path, statuses) = jax.lax.scan(step, (x0, optimiser.init(x0)), length=80)
        return path, statuses, best_params(state)

    rng = np.random.default_rng(0)
    for case in range(60):
        # A bound far smaller than the parameters is not reached by one update.
        lower = (rng.normal(size=3) * 10.0 ** rng.integers(-8, 1, 3)).astype(dtype)
        upper = lower + rng.uniform(0.5, 3, 3).astype(dtype)
        x0 = rng.uniform(lower, upper) if case % 2 else 30 * rng.normal(size=3)
        if case % 2:
            x0[2] = upper[2] = lower[2]
        goal = rng.choice([-9, 9], 3).astype(dtype)
        path, statuses, best = jax.device_get(run(x0.astype(dtype), lower, upper, goal))
        end = np.argmax(statuses != rpb.Status.RUNNING)
        assert np.all((lower <= path) & (path <= upper))
        assert np.all(statuses[end:] == rpb.Status.CONVERGED)
        assert np.all(np.vstack([path[end:], best]) == np.clip(goal, lower, upper))


def test_errors_with_bounds():
    with pytest.raises(ValueError, match="leave no number"):
        optax_bundle(bounds=(1, 0)).init(start())
    with pytest.raises(ValueError, match="Classic takes no bounds"):
        optax_bundle(bounds=(0, 1), method=rpb.Classic()).init(start())
    optimiser = optax_bundle(bounds=(0, 1))
    with pytest.raises(TypeError, match="needs params"):
        optimiser.update(start(), optimiser.init(start()), value=1.0)
