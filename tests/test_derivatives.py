"""The derivative of a solve, against closed forms and an independent solver."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

import jax_rpb as rpb
from benchmarks import denoised, differentiated
from jax_rpb.sensitivity import Verdict, raising_where_known_to_fail
from tests.helpers import l1


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        ("fused_lasso", np.float64),
        ("l1_regression", np.float32),
        ("complex_lasso", np.float64),
        ("box_l1", np.float32),
        ("l1_ball", np.float64),
        ("portfolio", np.float32),
    ],
)
def test_jacobians_and_the_gradients_of_the_loss(name, precision):
    errors = differentiated.errors(name, range(12), precision)
    assert errors.max() < (1e-6 if precision == np.float64 else 1e-3)


def test_an_image_needs_no_matrix_and_takes_a_weight_for_each_pixel():
    photos = denoised.photos(48)
    weights = np.full((48, 48), denoised.WEIGHT)
    compiled = jax.jit(jax.grad(denoised.reconstruction_error)).lower(weights, *photos).compile()
    assert_allclose(compiled(weights, *photos).sum(), denoised.reference_slope(*photos), rtol=1e-5)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * weights.size**2 / 2


def test_limits_bounds_and_multipliers_in_forward_mode():
    """The nearest point of a disc, with a third variable on its bound."""

    def solve(radius, top, goal):
        disc = rpb.Constraint(lambda x: x[:2] @ x[:2], upper=radius**2)
        solution = rpb.minimize(
            lambda x: (jnp.sum((x - goal) ** 2) / 2, 2 * x),
            jnp.zeros(3),
            bounds=(None, jnp.array([9, 9, top])),
            constraints=disc,
            has_aux=True,
        )
        return solution.x, solution.fun, solution.aux, solution.multipliers[0]

    def closed_form(radius, top, goal):
        length = jnp.linalg.norm(goal[:2])
        x = jnp.append(goal[:2] * radius / length, top)
        return x, jnp.sum((x - goal) ** 2) / 2, 2 * x, (length / radius - 1) / 2

    given = 1.5, 0.5, jnp.array([3.0, 1.0, 2.0])
    found, expected = (jax.jacfwd(f, (0, 1, 2))(*given) for f in (solve, closed_form))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-6)


def test_at_a_change_of_the_active_kinks_it_is_one_sided():
    def solve(goal):
        solution = rpb.minimize(lambda x: jnp.sum((x - goal) ** 2) / 2 + l1(x, 0), jnp.zeros(2))
        return solution.x[0], solution.fun

    goals = 1 + np.array([0, 1e-6, -1e-6])
    x_dot, fun_dot = jax.jit(jax.vmap(jax.jacrev(solve)))(goals)
    assert min(abs(x_dot[0] - side) for side in (0, 1)) < 1e-7
    assert_allclose(x_dot[1:], [1, 0], atol=1e-7)
    assert_allclose(fun_dot, 2, atol=1e-5)


def test_an_unread_kink_within_bounds_is_refused_if_it_is_active():
    def solve(goal):
        def loss(x):
            hidden = jax.lax.map(jnp.abs, x)
            return jnp.sum((x - goal) ** 2) / 2 + hidden.sum()

        return rpb.minimize(loss, jnp.zeros(2), bounds=(-5, 5)).x[0]

    slope = jax.grad(solve)
    assert slope(3.0) == pytest.approx(1)
    with pytest.raises(RuntimeError, match="which kinks are active"):
        slope(0.0)


def test_kinks_that_cancel_do_not_hold_x():
    def solve(goal):
        def loss(x):
            return jnp.sum((x - goal) ** 2 / 2 + jnp.maximum(x, 0) - jnp.maximum(-x, 0))

        return rpb.minimize(loss, jnp.zeros(2)).x[0]

    x_dot = jax.jit(jax.grad(solve))(1.0)
    assert np.isnan(x_dot) or x_dot == pytest.approx(1)


def test_a_refusal_of_x_raises_only_if_x_is_used():
    def solve(goal):
        solution = dataclasses.replace(rpb.init(0.0).solution, x=3 * goal, fun=2 * goal)
        return raising_where_known_to_fail(solution, Verdict(of_x=False, of_fun=True))

    assert jax.grad(lambda goal: solve(goal).fun)(0.5) == 2
    for transform in (jax.grad, jax.jacrev, jax.jacfwd):
        with pytest.raises(RuntimeError, match="which kinks are active"):
            transform(lambda goal: solve(goal).x)(0.5)


def test_forward_mode_on_pytrees_closures_fun_and_aux_under_vmap():
    """Soft thresholding, in closed form."""

    def solve(goal, weight, x0):
        def loss(x, given):
            fit = jnp.sum((x["v"] - given["goal"]) ** 2) / 2
            return fit + weight * l1(x["v"], 0) + l1(x["s"], 2 * weight), (x["v"] @ x["v"], 7)

        solution = rpb.minimize(loss, x0, ({"goal": goal, "n": jnp.arange(2)},), has_aux=True)
        return solution.x, solution.fun, solution.aux[0]

    def closed_form(goal, weight, x0):
        v = jnp.sign(goal) * jnp.maximum(jnp.abs(goal) - weight, 0)
        return {"s": 2 * weight, "v": v}, jnp.sum((v - goal) ** 2) / 2 + weight * l1(v, 0), v @ v

    goal, weights, x0 = (
        jnp.array([2.0, 0.2, -1.0]),
        jnp.array([0.1, 0.5, 1.5]),
        {"s": 0.0, "v": jnp.zeros(3)},
    )
    found, expected = (
        jax.jit(jax.vmap(jax.jacfwd(f, (0, 1, 2)), (None, 0, None)))(goal, weights, x0)
        for f in (solve, closed_form)
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-4)


def test_a_solution_that_is_not_unique_gets_the_least_norm_tangent(dtype):
    def solve(t):
        return rpb.minimize(
            lambda x: jnp.abs(x[0] + 2 * x[1] - t) + (x[2] - 3 * t) ** 2, [0, 0, 0, 0]
        ).x

    assert_allclose(jax.jvp(solve, (1.0,), (1.0,))[1], [0.2, 0.4, 3, 0], atol=1e-4)


@pytest.mark.parametrize(
    "options", [{"tol": 0.05}, {"method": rpb.Classic(), "tol": 0.05}], ids=str
)
def test_a_loose_solve_still_gets_the_right_derivative(options):
    data = differentiated.draw("quantile", 0)

    def solve(t):
        return rpb.minimize(differentiated.loss("quantile"), jnp.zeros(8), (t, data), **options).x

    expected = differentiated.reference("quantile", 0).jacobian[0]
    assert_allclose(jax.jacfwd(solve)(jnp.zeros(3)), expected, atol=1e-4)


def shrink_singular_values(matrix):
    left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
    return (left * jnp.maximum(values - 1.3, 0)) @ right


PROXIMAL_MAPS = {
    "nuclear norm": (lambda x: 1.3 * jnp.linalg.norm(x, "nuc"), shrink_singular_values, (4, 3)),
    "exact penalty": (
        lambda x: 20 * (jnp.abs(x.sum() - 1) + jax.nn.relu(-x).sum()),
        optax.projections.projection_simplex,
        (8,),
    ),
}


@pytest.mark.parametrize("name", PROXIMAL_MAPS)
def test_float32_on_a_cone_and_on_steep_kinks(name):
    penalty, closed_form, shape = PROXIMAL_MAPS[name]

    def solve(goal):
        return rpb.minimize(lambda x: jnp.sum((x - goal) ** 2) / 2 + penalty(x), 0 * goal).x

    with jax.enable_x64(False):
        found, expected = (jax.jit(jax.jacfwd(f)) for f in (solve, closed_form))
        goals = np.random.default_rng(0).normal(size=(20, *shape))
        errors = np.array([np.abs(found(goal) - expected(goal)).max() for goal in goals])
    assert errors.max() < 1e-3


def test_variables_in_very_different_units(dtype):
    units = np.array([1e7, 1e-7, 1], dtype)

    def solve(goal):
        def loss(x):
            return jnp.sum((x / units - goal) ** 2) / 2 + l1(x / units, 0)

        return rpb.minimize(loss, 2 * units).x / units

    assert_allclose(jax.jacfwd(solve)(jnp.array([3, -2, 0.5])), np.diag([1, 1, 0]), atol=1e-2)


def test_an_unconverged_solve_raises_or_is_marked():
    def solve(goal, max_evals):
        return rpb.minimize(l1, jnp.zeros(2), goal, max_evals=max_evals).x[0]

    with pytest.raises(RuntimeError, match="ended with MAX_EVALS"):
        jax.grad(solve)(5.0, 2)
    compiled = jax.jit(jax.grad(solve))
    assert np.isnan(compiled(5.0, 2))
    assert compiled(5.0, 200) == pytest.approx(1)


def test_a_stall_on_wrong_subgradients_has_no_derivative():
    def solve(goal):
        def loss(x):
            return l1(x[0], goal) + (jax.lax.stop_gradient(x[1]) - x[0]) ** 2 / 9

        return rpb.minimize(loss, jnp.ones(2)).x[0]

    with pytest.raises(RuntimeError, match="values contradict"):
        jax.grad(solve)(5.0)


def _derivative(fun=l1, x0=(0.0,), order=1, **options):
    def solve(goal):
        return rpb.minimize(fun, x0, goal, **options).fun

    return lambda: jax.eval_shape(jax.grad(solve) if order == 1 else jax.hessian(solve), 1.0)


def doubled_until_large(x, goal):
    return jax.lax.while_loop(lambda total: total < 9, lambda total: 2 * total, 1 + l1(x, goal))


REFUSED = {
    "noisy oracle": _derivative(noise=rpb.Noise(0.1)),
    "hides the kinks": _derivative(rpb.perturb(l1, rpb.Noise(0.1), jax.random.key(0))),
    "value_and_grad=True": _derivative(jax.value_and_grad(l1), value_and_grad=True),
    "a while_loop in the loss": _derivative(doubled_until_large, bounds=(0, 1)),
    "half-precision": _derivative(x0=jnp.zeros(1, jnp.bfloat16)),
    "Second derivatives": _derivative(order=2),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refuses_clearly(message):
    with pytest.raises(NotImplementedError, match=message):
        REFUSED[message]()


def test_an_undifferentiated_solve_pays_nothing_and_memory_ignores_the_budget():
    def lowered(transform, max_evals):
        def solve(goal):
            return rpb.minimize(l1, jnp.zeros(2), goal, max_evals=max_evals).x[0]

        return jax.jit(transform(solve)).lower(1.0).as_text()

    assert "syevd" in lowered(jax.grad, 12345)
    assert "syevd" not in lowered(lambda f: f, 12345)
    assert "12345x" not in lowered(jax.grad, 12345)


def test_optax_tunes_a_lasso_to_what_a_grid_finds():
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(240, 15))
    targets = rows @ (rng.normal(size=15) * (np.arange(15) < 4)) + rng.normal(size=240)
    train, held = slice(0, 40), slice(40, None)

    def validation(x):
        return jnp.mean((rows[held] @ x - targets[held]) ** 2)

    def outer(log_penalty):
        def loss(x):
            fit = jnp.mean((rows[train] @ x - targets[train]) ** 2) / 2
            return fit + jnp.exp(log_penalty) * l1(x, 0)

        return validation(rpb.minimize(loss, jnp.zeros(15)).x)

    optimiser, log_penalty = optax.adam(optax.cosine_decay_schedule(0.2, 120)), jnp.log(0.02)
    state, slope = optimiser.init(log_penalty), jax.jit(jax.grad(outer))
    for _ in range(120):
        update, state = optimiser.update(slope(log_penalty), state)
        log_penalty += update

    grid = np.geomspace(0.01, 1, 400)
    fits = [Lasso(a, fit_intercept=False, tol=1e-10).fit(rows[train], targets[train]) for a in grid]
    best = grid[np.argmin([validation(fit.coef_) for fit in fits])]
    assert float(jnp.exp(log_penalty)) == pytest.approx(best, rel=0.03)


def test_a_rule_that_drops_the_slopes_at_a_root_does_not_drop_its_derivative(dtype):
    @jax.custom_jvp
    def guarded(size):
        return size

    guarded.defjvp(lambda sizes, dots: (sizes[0], jnp.where(sizes[0] == 0, 0, dots[0])))

    def root(goal):
        return rpb.minimize(lambda x: guarded(jnp.abs(2 * x - goal).max()), goal / 2).x

    np.testing.assert_allclose(jax.jacfwd(root)(jnp.array([1.0, 3.0])), np.eye(2) / 2, atol=1e-5)
