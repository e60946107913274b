"""No success rests on a subgradient that the values contradict."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jax_rpb as rpb
from benchmarks.reports.reliability import FAULTS, with_fault
from tests.helpers import states


@pytest.mark.parametrize("fault", FAULTS)
def test_the_minimum_or_a_suspect(fault, dtype):
    solutions, gaps = zip(*(with_fault(fault, seed, dtype) for seed in range(10)), strict=True)
    good = np.array(gaps) <= (1e-6 if dtype == np.float64 else 1e-4)
    successes = np.array([solution.success for solution in solutions])
    assert good[successes].all()
    stalls = [solution for solution in solutions if solution.status == rpb.Status.STALLED]
    assert all("subgradient is suspect" in solution.message for solution in stalls)
    assert successes.sum() + len(stalls) == 10
    if fault == "none":
        assert successes.all()
        assert not any(solution._suspect for solution in solutions)
    elif " in 10 " in fault:  # there are right answers to be had
        assert good.all()
        assert successes.sum() >= 4


@pytest.mark.parametrize("tol", [None, 0.01])
def test_a_gradient_that_is_always_zero(tol, dtype):
    *_, last = states(lambda x: (jnp.sum((x - 3) ** 2), jnp.zeros(4)), jnp.ones(4), tol=tol)
    assert last.status == rpb.Status.STALLED
    assert "subgradient is suspect" in last.solution.message
    assert last.nfev < 200


@pytest.mark.parametrize("gap", [1e-3, 1e-4])
def test_a_concave_kink_beside_the_minimum_is_no_fault(gap, dtype):
    """At the smaller gap, float32 cannot re-evaluate short of the kink, and may then stall."""

    def loss(x):
        return jnp.sum(2 * jnp.abs(x - 1) - jnp.abs(x - 1 - gap * jnp.arange(1, 5)))

    oracle = jax.jit(rpb.value_and_grad(loss))
    for x0 in np.arange(5)[:, None] * np.random.default_rng(0).normal(size=(5, 4)) / 10:
        *_, last = states(oracle, jnp.asarray(x0))
        np.testing.assert_allclose(last.solution.x, 1, atol=1e-5)
        if dtype == np.float64 or gap > 1e-4:
            assert last.solution.success
            assert not last.solution._suspect


def test_a_batch_says_which_stalls_are_suspect():
    solution = rpb.init(0.0).solution
    fields = {"status": np.array([4, 4, 1, 4]), "_suspect": np.array([True, False, True, True])}
    lines = type(solution)(**vars(solution) | fields).message.splitlines()
    assert [line[:35] for line in lines] == [
        "1 of 4 CONVERGED: The stopping test",
        "1 of 4 STALLED: Rounding or undecla",
        "2 of 4 STALLED: fun's values disagr",
    ]
