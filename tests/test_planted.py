"""Planted problems end in no false success, and their benchmarks measure what they say."""

import numpy as np
import pytest

from benchmarks.problems import planted, steep
from benchmarks.reports import rules, successes


@pytest.mark.parametrize("seed", range(0, 80, 7))
def test_nothing_is_below_the_planted_solution(seed):
    instance, rng = planted.draw(seed, 3, np.float64), np.random.default_rng(seed)
    data = instance.data
    offsets = rng.normal(size=(200, 3)) * np.geomspace(1e-3, 3, 200)[:, None]
    lowest, *others = (
        instance.excess(data.shift + (data.solution + offset) / data.units)
        for offset in (0, *offsets)
    )
    assert abs(lowest) < instance.allowed
    assert min(others) > lowest


@pytest.mark.parametrize("seed", range(12))
def test_nothing_is_below_the_solution_beside_a_steep_term(seed):
    instance, rng = steep.draw(seed, 3, np.float64), np.random.default_rng(seed)
    offsets = rng.normal(size=(200, 3)) * np.geomspace(1e-3, 3, 200)[:, None]
    solution = instance.data.faint.solution
    assert instance.excess(solution) == 0
    assert min(instance.excess(solution + offset) for offset in offsets) > 0


def test_a_long_fall_does_not_loosen_the_test(dtype):
    first = planted.HARDSHIPS.index("distant start of a tiny loss")
    seeds = range(first, 480, len(planted.HARDSHIPS))
    runs = list(successes.endings(planted, seeds, 3, dtype, successes.by_ask_and_tell))
    assert not any(run.false for run in runs)
    assert np.mean([run.true for run in runs]) >= 0.75


def test_a_steep_term_does_not_hide_a_faint_one(dtype):
    runs = list(successes.endings(steep, range(60), 3, dtype, successes.by_ask_and_tell))
    assert not any(run.false for run in runs)
    assert np.mean([run.true for run in runs]) >= (0.9 if dtype == np.float64 else 0.6)


def test_noise_does_not_hide_the_slope_along_a_curved_kink(dtype):
    """Four in five of these seeds are of other shapes, which must still succeed."""
    seeds = range(planted.HARDSHIPS.index("declared noise"), 1600, len(planted.HARDSHIPS))
    runs = list(successes.endings(planted, seeds, 3, dtype, successes.by_ask_and_tell))
    assert not any(run.false for run in runs)
    assert np.mean([run.true for run in runs]) >= 0.85


@pytest.mark.slow
def test_a_switch_takes_its_rule_away():
    def endings(*without):
        return rules.endings(without, range(80), 3, np.float64)

    usual = endings()
    assert usual.true.sum() >= 55
    assert endings("the subgradient check").false.sum() > usual.false.sum()
    assert endings("the BFGS update").nfev.sum() > usual.nfev.sum()
    assert endings("a diagonal metric learns").nfev.tolist() == usual.nfev.tolist()
