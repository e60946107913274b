"""JAX's transformations around a solve, in any order."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import l1


def loss(x, goal):
    return jnp.sum((x - goal) ** 2) / 2 + l1(x, 0)


def second(x, goal):
    return x[1]


LIMITS = {
    "free": {},
    "bounds": {"bounds": (-1.5, None)},
    "constraints": {"constraints": rpb.Constraint(second, lower=-1.5)},
}
# One variable moves with the goal, and one lies on its kink or, if there is one, on its limit.
GOALS = np.array([[3.0, 0.5], [-2.0, -4.0], [0.25, 2.0]])


def solved(goal, kind, max_evals=500):
    return rpb.minimize(loss, jnp.zeros(2), goal, max_evals=max_evals, **LIMITS[kind])


def closed_form(goal, kind):
    shrunk = jnp.sign(goal) * jnp.maximum(jnp.abs(goal) - 1, 0)
    return shrunk if kind == "free" else jnp.maximum(shrunk, -1.5)


def mapped(function):
    return lambda goal: jnp.array([1.0, 2, 3]) @ jax.vmap(function)(goal + GOALS)


def scanned(function):
    def step(total, shift):
        return total + function(shift + total / 16), None

    return lambda goal: jax.lax.scan(step, goal, jnp.asarray(GOALS))[0]


# Each turns a function from two numbers to two numbers into another.
TRANSFORMS = {
    "jit": jax.jit,
    "vmap": mapped,
    "grad": lambda function: jax.grad(lambda goal: function(goal) @ jnp.array([2.0, -3])),
    "jvp": lambda function: lambda goal: jax.jvp(function, (goal,), (jnp.array([2.0, -3]),))[1],
    "scan": scanned,
    "checkpoint": jax.checkpoint,
}


def transformed(function, *names):
    """The first name is the outermost."""
    for name in reversed(names):
        function = TRANSFORMS[name](function)
    return function


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(TRANSFORMS, repeat=2)))
@pytest.mark.parametrize("kind", LIMITS)
def test_every_pair_traces_unless_it_is_a_second_derivative(kind, outer, inner):
    function = transformed(lambda goal: solved(goal, kind).x, outer, inner)
    if {outer, inner} <= {"grad", "jvp"}:
        with pytest.raises(NotImplementedError, match="Second derivatives"):
            jax.eval_shape(function, jnp.zeros(2))
    else:
        assert jax.eval_shape(function, jnp.zeros(2)) == jax.ShapeDtypeStruct((2,), np.float32)


@pytest.mark.usefixtures("float32")
def test_a_training_step_gives_nan_for_the_member_that_failed_and_no_other():
    def total(goals, budgets):
        return jax.vmap(lambda goal, budget: solved(goal, "free", budget).x)(goals, budgets).sum()

    expected = np.array([[1.0, 0], [1, 1], [0, 1]])
    assert_allclose(jax.grad(total)(GOALS, np.array([500, 500, 500])), expected, atol=1e-5)
    expected[1] = np.nan
    assert_allclose(jax.grad(total)(GOALS, np.array([500, 2, 500])), expected, atol=1e-5)
