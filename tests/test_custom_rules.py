"""A derivative rule gives slopes. The value is the function's own, and its name means nothing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import log_ndtr
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.program import kinks
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form, trace_oracle
from tests.helpers import l1

GOAL = np.array([1.0, -2.0])


@jax.custom_jvp
def off_by_jvp(z):
    return jnp.sinh(z)


off_by_jvp.defjvp(lambda z, dot: (jnp.sinh(*z) + 1, jnp.cosh(*z) * dot[0]))


@jax.custom_vjp
def off_by_vjp(z):
    return jnp.sinh(z)


off_by_vjp.defvjp(lambda z: (3 - jnp.sinh(z), z), lambda z, dot: (jnp.cosh(z) * dot,))


def through_both(x, goal):
    residuals = jnp.stack([off_by_jvp(x[0] - goal[0]), jax.jit(off_by_vjp)(x[1] - goal[1])])
    return 2 + jnp.abs(residuals).sum(), residuals


@pytest.mark.parametrize("method", [rpb.Adaptive(), rpb.Split()], ids=["Adaptive", "Split"])
def test_the_value_is_the_functions_whatever_its_rule_returns(method):
    solution = rpb.minimize(through_both, np.zeros(2), GOAL, has_aux=True, method=method)
    value, residuals = through_both(solution.x, GOAL)
    assert solution.success
    assert_allclose(solution.x, GOAL, atol=1e-6)
    assert_allclose([solution.fun, *solution.aux], [value, *residuals], rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("rule", [off_by_jvp, off_by_vjp])
@pytest.mark.parametrize("inside", ["nothing", "scan", "vmap", "checkpoint"])
def test_value_and_grad_keeps_the_value(rule, inside, dtype):
    def loss(x, f=rule):
        each = {"scan": functools.partial(jax.lax.map, f), "vmap": jax.vmap(f)}
        return jnp.sum(each.get(inside, jax.checkpoint(f) if inside != "nothing" else f)(x) ** 2)

    points = np.array([[0.5, -1.0]], dtype)
    value, grad = jax.jit(jax.vmap(rpb.value_and_grad(loss)))(points)
    assert_allclose(value, np.sum(np.sinh(points) ** 2), rtol=1e-5)
    assert_allclose(grad, np.sinh(2 * points), rtol=1e-5)


def one_triangle(x):
    matrix = jnp.array([[x[0], 0], [x[1] - 1, -x[0]]])
    return jnp.linalg.eigh(matrix, symmetrize_input=False)[0][-1] + 0.75 * jnp.abs(x[1] + 1)


def test_eigh_of_one_triangle_reaches_its_minimum(dtype):
    solution = rpb.minimize(one_triangle, np.zeros(2))
    assert solution.success
    assert_allclose([solution.fun, jax.jit(one_triangle)(solution.x)], 1.5, rtol=1e-5)


@pytest.mark.parametrize(
    "loss",
    [one_triangle, lambda x: through_both(x, GOAL)[0], lambda x: jax.nn.softplus(x).sum()],
    ids=["eigh", "rules", "softplus"],
)
def test_the_value_is_kept_inside_shard_map(loss):
    mesh, rows = jax.sharding.Mesh(jax.devices()[:1], "rows"), jax.P("rows")
    mapped = jax.shard_map(jax.vmap(loss), mesh=mesh, in_specs=rows, out_specs=rows)
    points = np.array([[0.3, 0.4]])
    found = jax.jit(rpb.value_and_grad(lambda points: mapped(points)[0]))(points)
    expected = jax.jit(lambda x: (loss(x), rpb.value_and_grad(loss)(x)[1]))(points[0])
    assert_allclose(np.append(*found), np.append(*expected), rtol=1e-12)


@pytest.mark.parametrize(
    "function",
    [
        lambda a: jnp.linalg.eigh(a, "U", symmetrize_input=False)[0],
        lambda a: jnp.linalg.eigh(a + 1j * a.T**2, "L", symmetrize_input=False)[0],
        lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False),
    ],
    ids=["upper", "complex", "cholesky"],
)
def test_slopes_are_those_of_the_triangle_that_is_read(function):
    loss = jax.jit(lambda a: jnp.sum(function(a) ** 3))
    matrix, steps = np.array([[3.0, 0.2], [-1.0, 2.0]]), 1e-6 * np.eye(4).reshape(4, 2, 2)
    value, grad = jax.jit(rpb.value_and_grad(loss))(matrix)
    differences = [(loss(matrix + step) - loss(matrix - step)) / 2e-6 for step in steps]
    assert_allclose(value, loss(matrix), rtol=1e-12)
    assert_allclose(grad.ravel(), differences, atol=1e-6)


def distance(x):
    return np.abs(np.asarray(x) - GOAL).sum().astype(x.dtype)


class Simulator:
    def __init__(self, offset=0.0):
        self.offset, self.value_calls, self.both_calls = offset, 0, 0

    def value(self, x):
        self.value_calls += 1
        return distance(x)

    def slope(self, x):
        return np.sign(np.asarray(x) - GOAL).astype(x.dtype)

    def both(self, x):
        self.both_calls += 1
        return distance(x) + self.offset, self.slope(x)

    def loss(self, x, kind):
        @jax.custom_vjp
        def simulated(x):
            return jax.pure_callback(self.value, x[0], x)

        forward = {
            "itself": lambda x: (simulated(x), jax.pure_callback(self.slope, x, x)),
            "another": lambda x: jax.pure_callback(self.both, (x[0], x), x),
            "a formula": lambda x: (l1(x, GOAL) + 1, jnp.sign(x - GOAL)),
        }
        simulated.defvjp(forward[kind], lambda slope, dot: (dot * slope,))
        value = simulated(x)
        return value, 2 * value


@pytest.mark.parametrize("kind", ["itself", "a formula"])
def test_a_callback_under_a_rule_runs_once_for_each_evaluation(kind):
    simulator = Simulator()
    solution = rpb.minimize(simulator.loss, np.zeros(2), kind, has_aux=True)
    assert solution.success
    assert simulator.value_calls == solution.nfev
    assert solution.fun == distance(solution.x) < 1e-8


def test_a_rule_with_a_callback_of_its_own_is_checked_at_the_end(dtype):
    simulator = Simulator()
    for simulator.offset, status in ((0.0, rpb.Status.CONVERGED), (0.5, rpb.Status.STALLED)):
        simulator.value_calls = simulator.both_calls = 0
        solution = rpb.minimize(simulator.loss, np.zeros(2), "another", has_aux=True)
        assert (solution.status, simulator.both_calls) == (status, solution.nfev)
        assert simulator.value_calls <= 2
        assert solution.aux / 2 == solution.fun == pytest.approx(0, abs=1e-5)


def reading(function):
    x = np.ones((2, 3))
    return kinks.read(trace_oracle(lambda x: function(x).sum(), [], Form(Layout.of(x)))[0])


@pytest.mark.parametrize("name", ["softmax_l1", "logaddexp", "_logsumexp", "log_ndtr", "hypot"])
def test_a_function_is_read_alike_under_any_name(name):
    def read_as(name):
        def function(a, b):
            return jnp.abs(jnp.sin(a)) + b

        function.__name__ = name
        function.__code__ = function.__code__.replace(co_name=name, co_filename="ufuncs.py")
        ruled = jax.custom_jvp(function)
        ruled.defjvp(lambda primals, dots: jax.jvp(function, primals, dots))
        found = [reading(lambda x, f=f: f(x, x)) for f in (ruled, jax.jit(function))]
        return [(each.opaque, each.multipliers) for each in found]

    assert read_as(name) == read_as("plain")
    assert read_as(name)[0][0]


@pytest.fixture
def softmax_with_a_rule():
    jax.config.update("jax_softmax_custom_jvp", True)
    yield
    jax.config.update("jax_softmax_custom_jvp", False)


SMOOTH = {
    "softplus": jax.nn.softplus,
    "log_sigmoid in float32": lambda x: jax.nn.log_sigmoid(x.astype(np.float32)),
    "logaddexp2": lambda x: jnp.logaddexp2(x, 1),
    "log_ndtr": log_ndtr,
    "under vmap": lambda x: jax.vmap(jnp.logaddexp, (1, None))(x, x[:, 0]),
    "in a scan": lambda x: jax.lax.map(jax.nn.softplus, x),
    "softmax": functools.partial(jax.nn.softmax, axis=0),
    "masked softmax": functools.partial(jax.nn.softmax, where=np.eye(2, 3) < 1),
}


@pytest.mark.usefixtures("softmax_with_a_rule")
@pytest.mark.parametrize("name", SMOOTH)
def test_jaxs_smooth_functions_are_known_by_their_formulas(name):
    found = reading(SMOOTH[name])
    assert (found.opaque, found.multipliers) == (False, ())


HYPOT = {
    "columns": jax.vmap(jnp.hypot, 1),
    "rows with columns": jax.vmap(jnp.hypot, (0, 1)),
    "an entry for each row": lambda a, b: jax.vmap(jnp.hypot)(a[0], b),
    "a vector for all columns": lambda a, b: jax.vmap(jnp.hypot, (1, None))(a, b[0]),
    "all pairs": lambda a, b: jax.vmap(jnp.hypot, (0, None))(a[0], b[0]),
    "in a call that rounds": jax.jit(lambda a, b: jnp.hypot(a, b.astype(int).astype(float))),
}


@pytest.mark.parametrize("name", HYPOT)
def test_hypot_is_read_with_the_entries_that_it_pairs(name):
    x, other, weights = np.random.default_rng(0).uniform(1, 9, (3, 2, 2))
    form = Form(Layout.of(x))
    oracle, parameters = trace_oracle(lambda x: (weights * HYPOT[name](x, other)).sum(), [], form)
    found = kinks.read(oracle)
    assert (found.opaque, len(found.multipliers)) == (False, 1)
    relaxed = jax.jit(found.relax)(x.ravel(), parameters, found.middles(), np.full(1, 1e12))
    assert_allclose(relaxed.augmented, relaxed.value, rtol=1e-10)
