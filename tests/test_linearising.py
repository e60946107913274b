"""The parts of the derivative by multipliers, against differences and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jax_rpb.multipliers.linear.minres import minres
from jax_rpb.program import kinks, staging
from jax_rpb.program.kinks import sets
from jax_rpb.program.kinks.epigraph import Epigraph
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form

SETS = [
    (sets.Interval((), -1), (4, 3)),
    (sets.Ball((1,)), (4, 3)),
    (sets.Ball((1,), one_sided=True), (4, 3)),
    (sets.Simplex((1,)), (4, 3)),
    (sets.Simplex((0,), 2), (4, 3)),
    (sets.Diamond((1,)), (4, 3)),
    (sets.Diamond((0,), 2), (4, 3)),
    (sets.Eigenvalues((0, 1), 1), (4, 4)),
    (sets.Eigenvalues((0, 1), 2), (4, 4)),
    (sets.SingularValues((0, 1), 1), (3, 4)),
    (sets.SingularValues((0, 1), 3), (4, 3)),
]


@pytest.mark.parametrize(("over", "shape"), SETS, ids=str)
def test_a_projection_has_the_derivative_that_differences_give(over, shape):
    rng, project, jvp = np.random.default_rng(0), jax.jit(over.project), jax.jit(over.project_jvp)
    for size in (0, 0.1, 0.5, 1, 3):
        v, change = rng.normal(size=(2, *shape))
        if size == 0 and (isinstance(over, sets.Ball) and over.one_sided):
            continue  # that is its corner
        ahead, behind = (project(size * v + step * change) for step in (1e-6, -1e-6))
        assert_allclose(jvp(size * v, change), (ahead - behind) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: jnp.sum(jnp.abs(x) ** 2),
        lambda x: jnp.linalg.norm(x) ** 2,
        lambda x: jnp.sum(jnp.abs(x[:2] + 1j * x[2:]) ** 2),
        lambda x: 2 * optax.huber_loss(x).sum(),
    ],
)
def test_a_squared_kink_keeps_its_curvature_at_zero(loss):
    x = jnp.zeros(4)
    traced = staging.read((lambda x: loss(x) + abs(x[0] - 1), (), {}), Form(Layout.of(x)), x)
    reading = kinks.read(traced.program.oracle)

    def augmented(x):
        given = traced.parameters, reading.middles(), jnp.full(1, 1e3), reading.zeros()
        return reading.augmented_lagrangian(x, *given)[0]

    assert_allclose(jax.jit(jax.hessian(augmented))(x), 2 * np.eye(4), atol=1e-12)


def test_minres_solves_a_singular_indefinite_system_with_the_least_norm(dtype):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    values = np.append(np.geomspace(0.01, 1, 50) * (-1) ** np.arange(50), np.zeros(10))
    matrix, answer = (axes * values @ axes.T).astype(dtype), axes[:, :50] @ rng.normal(size=50)
    found, count = minres(lambda v: matrix @ v, lambda v: 3 * v, jnp.array(matrix @ answer), 0, 999)
    assert count < 999
    assert_allclose(found, answer, atol=1e4 * np.finfo(dtype).eps)


FITS = {
    "a sum of the largest": (lambda x: jax.lax.top_k(jnp.abs(x), 2)[0].sum(), True),
    "a concave one": (lambda x: -jax.lax.top_k(x, 2)[0].sum(), False),
    "convex in convex": (lambda x: jnp.maximum(jnp.abs(x) - 1, 0).sum(), True),
    "the same, negated twice": (lambda x: -jnp.min(1 - jnp.abs(x)), True),
    "capped": (lambda x: jnp.minimum(jnp.abs(x), 1).sum(), False),
    "capped by a maximum": (lambda x: -2 * jnp.maximum(-jnp.abs(x), -1).sum(), False),
    "inside an absolute value": (lambda x: jnp.abs(x.max() - 1), False),
}


@pytest.mark.parametrize("name", FITS)
def test_newton_is_not_asked_to_finish_where_it_would_hold_an_active_kink(name):
    (loss, fits), x = FITS[name], jnp.zeros(4)
    traced = staging.read((loss, (), {}), Form(Layout.of(x)), x)
    assert Epigraph(traced.program.oracle).always_fits == fits
