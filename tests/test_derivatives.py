"""The derivative of a solve, against closed forms and an independent solver."""

import dataclasses
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import lasso_path

import jax_rpb as rpb
from benchmarks.problems import denoised, differentiated
from benchmarks.references import conic
from jax_rpb.derivative import Validity, raising_where_known_to_fail
from tests.helpers import l1, least_deviations


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "precision"),
    [("l1_ball", np.float64), ("portfolio", np.float32)],
)
def test_jacobians_and_gradients_of_the_loss_in_a_batch_with_one_failure(name, precision):
    def totals(ts, data):
        results = jax.vmap(lambda t, one: differentiated.solve(name, t, one))(ts, data)
        return [result.sum(0) for result in results]

    drawn = [differentiated.draw(name, seed) for seed in range(13)]
    data = jax.tree.map(lambda *members: np.array(members, precision), *drawn)
    data.rows[-1] = np.nan
    with jax.enable_x64(precision == np.float64):
        ts = np.zeros((len(drawn), differentiated.PARAMETERS), precision)
        jacobians, gradients = jax.device_get(jax.jit(jax.jacrev(totals))(ts, data))
    for seed in range(12):
        expected = differentiated.reference(name, seed, one_face=True)
        errors = [
            differentiated._relative(jacobians[:, seed], expected.jacobian),
            differentiated._relative(gradients[seed], expected.gradient),
        ]
        assert np.max(errors) < (1e-6 if precision == np.float64 else 1e-3)
    assert np.isnan(jacobians[:, -1]).all()
    assert np.isnan(gradients[-1]).all()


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
    found, expected = (jax.jit(jax.jacfwd(f, (0, 1, 2)))(*given) for f in (solve, closed_form))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-6)


N, KINKS = 8, 16


class Fit(NamedTuple):
    """A loss that many tests can state their case in, so that it compiles once for each dtype."""

    goal: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    mixing: np.ndarray
    rows: np.ndarray
    tilt: np.ndarray
    units: np.ndarray

    def loss(self, x):
        z = x / self.units
        kinks = self.weights @ jnp.abs(self.rows @ z - self.targets)
        return jnp.sum((self.mixing @ z - self.goal) ** 2) / 2 + kinks + self.tilt @ z


def fit(goal=0, rows=None, targets=0, weights=1, mixing=None, tilt=0, units=1):
    """By default, the soft threshold of `goal` at 1. The spare kinks are constants."""
    rows = np.eye(N) if rows is None else np.array(rows, float)
    spare = KINKS - len(rows)
    goal, tilt, units = (np.full(N, vector, float) for vector in (goal, tilt, units))
    targets, weights = (np.r_[np.full(len(rows), v), np.ones(spare)] for v in (targets, weights))
    mixing = np.eye(N) if mixing is None else np.array(mixing, float)
    return Fit(goal, targets, weights, mixing, np.pad(rows, [(0, spare), (0, 0)]), tilt, units)


class Slopes(NamedTuple):
    """Of `x / units` and then of `fun`. The first axis has forward and then reverse mode."""

    goal: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def linearised(fit, x0=0, **options):
    """`x / units` and then `fun`, and their tangent as a function of the first three fields."""

    def solve(moving):
        given = Fit(*jnp.split(moving, [N, N + KINKS]), *fit[3:])
        solution = rpb.minimize(lambda x, fit: fit.loss(x), x0 * fit.units, given, **options)
        return jnp.append(solution.x / fit.units, solution.fun)

    fit = jax.tree.map(jnp.asarray, fit)
    return jax.linearize(solve, jnp.concatenate(fit[:3]))


def slopes(fit, x0=0, **options):
    push, basis = linearised(fit, x0, **options)[1], jnp.eye(N + 2 * KINKS)
    reverse = jax.vmap(jax.linear_transpose(push, basis[0]))(jnp.eye(N + 1))[0]
    both = np.stack([jax.vmap(push, out_axes=1)(basis), reverse])
    return Slopes(*np.split(both, [N, N + KINKS], axis=2))


def in_both_modes(expected):
    return np.stack([expected, expected])


def test_at_a_change_of_the_active_kinks_it_is_one_sided():
    found = [slopes(fit(1 + shift)).goal.sum(2) for shift in (0, 1e-6, -1e-6)]
    at, above, below = (one[:, :N] for one in found)
    assert np.minimum(abs(at), abs(at - 1)).max() < 1e-7
    assert_allclose(above, 1, atol=1e-7)
    assert_allclose(below, 0, atol=1e-7)
    assert_allclose([one[:, N] / N for one in found], 1, atol=5e-6)


def test_kinks_that_cancel_are_refused_where_they_would_hold_x():
    def cancelling(goal):
        """The two kinks and the tilt add up to `x[0]`."""
        return fit(goal, [np.eye(N)[0], -np.eye(N)[0]], weights=[0.5, -0.5], tilt=np.eye(N)[0])

    assert_allclose(slopes(cancelling(3)).goal[:, :N], in_both_modes(np.eye(N)), atol=1e-7)
    with pytest.raises(RuntimeError, match="which kinks are active"):
        slopes(cancelling(1))


def test_a_solution_that_is_not_unique_gets_the_least_norm_tangent(dtype):
    """`abs(x[0] + 2 * x[1] - t) + (x[2] - 3 * t) ** 2 / 2`, at t = 1."""
    third = np.eye(N)[2]
    found = slopes(fit(3 * third, [np.pad([1, 2], (0, N - 2))], 1, mixing=np.diag(third)))
    expected = np.pad([0.2, 0.4, 3], (0, N - 3))
    by_t = found.targets[:, :N, 0] + 3 * found.goal[:, :N, 2]
    assert_allclose(by_t, in_both_modes(expected), atol=1e-4)


def test_variables_in_very_different_units(dtype):
    goal, units = np.resize([3, -2, 0.5], N), np.resize([1e7, 1e-7, 1], N)
    found = slopes(fit(goal, units=units), x0=2).goal[:, :N]
    assert_allclose(found, in_both_modes(np.diag(1.0 * (abs(goal) > 1))), atol=1e-2)


def relative_error(found, expected):
    return np.linalg.norm(found - expected, axis=(-2, -1)).max() / np.linalg.norm(expected)


def test_a_fused_lasso_where_more_kinks_meet_than_are_needed(dtype):
    """x moves as the goal's projection on the face that a conic solver finds."""
    rows, x = np.vstack([np.eye(N), np.diff(np.eye(N), axis=0)]), cp.Variable(N)
    degenerate = 0
    for seed in range(4):
        goal = np.repeat([0, 2], N // 2) + np.random.default_rng(seed).normal(size=N) / 2
        loss = cp.sum_squares(x - goal) / 2 + 0.3 * cp.norm1(rows @ x)
        conic.clarabel(cp.Problem(cp.Minimize(loss)), 1e-12)
        met = rows[abs(rows @ x.value) < 1e-7]
        degenerate += np.linalg.matrix_rank(met) < len(met)
        expected = np.vstack([np.eye(N) - np.linalg.pinv(met) @ met, goal - x.value])
        found = slopes(fit(goal, rows, weights=0.3)).goal
        assert relative_error(found, expected) < (1e-6 if dtype == np.float64 else 1e-3)
    assert degenerate


def by_targets(rows, targets):
    """The derivative of an L1 fit, which passes through N rows that a linear program finds."""
    met = np.argsort(abs(rows @ least_deviations(rows, targets)[0] - targets))[:N]
    jacobian = np.zeros(rows.T.shape)
    jacobian[:, met] = np.linalg.inv(rows[met])
    return jacobian


def test_an_l1_fit_on_raw_features(dtype):
    """An intercept, then units and means of all sizes."""
    for seed in range(4):
        rows, targets = (part[:KINKS] for part in differentiated.draw("l1_regression", seed)[:2])
        found = slopes(fit(0, rows, targets, mixing=np.zeros((N, N)))).targets[:, :N]
        accuracy = 1e-6 if dtype == np.float64 else 1e-3
        assert relative_error(found, by_targets(rows, targets)) < accuracy


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, rpb.Classic()], ids=["default", "Classic"])
def test_a_loose_solve_still_gets_the_right_derivative(method):
    rng = np.random.default_rng(0)
    rows, targets = rng.normal(size=(KINKS, N)), rng.normal(size=KINKS)
    given = fit(0, rows, targets, mixing=np.zeros((N, N)))
    result, push = linearised(given, method=method, tol=0.05)
    change = rng.normal(size=KINKS)
    assert result[N] > least_deviations(rows, targets)[1] * (1 + 1e-6)
    found = push(jnp.asarray(np.pad(change, (N, KINKS))))
    assert_allclose(found[:N], by_targets(rows, targets) @ change, atol=1e-4)


def test_an_unconverged_solve_raises():
    with pytest.raises(RuntimeError, match="ended with MAX_EVALS"):
        slopes(fit(5), max_evals=2)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32_on_steep_kinks():
    """`20 * (abs(x.sum() - 1) + relu(-x).sum())` is an exact penalty for the simplex."""
    rows, weights = np.vstack([np.ones(N), np.eye(N)]), [20, *[10] * N]
    expected = jax.jit(jax.jacfwd(optax.projections.projection_simplex))
    for goal in np.random.default_rng(0).normal(size=(8, N)):
        found = slopes(fit(goal, rows, np.eye(N + 1)[0], weights, tilt=-10)).goal[:, :N]
        assert np.abs(found - expected(goal)).max() < 1e-3


def test_optax_tunes_a_lasso_to_what_a_grid_finds():
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(220, N))
    targets = rows @ (rng.normal(size=N) * (np.arange(N) < 2)) + rng.normal(size=220)
    train, held_out = slice(0, 20), slice(20, None)
    axes, mixing = np.linalg.qr(rows[train] / 20**0.5)
    goal = targets[train] @ axes / 20**0.5

    optimiser, log_penalty = optax.adam(optax.cosine_decay_schedule(0.3, 40), b1=0.5), np.log(0.02)
    state, update = optimiser.init(log_penalty), jax.jit(optimiser.update)
    for _ in range(40):
        penalty = np.exp(float(log_penalty))
        result, push = linearised(fit(goal, weights=penalty, mixing=mixing))
        x_dot = push(jnp.asarray(np.pad(np.full(N, penalty), (N + KINKS, KINKS - N))))[:N]
        slope = np.mean(
            2 * (rows[held_out] @ result[:N] - targets[held_out]) * (rows[held_out] @ x_dot)
        )
        step, state = update(slope, state)
        log_penalty += step

    grid, fits, _ = lasso_path(
        rows[train], targets[train], alphas=np.geomspace(0.01, 1, 400), tol=1e-10
    )
    best = grid[np.mean((rows[held_out] @ fits - targets[held_out, None]) ** 2, axis=0).argmin()]
    assert float(np.exp(log_penalty)) == pytest.approx(best, rel=0.03)


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_float32_on_a_cone():
    def solve(goal):
        def loss(x):
            return jnp.sum((x - goal) ** 2) / 2 + 1.3 * jnp.linalg.norm(x, "nuc")

        return rpb.minimize(loss, 0 * goal).x

    def shrink_singular_values(matrix):
        left, values, right = jnp.linalg.svd(matrix, full_matrices=False)
        return (left * jnp.maximum(values - 1.3, 0)) @ right

    found, expected = (jax.jit(jax.jacfwd(f)) for f in (solve, shrink_singular_values))
    for goal in np.random.default_rng(0).normal(size=(20, 4, 3)):
        assert np.abs(found(goal) - expected(goal)).max() < 1e-3


@pytest.mark.usefixtures("float32")
def test_a_constraint_that_newton_cannot_take_moves_x_the_loss_and_its_multiplier():
    def solve(goal, radius):
        ball = rpb.Constraint(lambda x: jnp.linalg.norm(x, "nuc"), upper=radius)
        found = rpb.minimize(lambda x: jnp.sum((x - goal) ** 2) / 2, 0 * goal, constraints=ball)
        return jnp.append(found.x, jnp.append(found.fun, found.multipliers[0]))

    def project(goal, radius):
        left, values, right = jnp.linalg.svd(goal, full_matrices=False)
        cut = jnp.maximum(jnp.max((jnp.cumsum(values) - radius) / jnp.arange(1, 4)), 0)
        x = (left * jnp.maximum(values - cut, 0)) @ right
        return jnp.append(x, jnp.append(jnp.sum((x - goal) ** 2) / 2, cut))

    found, expected = (jax.jit(jax.jacrev(f, (0, 1))) for f in (solve, project))
    goals = np.random.default_rng(0).normal(size=(4, 4, 3))
    for given in zip(goals, [0.5, 1.25, 3.0, 50.0], strict=True):
        for a, b in zip(found(*given), expected(*given), strict=True):
            assert_allclose(a, b, atol=1e-3)


def test_an_unread_kink_within_bounds_is_refused_if_it_is_active():
    def solve(goal):
        def loss(x):
            hidden = jnp.sqrt(jnp.abs(x) + 1) ** 2
            return jnp.sum((x - goal) ** 2) / 2 + hidden.sum()

        return rpb.minimize(loss, jnp.zeros(2), bounds=(-5, 5)).x[0]

    slope = jax.grad(solve)
    assert slope(3.0) == pytest.approx(1)
    with pytest.raises(RuntimeError, match="which kinks are active"):
        slope(0.0)


def test_a_refusal_of_x_raises_only_if_x_is_used():
    def solve(goal):
        solution = dataclasses.replace(rpb.init(0.0).solution, x=3 * goal, fun=2 * goal)
        return raising_where_known_to_fail(solution, Validity(of_x=False, of_fun=True))

    assert jax.grad(lambda goal: solve(goal).fun)(0.5) == 2
    for transform in (jax.grad, jax.jacrev, jax.jacfwd):
        with pytest.raises(RuntimeError, match="which kinks are active"):
            transform(lambda goal: solve(goal).x)(0.5)


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_undifferentiated_solve_pays_nothing_and_memory_ignores_the_budget():
    def lowered(transform, max_evals):
        def solve(goal):
            return rpb.minimize(l1, jnp.zeros(2), goal, max_evals=max_evals).x[0]

        return jax.jit(transform(solve)).lower(1.0).as_text()

    with_derivative = lowered(jax.grad, 12345)
    assert "syevd" in with_derivative
    assert "syevd" not in lowered(lambda f: f, 12345)
    assert "12345" in with_derivative
    assert "12345x" not in with_derivative


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_rule_that_drops_the_slopes_at_a_root_does_not_drop_its_derivative():
    @jax.custom_jvp
    def guarded(size):
        return size

    guarded.defjvp(lambda sizes, dots: (sizes[0], jnp.where(sizes[0] == 0, 0, dots[0])))

    def root(goal):
        return rpb.minimize(lambda x: guarded(jnp.abs(2 * x - goal).max()), goal / 2).x

    np.testing.assert_allclose(jax.jacfwd(root)(jnp.array([1.0, 3.0])), np.eye(2) / 2, atol=1e-5)
