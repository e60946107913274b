"""`Newton` alone, against closed forms, HiGHS and Clarabel."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jax_rpb as rpb
from benchmarks.problems import portfolio, random_programs
from benchmarks.references import active_set, conic

NEWTON = rpb.Newton()
RNG = np.random.default_rng(0)
ROWS, TARGETS, WEIGHTS = RNG.normal(size=(12, 6)), RNG.normal(size=12), RNG.uniform(1, 6, 3)


def newton(*args, **options):
    return rpb.minimize(*args, method=NEWTON, **options)


def residuals(x):
    return ROWS @ x - TARGETS


def largest(xp, values, count):
    return jax.lax.top_k(values, count)[0].sum() if xp is jnp else cp.sum_largest(values, count)


def groups(xp, x):
    if xp is cp:
        return WEIGHTS @ cp.norm(cp.reshape(x, (3, 2), order="C"), axis=1)
    return WEIGHTS @ jnp.linalg.norm(x.reshape(3, 2), axis=1)


# A loss, and a function that must be at most 1.
MODELS = {
    "nested kinks": (
        lambda xp, x: xp.sum(xp.maximum(xp.abs(residuals(x)) - 0.3, 0)),
        lambda xp, x: 2 * xp.sum(xp.abs(x)),
    ),
    "norms, some at their apex": (
        lambda xp, x: conic.squares(xp, residuals(x)) + groups(xp, x),
        lambda xp, x: conic.norm(xp, xp.maximum(9 * x, 0)),
    ),
    "sums of the largest": (
        lambda xp, x: largest(xp, xp.abs(residuals(x)), 3) - xp.min(x),
        lambda xp, x: largest(xp, 5 * x, 2),
    ),
    "the largest of some norms": (
        lambda xp, x: xp.max(xp.hstack([conic.norm(xp, x - row) for row in ROWS])),
        lambda xp, x: xp.sum(-9 * x),
    ),
    "curved pieces": (
        lambda xp, x: xp.max(xp.exp(residuals(x))),
        lambda xp, x: 9 * conic.squares(xp, x),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_each_kind_of_kink_has_clarabels_optimum(name):
    (loss, limited), x = MODELS[name], cp.Variable(6)
    best = conic.optimum(conic.program(loss(cp, x), [(limited(cp, x), None, 1.0)]))
    constraint = rpb.Constraint(lambda x: limited(jnp, x), upper=1)
    solution = newton(lambda x: loss(jnp, x), np.zeros(6), constraints=constraint)
    assert (solution.method, solution.status) == ("Newton", rpb.Status.CONVERGED)
    assert solution.nfev < 30
    assert_allclose(solution.fun, best, rtol=1e-7)
    assert solution.violation < 1e-12


def linear_program(cost, rows, upper, dtype=np.float64, **options):
    constraint = rpb.Constraint(lambda x, cost, rows: rows @ x, upper=upper)
    x0, args = np.zeros(len(cost), dtype), (cost, rows)
    loss = lambda x, cost, rows: cost @ x  # noqa: E731
    return rpb.minimize(loss, x0, args, bounds=(0, None), constraints=constraint, **options)


@pytest.mark.parametrize("price", [1.0, 1e8])
def test_an_unused_slack_of_any_price_hides_nothing(price, dtype):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = np.c_[np.r_[rng.normal(size=(11, 7)), np.ones((1, 7))], -np.ones(12)].astype(dtype)
        cost, upper = np.r_[rng.normal(size=7), 20 * price], rng.uniform(0.5, 2, 12)
        exact = scipy.optimize.linprog(cost.astype(dtype), rows, upper.astype(dtype))
        solution = linear_program(cost, rows, upper, dtype)
        assert solution.success
        assert_allclose(solution.x, exact.x, atol=1e-6)
        assert_array_equal(solution.x == 0, exact.x == 0)
        assert_allclose(solution.multipliers[0], -exact.ineqlin.marginals, atol=1e-5)


def test_the_status_of_a_linear_program_is_highs_s():
    statuses = {0: rpb.Status.CONVERGED, 2: rpb.Status.INFEASIBLE, 3: rpb.Status.UNBOUNDED}
    seen = set()
    for seed in range(60):
        rng = np.random.default_rng(seed)
        cost, rows, upper = rng.normal(size=8), rng.normal(size=(12, 8)), rng.normal(size=12) + 0.5
        exact = scipy.optimize.linprog(cost, rows, upper, options={"presolve": False})
        scales = 10.0 ** rng.integers(-3, 4, 12)
        solution = linear_program(cost, scales[:, None] * rows, scales * upper, method=NEWTON)
        assert solution.status == statuses[exact.status], seed
        seen.add(exact.status)
    assert seen == set(statuses)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_narrow_contradiction_is_infeasible_even_if_the_loss_falls_along_it(sign, float32):
    limits = [rpb.Constraint(lambda x, _: x.sum(), *pair) for pair in ((None, 1), (1.0001, None))]
    solution = newton(lambda x, c: c @ x, np.zeros(2), np.array([1.0, sign]), constraints=limits)
    assert solution.status == rpb.Status.INFEASIBLE
    assert_allclose(solution.violation, 5e-5, rtol=1e-2)


def test_rows_that_meet_far_away_only_through_their_rounding_are_infeasible(float32):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        rows, cost = rng.normal(size=(12, 8)), rng.uniform(size=8)
        rows[-1] = -rows[:2].mean(0)
        upper = np.r_[rows[:2].sum(1), np.full(9, np.inf), rows[-1].sum() - 0.01]
        assert linear_program(cost, rows, upper, np.float32).status == rpb.Status.INFEASIBLE, seed


@pytest.mark.slow
@pytest.mark.parametrize("seed", [927, 663], ids=["curved", "free to drift"])
def test_it_proves_infeasibility_with_no_other_method(seed):
    assert random_programs.draw(seed).solve(method=NEWTON).status == rpb.Status.INFEASIBLE


@pytest.mark.slow
def test_equalities_that_only_rounding_contradicts_are_met(float32):
    margins = np.random.default_rng(0).dirichlet(np.ones(5), size=2)
    costs = abs(np.arange(5.0)[:, None] - np.arange(5))
    limits = [
        rpb.Constraint(lambda plan, axis=axis: plan.sum(axis), mass, mass)
        for axis, mass in enumerate(margins)
    ]
    solution = newton(
        lambda plan: jnp.sum(costs * plan), np.zeros((5, 5)), bounds=(0, None), constraints=limits
    )
    assert solution.success
    assert_allclose(solution.fun, abs(np.cumsum(margins[0] - margins[1])).sum(), rtol=1e-5)


@pytest.mark.slow
def test_it_lands_on_its_kinks_and_works_in_float64_inside_float32(float32):
    powers = (np.linspace(0, 1, 30)[:, None] ** np.arange(6)).astype(np.float32)
    heights = np.cos(9 * powers[:, 1])

    def loss(x):
        return jnp.sum((powers @ x[:6] - heights) ** 2) + jnp.abs(x[6]) + x[6] / 2

    solution = newton(loss, np.ones(7))
    exact = np.linalg.lstsq(powers.astype(float), heights.astype(float))[0]
    assert (solution.x.dtype, solution.fun.dtype) == (np.float32, np.float32)
    assert_allclose(solution.x, np.append(exact, 0), rtol=2e-7)


def test_it_leaves_a_saddle_point_and_a_concave_kink():
    saddle = newton(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, np.zeros(2))
    kink = newton(lambda x: x @ x - 2 * jnp.abs(x[0]), np.zeros(2))
    for solution in (saddle, kink):
        assert solution.success
        assert_allclose(abs(solution.x), [1, 0], atol=1e-9)


def test_kinks_that_cancel_are_no_minimum():
    def loss(x):
        return jnp.sum(jnp.maximum(x, 0) - jnp.maximum(-x, 0) + x**2 / 2)

    solution = newton(loss, np.ones(2))
    assert not solution.success or np.allclose(solution.x, -1)


@pytest.mark.slow
def test_a_concave_sum_of_the_largest_is_not_taken_for_unbounded():
    solution = newton(lambda x: x @ x / 2 - largest(jnp, x, 2), np.arange(4.0))
    assert solution.status == rpb.Status.STALLED


@pytest.mark.slow
def test_a_kink_that_gains_from_rising_is_held_on_its_value():
    sphere = rpb.Constraint(jnp.linalg.norm, 2, 2)
    solution = newton(lambda x: jnp.sum((x - 0.5) ** 2), np.arange(3.0), constraints=sphere)
    assert solution.success
    assert_allclose(solution.x, 2 / 3**0.5, rtol=1e-9)


@pytest.mark.slow
def test_a_kink_that_the_loss_pays_for_is_not_held_for_an_inactive_limit():
    goal, size = np.array([3.0, 0.5, -2.0]), lambda x: jnp.abs(x).sum()
    for least, best in ((1, [2, 0, -1]), (3.5, [2.25, 0, -1.25])):
        solution = newton(
            lambda x: jnp.sum((x - goal) ** 2) / 2 + size(x),
            goal,
            constraints=rpb.Constraint(size, lower=least),
        )
        assert solution.success or least > 3
        assert not solution.success or np.allclose(solution.x, best, atol=1e-12)


@pytest.mark.slow
def test_a_start_of_0_takes_its_unit_from_the_constraints():
    """The least stretch of a chain of springs, which share one unit of stiffness."""

    def unbalanced(design):
        tensions = design["k"] * jnp.diff(design["u"], prepend=0)
        return jnp.diff(tensions, append=1)

    x0 = {"k": np.full(40, 1 / 40), "u": np.zeros(40)}
    limits = [rpb.Constraint(unbalanced, 0, 0), rpb.Constraint(lambda d: d["k"].sum(), upper=1)]
    bounds = {"k": 0, "u": None}, None
    solution = newton(lambda design: design["u"][-1], x0, bounds=bounds, constraints=limits)
    assert solution.success
    assert solution.nfev < 40
    assert_allclose(solution.fun, 40**2, rtol=1e-9)


@pytest.mark.slow
def test_a_fallback_that_runs_out_does_not_lose_its_point():
    def solve(**options):
        unread = lambda x: jnp.sum((x - 3) ** 2) + 9 * jnp.sqrt(jnp.abs(x[0] - 2 * x[1]) + 1)  # noqa: E731
        inside = rpb.Constraint(lambda x: x @ x + x[0], upper=1)
        return rpb.minimize(unread, np.array([0.5, 0.0]), constraints=inside, **options)

    alone = solve(method=NEWTON)
    assert alone.status == rpb.Status.STALLED
    for more in range(1, 25):
        solution = solve(max_evals=int(alone.nfev) + more)
        assert solution.violation <= max(alone.violation, 1e-7)
        assert solution.fun <= alone.fun or solution.violation < alone.violation


def test_a_wrong_rule_is_no_success():
    @jax.custom_jvp
    def square(x):
        return x**2

    square.defjvps(lambda change, _, x: (2 * x + 1e-1) * change)
    assert not newton(lambda x: jnp.sum(square(x) + x), np.full(2, -9.0)).success


def test_each_evaluation_is_within_the_bounds_and_in_the_history(dtype):
    seen = []

    def loss(x):
        jax.debug.callback(seen.append, x["shares"])
        distance = jnp.abs(x["phase"] - (1 + 2j)) ** 2
        return distance + jnp.sum(jnp.abs(x["shares"] - np.array([-1, 0.5, 2]))), {"d": distance}

    x0, limits = (
        {"phase": 0j, "shares": np.full(3, 5.0)},
        [{"phase": None, "shares": n} for n in (0, 1)],
    )
    solution = newton(loss, x0, bounds=limits, has_aux=True, history=True)
    jax.effects_barrier()
    assert_array_equal(solution.x["shares"], [0, 0.5, 1])
    assert_allclose(solution.x["phase"], 1 + 2j, rtol=1e-6)
    assert solution.aux["d"] < 1e-12
    assert solution.phases == {"Newton": len(seen)}
    assert_array_equal(solution.history.trial[:, 2:], seen)
    assert 0 <= np.min(seen) <= np.max(seen) <= 1


@pytest.mark.slow
def test_sparse_matrices_and_loops_are_widened_too(float32):
    rows = BCOO.fromdense(jnp.asarray(ROWS))

    def loss(x):
        halved = jax.lax.scan(
            lambda total, row: (total + row**2 / 2, None), 0.0, rows @ x - TARGETS
        )
        return halved[0]

    single = [array.astype(np.float32).astype(float) for array in (ROWS, TARGETS)]
    assert_allclose(newton(loss, np.zeros(6)).x, np.linalg.lstsq(*single)[0], rtol=2e-7)


@pytest.mark.parametrize(
    ("loss", "options", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x))[-1], {}, "semidefinite"),
        (lambda x: (x @ x, 2 * x), {"value_and_grad": True}, "second derivatives"),
        (lambda x: x @ x, {"noise": rpb.Noise(0.1)}, "noise"),
    ],
)
def test_it_says_what_it_cannot_take(loss, options, reason):
    with pytest.raises(ValueError, match=reason):
        newton(loss, np.ones(2), **options)


def test_ask_and_tell_is_refused():
    with pytest.raises(ValueError, match=r"only rpb\.minimize"):
        rpb.init(np.ones(2), method=NEWTON)


@pytest.mark.slow
def test_the_default_turns_to_it_where_split_is_slow():
    signal = np.sin(np.linspace(0, 3, 150) ** 2) + np.random.default_rng(0).normal(size=150) / 5

    def loss(xp, x):
        return conic.squares(xp, x - signal) / 2 + 3000 * xp.sum(xp.abs(xp.diff(x, 4)))

    solution = rpb.minimize(lambda x: loss(jnp, x), np.zeros(150))
    assert solution.success
    assert list(solution.phases) == ["Split", "Newton"]
    assert_allclose(
        solution.fun, conic.optimum(conic.program(loss(cp, cp.Variable(150)), [])), 1e-6
    )


def test_the_multipliers_derivative_owes_nothing_to_another_variables_size():
    rows = ROWS[:2, :3]

    def multipliers(upper, far):
        goal = jnp.append(rows.T @ np.array([3.0, 2.0]), far)
        limit = rpb.Constraint(lambda x: rows @ x[:3], upper=upper)
        return newton(
            lambda x: jnp.sum((x - goal) ** 2) / 2, np.zeros(4), constraints=limit
        ).multipliers[0]

    found = jax.jit(jax.vmap(jax.jacrev(multipliers), (None, 0)))(
        np.zeros(2), np.array([1, 1e4, 1e8])
    )
    assert_allclose(found, [-np.linalg.inv(rows @ rows.T)] * 3, rtol=1e-9)


@pytest.mark.slow
def test_a_kink_of_no_weight_has_a_derivative_by_that_weight(float32):
    heights = 1e4 + np.array([0, 0.25, 0.125, 0.5, 1, 0.75])

    def solved(weight):
        def loss(x):
            return jnp.sum((x - heights) ** 2) / 2 + weight * jnp.abs(jnp.diff(x)).sum()

        solution = rpb.minimize(loss, np.zeros(6))
        return solution.x, solution.fun

    x, fun = jax.jacfwd(solved)(0.0)
    assert_allclose(x, [1, -2, 2, 0, -2, 1], atol=1e-5)
    assert_allclose(fun, 1.5, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("entropy", [lambda x: -x * jnp.log(x), jax.scipy.special.entr])
def test_entropy_on_the_simplex_gives_the_softmax_and_its_jacobian(entropy, float32):
    def shares(values):
        whole = rpb.Constraint(jnp.sum, 1, 1)
        loss = lambda x: -0.02 * entropy(x).sum() - values @ x  # noqa: E731
        return newton(loss, np.full(4, 0.25), bounds=(0, None), constraints=whole).x

    values = jnp.array([1, 0.9, 0.2, -0.5])
    exact = scipy.special.softmax(np.asarray(values, float) / 0.02)
    found, pull_back = jax.vjp(shares, values)
    assert_allclose(found, exact, atol=1e-7)
    jacobian = (np.diag(exact) - np.outer(exact, exact)) / 0.02
    assert_allclose(jax.vmap(pull_back)(jnp.eye(4))[0], jacobian, atol=1e-6)


@pytest.mark.slow
def test_a_kink_on_a_bound_beside_a_small_slack_has_the_exact_gradient():
    hard = portfolio.Markets(*(a[[2482, 2941, 3144, 3777]] for a in portfolio.markets(10_000)))

    def weights(forecast, held):
        limits = {
            "bounds": (0, portfolio.CAP),
            "constraints": rpb.Constraint(lambda w, *_: w.sum(), 1, 1),
        }
        return newton(portfolio.loss, held, (forecast, held), **limits).x

    with jax.enable_x64(False):
        found = jax.jit(portfolio.gradient(jax.vmap(weights)))(hard)
    assert_allclose(found, active_set.reference(hard).gradients, atol=1e-5)


@pytest.mark.slow
def test_a_float32_layer_lowers_for_cuda_with_no_callback(float32):
    def projected(goal):
        whole = rpb.Constraint(jnp.sum, 1, 1)
        return newton(lambda x: jnp.sum((x - goal) ** 2), goal, bounds=(0, 1), constraints=whole).x[
            0
        ]

    layer = jax.jit(jax.grad(lambda goals: jax.vmap(jax.jit(projected))(goals).sum()))
    text = layer.trace(jnp.ones((5, 3))).lower(lowering_platforms=("cuda",)).as_text()
    assert "callback" not in text
    assert "xf64>" in text


@pytest.mark.parametrize("coupling", [0.0, 1.0])
def test_a_start_that_rounding_has_left_beside_zero_is_no_unit(coupling):
    """Those entries have a slope from the start, or only once the first has moved."""

    def loss(x, coupling):
        return jnp.cosh(x[0] - 2) + jnp.sum(jnp.cosh(x[1:] - 1 + coupling * (2 - x[0])))

    solution = newton(loss, np.append(1, np.full(30, 1e-18)), coupling)
    assert solution.success or coupling
    assert not solution.success or solution.fun == pytest.approx(31)
