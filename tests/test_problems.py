import numpy as np
import pytest

import jax_rpb as rpb
from benchmarks.problems import suite

pytestmark = pytest.mark.quick

# The small problems' are published with the collection; the rest are worked by hand for n = 50.
START_VALUES = {
    "rosenbrock": 24.2,
    "crescent": 4.25,
    "cb2": 5.41,
    "cb3": 20,
    "dem": 6,
    "ql": 56,
    "lq": 1,
    "mifflin_1": -0.8,
    "mifflin_2": 4.75,
    "wolfe": 5 * 145**0.5,
    "rosen_suzuki": 0,
    "shor": 80,
    "el_attar": 24.2544,
    "maxquad": 5337.07,
    "gill": 189.02,
    "maxl": 20,
    "goffin": 1225,
    "l1hilb": 68.8172,
    "maxq": 2500,
    "mxhilb": sum(1 / k for k in range(1, 51)),
    "chained_lq": 49,
    "chained_cb3_1": 980,
    "chained_cb3_2": 980,
    "active_faces": np.log(51),
    "brown_2": 98,
    "chained_mifflin_2": 49 * 4.75,
    "chained_crescent_1": 25 * 4.25 + 24 * 7.75,
    "chained_crescent_2": 25 * 4.25 + 24 * 7.75,
}


@pytest.mark.parametrize("name", START_VALUES)
def test_value_at_the_start(name):
    problem = rpb.problems.get(name)
    assert float(problem.fun(problem.x0)) == pytest.approx(START_VALUES[name], rel=2e-5)


def test_ferrier_polynomials():
    x = np.array([1, 1 / 4])
    h = np.array([1 - 2 + 5 / 4, 2 / 16 - 1 / 2 + 5 / 4])
    size = np.linalg.norm(x)
    expected = [h.sum(), h @ h, h.max(), h.sum() + size**2 / 2, h.sum() + size / 2]
    problems = [rpb.problems.get(name, 2) for name in suite.FERRIER]
    np.testing.assert_allclose([p.fun(p.x0) for p in problems], expected)


def test_the_sets_are_those_that_the_peers_ran():
    names = [case.name for case in suite.the_38() + suite.the_ten()]
    assert sorted(names) == sorted(suite.recorded()["mpbngc"])
    assert rpb.problems.names() == [*START_VALUES, *suite.FERRIER]


def test_an_unknown_optimum_is_not_invented():
    assert rpb.problems.get("chained_mifflin_2", 7).f_best is None


@pytest.mark.parametrize(
    ("name", "n", "message"),
    [
        ("maxqaud", None, "Did you mean 'maxquad'"),
        ("cb2", 3, "fixed size"),
        ("maxq", 0, "at least 2"),
    ],
)
def test_wrong_requests(name, n, message):
    with pytest.raises(ValueError, match=message):
        rpb.problems.get(name, n)
