"""Seeded properties on random convex problems, against a conic solver."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jax_rpb as rpb
from benchmarks.problems import convex
from benchmarks.reports.reliability import FALSE_SUCCESS


@pytest.mark.slow
@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize(("n", "bundle_size"), [(1, None), (4, 3), (12, None)])
@settings(max_examples=12)
@given(
    seed=st.integers(0, 10**6),
    family=st.sampled_from(convex.FAMILIES),
    budget=st.sampled_from([5, 30, 3000, 3000]),
)
def test_convex_problems(precision, n, bundle_size, seed, family, budget):
    instance = convex.draw(seed, n, precision, family)
    with jax.enable_x64(precision == np.float64):
        state = rpb.init(instance.x0, method=rpb.Adaptive(bundle_size), max_evals=budget)
        values = []
        while not np.asarray(state.status):
            state = rpb.step(state, *oracle(state._asked, instance.data))
            values.append(float(state._iterate.best_value))
        solution = jax.device_get(state.solution)

    assert np.isfinite(solution.x).all()
    assert (np.diff(values) <= 0).all()
    assert solution.success or (budget < 3000 and solution.status == rpb.Status.MAX_EVALS)
    if solution.success:
        assert instance.gap(solution.x) <= FALSE_SUCCESS[precision]

    norm, error, _ = np.array(solution.certificate, float) / float(instance.data.gain)
    here, rng = instance.value(solution.x), np.random.default_rng(seed)
    for y in (instance.x_best, solution.x + rng.normal(size=n) / instance.data.units):
        there, bound = instance.value(y), here - error - norm * np.linalg.norm(y - solution.x)
        rounding = 1000 * np.finfo(precision).eps * (1 + abs(here) + abs(there) + error)
        assert there >= bound - rounding


oracle = jax.jit(rpb.value_and_grad(convex.loss))
