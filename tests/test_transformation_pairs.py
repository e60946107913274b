"""JAX's transformations around a solve, in any order."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb

pytestmark = pytest.mark.usefixtures("float32")

LIMITS = {
    "free": {},
    "bounds": {"bounds": (-1.5, None)},
    "constraints": {"constraints": rpb.Constraint(lambda x: x[1], lower=-1.5)},
}
# Each variable moves with its goal, lies on its kink or, if there is one, on its limit.
GOALS = np.array([[3.0, 0.5], [-2.0, -4.0], [0.25, 2.0]], np.float32)
WEIGHTS = np.array([2.0, -3.0], np.float32)


def shrink(goal, **options):
    """The first example of docs/derivatives.md."""
    return rpb.minimize(
        lambda x: jnp.sum((x - goal) ** 2) / 2 + jnp.abs(x).sum(), jnp.zeros(2), **options
    ).x


def closed_form(goal, lower=-np.inf):
    return jnp.maximum(jnp.sign(goal) * jnp.maximum(jnp.abs(goal) - 1, 0), lower)


def mapped(function):
    return lambda goal: jnp.array([1.0, 2, 3]) @ jax.vmap(function)(goal + GOALS)


def scanned(function):
    def step(total, shift):
        return total + function(shift + total / 16), None

    return lambda goal: jax.lax.scan(step, goal, GOALS)[0]


# Each turns a function from two numbers to two numbers into another.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mapped,
    "grad": lambda function: jax.grad(lambda goal: function(goal) @ WEIGHTS),
    "jvp": lambda function: lambda goal: jax.jvp(function, (goal,), (WEIGHTS,))[1],
    "scan": scanned,
    "checkpoint": jax.checkpoint,
}


def transformed(function, *names):
    """The first name is the outermost."""
    for name in reversed(names):
        function = TRANSFORMS[name](function)
    return function


def check_tracing(function, *names):
    function = transformed(function, *names)
    if sum(name in ("grad", "jvp") for name in names) > 1:
        with pytest.raises(NotImplementedError, match="Second derivatives"):
            jax.eval_shape(function, jnp.zeros(2))
    else:
        assert jax.eval_shape(function, jnp.zeros(2)) == jax.ShapeDtypeStruct((2,), np.float32)


@pytest.mark.quick
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(TRANSFORMS, repeat=2)))
@pytest.mark.parametrize("kind", LIMITS)
def test_every_pair_traces_unless_it_is_a_second_derivative(kind, outer, inner):
    check_tracing(functools.partial(shrink, **LIMITS[kind]), outer, inner)


@pytest.mark.parametrize("between", ["jit", "vmap", "scan", "checkpoint"])
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(["grad", "jvp"], repeat=2)))
def test_nothing_between_them_hides_a_second_derivative(outer, between, inner):
    check_tracing(shrink, outer, between, inner)


BATCHED = {
    "grad of vmap": jax.grad(lambda goals: jax.vmap(shrink)(goals).sum()),
    "vmap of grad": jax.vmap(jax.grad(lambda goal: shrink(goal).sum())),
    "jvp of vmap": lambda goals: jax.jvp(jax.vmap(shrink), (goals,), (jnp.ones((3, 2)),))[1],
}


@pytest.mark.parametrize(
    "order", [pytest.param("grad of vmap", marks=pytest.mark.quick), *list(BATCHED)[1:]]
)
def test_a_member_that_fails_gets_nan_and_the_others_their_derivatives(order):
    """Outside `jit`, where the solver looks at concrete results."""
    expected = np.array([[1.0, 0], [1, 1], [0, 1]])
    assert_allclose(BATCHED[order](jnp.asarray(GOALS)), expected, atol=1e-5)
    expected[1] = np.nan
    assert_allclose(BATCHED[order](jnp.asarray(GOALS).at[1, 0].set(np.inf)), expected, atol=1e-5)


@pytest.mark.slow
@jax.enable_x64(True)
def test_forward_mode_on_pytrees_closures_fun_and_aux_under_vmap():
    """The last member runs out of evaluations, and so has a finite `x` that is no solution."""

    def solve(goal, weight, x0, budget):
        def loss(x, given):
            fit = jnp.sum((x["v"] - given["goal"]) ** 2) / 2 + weight * jnp.abs(x["v"]).sum()
            return fit + jnp.abs(x["s"] - 2 * weight), (x["v"] @ x["v"], 7)

        args = ({"goal": goal, "n": jnp.arange(2)},)
        solution = rpb.minimize(loss, x0, args, has_aux=True, max_evals=budget, method=rpb.Newton())
        return solution.x, solution.fun, solution.aux[0]

    def exact(goal, weight, x0, _):
        v = jnp.sign(goal) * jnp.maximum(jnp.abs(goal) - weight, 0)
        fun = jnp.sum((v - goal) ** 2) / 2 + weight * jnp.abs(v).sum()
        return {"s": 2 * weight, "v": v}, fun, v @ v

    goal, x0 = jnp.array([2.0, 0.2, -1.0]), {"s": 0.0, "v": jnp.zeros(3)}
    given = goal, jnp.array([0.1, 0.5, 1.5, 0.5]), x0, jnp.array([999, 999, 999, 3])
    ours, theirs = (jax.vmap(jax.jacfwd(f, (0, 1, 2)), (None, 0, None, 0)) for f in (solve, exact))
    found, expected = jax.device_get((ours(*given), jax.jit(theirs)(*given)))
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a[:3], b[:3], atol=1e-4)
        assert np.isnan(a[3]).all()


@pytest.mark.slow
def test_a_gradient_through_a_scan_of_checkpointed_batches_within_bounds():
    order = "jit", "grad", "scan", "checkpoint", "vmap"
    options = LIMITS["bounds"] | {"method": rpb.Newton()}
    found = transformed(lambda goal: shrink(goal / 2, **options), *order)
    expected = transformed(lambda goal: closed_form(goal / 2, -1.5), *order)
    start = jnp.array([0.3, -0.7])
    assert_allclose(found(start), expected(start), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("axes", [(0, None), (None, 0)], ids=["x0", "what only the aux reads"])
def test_whatever_is_mapped_each_result_has_one_batch_axis(axes):
    """With a bar, the members step together, and `vmap` maps only the results that it must."""

    def total(goal):
        def solve(x0, extra):
            return rpb.minimize(
                lambda x: (jnp.abs(x - goal), extra * x), x0, has_aux=True, progress=True
            )

        batch = jax.vmap(solve, axes)(*(jnp.ones(() if axis is None else 3) for axis in axes))
        return jnp.sum(batch.x + batch.aux), batch

    gradient, batch = jax.eval_shape(jax.grad(total, has_aux=True), 1.0)
    assert gradient.shape == ()
    assert {leaf.shape[:1] for leaf in jax.tree.leaves(batch)} == {(3,)}
    assert batch._phases.ndim == batch.x.ndim + 1 == 2
