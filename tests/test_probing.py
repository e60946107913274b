"""The derivative where the kinks cannot be read, as they cannot in a `switch` on x."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_rpb as rpb
from benchmarks.problems import differentiated
from jax_rpb.derivative.probing import manifold, pieces
from tests.helpers import l1

# Each compiles for seconds, so the dtypes share them out.
NAMES = {
    np.float64: ("group_lasso", "quantile", "enclosing_ball", "nonconvex"),
    np.float32: ("lasso", "svm", "chebyshev"),
}


def hidden(x, t, names, which, data):
    losses = [differentiated.loss(name) for name in names]
    return jax.lax.switch(which + (x[0] > 1e30), losses, x, t, data)


@functools.partial(jax.jit, static_argnums=0)
def jacobian(names, which, data):
    loss = functools.partial(hidden, names=names, which=which, data=data)
    return jax.jacrev(lambda t: rpb.minimize(loss, jnp.zeros(8), t).x)(jnp.zeros(3))


@pytest.mark.parametrize(
    "dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32], indirect=True
)
def test_jacobians(dtype):
    """NaN is a refusal, which float32 is allowed now and then. A wrong number never is."""
    args = np.zeros(3), NAMES[dtype], 0, differentiated.draw(NAMES[dtype][0], 0, 8)
    assert {bool(kink.unread) for kink in rpb.explain(hidden, np.zeros(8), args).kinks} == {True}
    errors = []
    for which, name in enumerate(NAMES[dtype]):
        for seed in range(10):
            expected = differentiated.reference(name, seed, 8, one_face=True).jacobian[0]
            found = jacobian(NAMES[dtype], which, differentiated.draw(name, seed, 8))
            errors.append(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    accuracy, refusals = (1e-3, 0) if dtype == np.float64 else (5e-2, 1)
    assert not (np.array(errors) > accuracy).any()
    assert np.isnan(errors).sum() <= refusals


def scaled_loss(loss, n):
    return pieces.ScaledLoss(rpb.value_and_grad(loss), jnp.full(n, 0.05), lambda x: x)


def test_a_kink_beside_the_solution_is_not_active():
    """The solution has `goal - 20` for its first entry, where that is positive."""

    @jax.jit
    def holds_at_zero(first):
        goal = jnp.array([first, 3, -7, 11, -15, 1])
        near = scaled_loss(lambda x: jnp.sum((x - goal) ** 2) / 2 + 20 * l1(x, 0), 6)
        return manifold.find_manifold(near, jnp.zeros(6), jnp.float32(1e-4)).holds

    with jax.enable_x64(False):
        assert [holds_at_zero(first) for first in (5.0, 19.99, 20.01)] == [True, True, False]


def test_a_probe_right_on_a_kink_is_on_no_piece():
    hinge = scaled_loss(lambda x: jnp.sum(jnp.maximum(x - 1, 0) + x**2), 2)
    is_clear = jax.jit(lambda x: pieces._is_clear(hinge, x, hinge.gradient(x), 0))
    assert is_clear(jnp.array([1.001, 2]))
    assert not is_clear(jnp.array([1.0, 2]))
