"""The metric of a large solve, against plain matrices and an LP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.bundle.adaptive import switching
from jax_rpb.bundle.metric import Dense, Diagonal, Subspace
from tests.helpers import states

N = 12


def dilated(rank, count):
    rng = np.random.default_rng(0)
    scale = 10 ** rng.uniform(-1, 1, N)
    metric, matrix = Subspace.of(jnp.asarray(scale), rank), np.diag(scale)
    for _ in range(count):
        normal, shrinkage = rng.normal(size=N), rng.uniform(0.2, 0.8)
        normal /= np.linalg.norm(normal)
        metric = jax.jit(Subspace.dilated)(metric, normal, shrinkage)
        matrix = matrix @ (np.eye(N) - shrinkage * np.outer(normal, normal))
    return metric, matrix


@jax.jit
def maps(metric, vector, active):
    face = metric.face(active)
    own = metric.slope, metric.offset, metric.displacement, metric.subgradient
    return [face.along(vector[None])[0], *(f(vector) for f in (face.across, face.reaching, *own))]


@pytest.mark.parametrize(("rank", "count"), [(8, 0), (8, 5), (N, 30)])
@pytest.mark.parametrize("active", [0, 3, 9, N])
def test_a_subspace_is_the_product_of_its_dilations(rank, count, active):
    (metric, matrix), rng = dilated(rank, count), np.random.default_rng(active)
    vector, active, inverse = rng.normal(size=N), rng.permutation(N) < active, np.linalg.inv(matrix)
    normal, shortest = np.zeros(N), np.linalg.pinv(matrix[active])
    normal[active] = vector @ shortest
    expected = [vector - normal @ matrix, normal, shortest @ vector[active]]
    expected += [vector @ matrix, inverse @ vector, matrix @ vector, vector @ inverse]
    assert_allclose(maps(metric, vector, active), expected, atol=1e-8)


def test_a_full_subspace_keeps_its_directions_of_most_curvature():
    full, before = dilated(8, 8)
    metric = jax.jit(lambda full: full.with_room(1))(full)
    after = jax.vmap(metric.displacement)(jnp.eye(N)).T
    (old, was, _), (new, now, _) = (np.linalg.svd(b / full.scale[:, None]) for b in (before, after))
    kept = int(metric.used)
    assert 0 < kept < 8
    assert_allclose(now[-kept:], was[-kept:])
    assert_allclose(np.abs(new[:, -kept:].T @ old[:, -kept:]), np.eye(kept), atol=1e-9)
    assert_allclose(now[:-kept], 1)


def test_the_size_and_the_memory_choose_the_metric(monkeypatch):
    def metric(n):
        return jax.eval_shape(lambda: rpb.init(jnp.zeros(n)))._iterate.metric

    assert [type(metric(n)) for n in (256, 257, 30_000, 10**6)] == [
        Dense,
        Subspace,
        Subspace,
        Diagonal,
    ]
    assert metric(600).basis.shape == (600, 600)
    monkeypatch.setenv("JAX_RPB_MEMORY_LIMIT_GB", "0.01")
    assert metric(600).basis.size * 8 < 1e7 / 4


@pytest.mark.parametrize("full_rank", [False, True])
def test_slowness_alone_starts_only_a_subspace_that_forgets_nothing(full_rank):
    state, products = switching.first_switch(jnp.zeros(3)), jnp.ones(3)  # of a separable loss
    for window in (1, 2, 3):
        value = jnp.asarray(10.0 - window)
        state = switching.after_step(
            state, window * switching.WINDOW, value, products, np.False_, full_rank
        )
    assert state.dilates == full_rank


@pytest.mark.slow
@pytest.mark.parametrize("coupled", [False, True])
def test_the_metric_dilates_only_where_kinks_couple_the_variables(coupled, dtype):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(200, 100)) if coupled else np.eye(100)
    targets = rng.normal(size=len(rows))

    def oracle(x):
        misses = rows @ np.asarray(x) - targets
        return np.abs(misses).sum(), np.sign(misses) @ rows

    for state in states(oracle, np.zeros(100), method=rpb.Adaptive(6), max_evals=3000):
        if state.nfev == 140:
            assert bool(state._iterate.metric.used) == coupled
    lp = scipy.optimize.linprog(-targets, A_eq=rows.T, b_eq=np.zeros(100), bounds=(-1, 1))
    assert state.solution.success
    assert state.solution.fun + lp.fun < (1e-6 if dtype == np.float64 else 1e-4) * (1 - lp.fun)
