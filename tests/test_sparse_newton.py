"""`Newton` with sparse matrices, against Clarabel and closed forms."""

import functools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import jax_rpb as rpb
from benchmarks.problems import sparse
from benchmarks.references import conic
from jax_rpb.multipliers.newton import design, problem
from jax_rpb.program.kinks import lifting
from jax_rpb.program.kinks.epigraph import Epigraph
from tests.helpers import compilations
from tests.test_kinks import X, summed
from tests.test_kinks_in_loops import CONVEX, NONCONVEX

N = 3000
RNG = np.random.default_rng(0)
SEEN, GOAL = sparse.series(N), RNG.normal(size=N)
trend = functools.partial(sparse.trend_loss, jnp)


def clarabels_trend(seen, weight):
    x = cp.Variable(N)
    return conic.optimum(cp.Problem(cp.Minimize(sparse.trend_loss(cp, x, seen, weight)))), x.value


def test_a_stiff_chain_in_float32_and_again_on_new_data(float32):
    def doubled(*given):  # the manual's example may have compiled `trend` itself
        return 2 * trend(*given)

    for number, seen in enumerate((SEEN, SEEN[::-1] + 1)):
        with compilations("") as compiled:
            solution = rpb.minimize(doubled, np.zeros(N), (seen, 200.0))
        assert bool(compiled) != bool(number)
        assert (solution.status, list(solution.phases)) == (rpb.Status.CONVERGED, ["Newton"])
        assert solution.nfev < 35
        assert_allclose(solution.x, clarabels_trend(seen, 200)[1], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_parallel", [False, True])
def test_its_gradient_needs_no_callback(is_parallel, monkeypatch):
    """With the kinks that are active held at 0, the solution moves along a projection."""
    monkeypatch.setattr(design, "is_parallel", lambda: is_parallel)
    n = 400 + is_parallel  # another program, which has no design yet

    def solved(weight):
        x = rpb.minimize(trend, np.zeros(n), (SEEN[:n], weight)).x
        return GOAL[:n] @ x, x

    slope = jax.jit(jax.grad(solved, has_aux=True)).trace(20.0)
    assert not re.search("callback", slope.lower(lowering_platforms=("cuda",)).as_text())
    found, x = slope.lower().compile()(20.0)
    differences = np.diff(np.eye(n), 2, axis=0)
    is_free = np.abs(differences @ x) > 1e-10
    basis = scipy.linalg.null_space(differences[~is_free])
    pull = np.sign(differences @ x)[is_free] @ differences[is_free]
    assert_allclose(found, -(GOAL[:n] @ basis) @ (pull @ basis), rtol=1e-6)


def norms(xp, rows):
    return jnp.linalg.norm(rows, axis=1) if xp is jnp else cp.norm(rows, axis=1)


def every_kind(xp, x):
    """Pairs, a large maximum, cones and nested kinks; a running sum; and two dense terms."""
    steps, n = xp.diff(x), x.shape[0]
    pairs = xp.reshape(x, (n // 2, 2), order="C")
    kinks = xp.sum(xp.maximum(xp.abs(steps) - 0.3, 0)) + 9 * xp.max(xp.abs(x - GOAL[:n]))
    smooth = (
        conic.squares(xp, x - GOAL[:n]) + (xp.sum(x) - 7) ** 2 + conic.squares(xp, x - xp.mean(x))
    )
    return kinks + smooth + xp.sum(norms(xp, pairs)) + 0.1 * xp.sum(xp.abs(xp.cumsum(x)))


def test_every_kind_of_kink_and_of_limit():
    x, n = cp.Variable(200), 200

    def limited(xp, level):
        return [
            (lambda x: xp.sum(xp.abs(x)), None, 30.0),
            (lambda x: x[:20] - x[-20:], -0.1, 0.2),
            (lambda x: xp.sum(x[::2]), level, level),
        ]

    for level in (5.0, 31.0):
        best = conic.optimum(
            conic.program(
                every_kind(cp, x),
                [(x, -0.8, 1), *((f(x), *ends) for f, *ends in limited(cp, level))],
            )
        )
        call = functools.partial(every_kind, jnp), np.zeros(n)
        options = {
            "bounds": (-0.8, 1),
            "constraints": [rpb.Constraint(*c) for c in limited(jnp, level)],
        }
        solution = rpb.minimize(*call, method=rpb.Newton(), **options)
        assert solution.status == (rpb.Status.CONVERGED if level < 30 else rpb.Status.INFEASIBLE)
        assert solution.nfev < 80
        assert level > 30 or solution.fun == pytest.approx(best, rel=1e-8)
    assert "its sparse matrix" in rpb.explain(*call, **options).plan


@pytest.mark.slow
def test_twenty_thousand_constraints(float32):
    goal = RNG.normal(size=20_000).astype(np.float32)
    below = rpb.Constraint(lambda x: x, upper=0)
    solution = rpb.minimize(lambda x: jnp.sum((x - goal) ** 2), 0 * goal, constraints=below)
    assert solution.success
    assert_allclose(solution.x, np.minimum(goal, 0), atol=1e-9)
    assert_allclose(solution.multipliers[0], 2 * np.maximum(goal, 0), atol=1e-6)


@pytest.mark.slow
def test_a_long_unstable_rollout_with_curved_dynamics():
    """The optimum brings the state to 0 at once, and the start lets it grow a million times."""

    def loss(controls):
        def step(state, control):
            return 1.02 * state + 0.1 * jnp.sin(state) + control, 3 * jnp.abs(state)

        return jax.lax.scan(step, 0.5, controls)[1].sum() + jnp.abs(controls).sum()

    solution = rpb.minimize(loss, np.zeros(600))
    assert (solution.success, list(solution.phases)) == (True, ["Newton"])
    assert_allclose(solution.x[0], -0.51 - 0.1 * np.sin(0.5))
    assert_allclose(solution.fun, 1.5 - solution.x[0], rtol=1e-8)


@pytest.mark.parametrize(
    "name", ["rows", "a queue", "nested loops", "a loop in a cond", "saturation"]
)
def test_lifted_states_have_no_defects_just_where_they_are_true(name, monkeypatch):
    monkeypatch.setattr(lifting, "LONG", 2)
    oracle, parameters = summed((CONVEX | NONCONVEX)[name][1])
    epigraph = Epigraph(oracle, lifts=True)
    levels = np.zeros(sum(block.groups for block in epigraph.blocks))
    true, lifted = jax.jit(epigraph.values)(parameters, X), jax.jit(epigraph.values)
    assert_allclose(true.objective, oracle.value(X, parameters), rtol=1e-12)
    assert_allclose(lifted(parameters, true.variables, levels).rows, true.rows, atol=1e-12)
    moved = true.variables.at[len(X) + epigraph.defects - 1].add(1)
    assert_allclose(lifted(parameters, moved, levels).rows[epigraph.defects - 1], 1)


def fit(x, matrix):
    return jnp.sum((x - GOAL[:1500]) ** 2) / 2 + jnp.abs(matrix @ x).sum()


def shifted(by, scale=1.0):
    return scale * scipy.sparse.eye_array(1500, format="csr")[np.roll(np.arange(1500), by)]


@pytest.mark.slow
def test_scipys_matrices_work_and_only_a_new_pattern_compiles():
    for by, scale, is_new in ((1, 1.0, True), (1, 2.0, False), (2, 1.0, True)):
        matrix = shifted(by, scale)
        with compilations("wide") as compiled:
            solution = rpb.minimize(fit, np.zeros(1500), matrix, method=rpb.Newton())
        assert_allclose(solution.x, (GOAL - np.clip(GOAL, -scale, scale))[:1500], atol=1e-10)
        assert bool(compiled) == is_new


@pytest.mark.parametrize("kind", [scipy.sparse.csr_matrix, scipy.sparse.csc_array])
def test_a_scipy_matrix_means_what_it_does_in_scipy(kind):
    matrix, start = kind(np.array([[1.0, 2.0], [0.0, 3.0]])), np.array([5.0, 7.0])
    times = (lambda a, x: a * x) if kind is scipy.sparse.csr_matrix else (lambda a, x: a @ x)
    for fun in (
        lambda x, a: jnp.abs(times(-(2 * a).T, x) + 1).max(),
        lambda x, a: jnp.abs(a.toarray() @ x).max(),
    ):
        found = rpb.minimize(fun, start, matrix, method=rpb.Classic(), max_evals=1).fun
        assert_array_equal(found, fun(start, matrix))


@pytest.mark.slow
def test_traced_indices_fall_back():
    def solve(matrix, method=None):
        return rpb.minimize(fit, np.zeros(1500), matrix, method=method)

    matrix = BCOO.from_scipy_sparse(shifted(1))
    assert jax.eval_shape(solve, matrix).x.shape == (1500,)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_RPB_MEMORY_LIMIT_GB", "0.1")
        with pytest.raises(ValueError, match="its indices are traced"):
            jax.eval_shape(solve, matrix, rpb.Newton())


def test_explain_says_when_the_fill_would_pass_the_memory_limit(monkeypatch):
    others = RNG.permutation(N), RNG.permutation(N)

    def tangled(x):
        return trend(x, SEEN, 1.0) + sum(jnp.abs(x - x[other]).sum() for other in others)

    monkeypatch.setenv("JAX_RPB_MEMORY_LIMIT_GB", "0.05")
    assert rpb.explain(trend, np.zeros(N), (SEEN, 1.0)).method == "Newton"
    found = rpb.explain(tangled, np.zeros(N))
    assert found.method == "Split"
    assert "past the memory limit, and sparse ones would be too full" in found.plan


@pytest.mark.slow
def test_an_image_compiles_newton_only_where_it_is_reached():
    def loss(x):
        return jnp.sum(x**2) + jnp.abs(jnp.diff(x, axis=0)).sum() + jnp.abs(jnp.diff(x)).sum()

    image = np.ones((40, 40))
    assert "goes on to Newton" in rpb.explain(loss, image).plan
    with jax.enable_x64(False):  # `Newton` alone would bring float64 in
        assert "f64" not in str(jax.make_jaxpr(lambda x: rpb.minimize(loss, x).x)(image))


@pytest.mark.slow
def test_a_pattern_that_is_too_sparse_hands_over(monkeypatch):
    def without_an_entry(*arguments):
        found = true_pattern(*arguments)
        found.data[0] = False
        found.eliminate_zeros()
        return found

    true_pattern, goal = problem.pattern_of, np.repeat([0.0, 1.0], 125)
    monkeypatch.setattr(problem, "pattern_of", without_an_entry)
    solution = rpb.minimize(functools.partial(trend, order=1), goal, (goal, 5.0))
    assert (solution.method, solution.success) == ("Newton", True)
    assert "Split" in solution.phases
    assert_allclose(solution.x, np.repeat([0.04, 0.96], 125), atol=1e-4)
