"""One short use of every public name. With the other tests marked so, it is `pytest -m quick`.

The sizes and dtypes are those of the manual's examples, so that a whole run compiles little more.
"""

import ast
import dataclasses
import importlib.metadata
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
import pytest
import scipy.optimize
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jax_rpb as rpb
from tests.helpers import assert_same_leaves, compilations, l1

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("float32")]

GOAL = np.array([1.0, -2.0], np.float32)


def public_names():
    """Those of the modules with their paths, and the members of the results with a dot alone."""
    modules = {"rpb": rpb, **{f"rpb.{n}": getattr(rpb, n) for n in ("interop", "plot", "problems")}}
    names = {f"{path}.{name}" for path, module in modules.items() for name in module.__all__}
    results = rpb.Solution, rpb.problems.Problem, type(jax.eval_shape(rpb.init, 0.0))
    for result in results:
        members = [*dir(result), *(field.name for field in dataclasses.fields(result))]
        names |= {f".{name}" for name in members if not name.startswith("_")}
    return names | {"rpb.interop.OptimistixBundle"}  # it is optional, and so not in `__all__`


def test_the_tests_of_this_file_use_every_public_name():
    tests = [
        node
        for node in ast.parse(Path(__file__).read_text()).body
        if isinstance(node, ast.FunctionDef) and node.name.startswith("test_")
    ]
    uses = [node for test in tests for node in ast.walk(test) if isinstance(node, ast.Attribute)]
    used = {ast.unparse(node) for node in uses} | {f".{node.attr}" for node in uses}
    assert {"rpb.minimize", "rpb.plot.model", ".nfev", ".trial"} <= public_names()
    assert public_names() - used == set()


def test_nothing_public_is_left_out_of_all():
    offered = {name for name, value in vars(rpb).items() if inspect.isroutine(value)}
    offered |= {name for name, value in vars(rpb).items() if inspect.isclass(value)}
    own = {name for name in offered if getattr(rpb, name).__module__.startswith("jax_rpb.")}
    assert "minimize" in own
    assert own <= set(rpb.__all__)


def test_compilations_are_counted_even_when_the_disk_cache_has_them():
    """Other tests rely on this to show that nothing compiles."""
    with compilations("doubled") as found:
        for _ in range(2):

            def doubled(x):
                return 2 * x

            jax.jit(doubled)(GOAL)
    assert len(found) == 2


def test_each_method_solves_a_problem():
    problem = rpb.problems.get("cb2")
    assert isinstance(problem, rpb.problems.Problem)
    assert problem.name in rpb.problems.names()
    assert problem.convex
    for method in (rpb.Adaptive(), rpb.Classic(), rpb.Split(), rpb.Newton()):
        solution = rpb.minimize(problem.fun, problem.x0, method=method)
        assert isinstance(solution, rpb.Solution)
        assert (solution.method, solution.status) == (type(method).__name__, rpb.Status.CONVERGED)
        assert solution.phases == {solution.method: solution.nfev}
        assert_allclose([solution.fun, problem.fun(solution.x)], problem.f_best, rtol=1e-4)


def test_what_is_read():
    assert rpb.explain(l1, np.zeros(2), GOAL).convex
    assert rpb.minimize(l1, np.zeros(2), GOAL).is_global


def test_a_solution_and_its_pictures():
    solution = rpb.minimize(lambda x: (l1(x, GOAL), 2 * x), np.zeros(2), has_aux=True, history=True)
    assert solution.success
    assert "passed" in solution.message
    assert_allclose([solution.x, solution.aux / 2], [GOAL, GOAL], atol=1e-5)
    assert 0 < solution.nit < solution.nfev == len(solution.history.value)
    assert solution.certificate.error < 1e-5
    assert solution.primal is None
    assert rpb.plot.convergence(solution, Figure().gca()).get_yscale() == "log"
    path = rpb.plot.trajectory(l1, solution, Figure().gca(), args=(GOAL,))
    assert_allclose(path.lines[-1].get_xydata(), [GOAL], atol=1e-5)


def test_bounds_and_a_constraint():
    budget = rpb.Constraint(jnp.sum, lower=1, upper=1)
    solution = rpb.minimize(
        lambda x: jnp.max(jnp.array([1, 3, 9]) * x), np.zeros(3), bounds=(0, 1), constraints=budget
    )
    assert solution.violation < 1e-5
    assert_allclose(solution.x, np.array([9, 3, 1]) / 13, atol=1e-4)
    assert_allclose(solution.multipliers, [-9 / 13], rtol=1e-3)


def test_noise_that_is_injected_is_declared():
    noisy = rpb.perturb(l1, rpb.Noise(1e-3, 1e-3), jax.random.key(0))
    solution = rpb.minimize(noisy, np.zeros(2), GOAL)
    assert solution.status == rpb.Status.NOISE_FLOOR
    assert_allclose(solution.x, GOAL, atol=2e-2)
    assert_allclose([solution.noise.value, solution.noise.grad], 1e-3)


def test_ask_and_tell_with_a_saved_state():
    oracle, state = jax.jit(rpb.value_and_grad(l1)), rpb.init(0.0)
    state = rpb.step(state, *oracle(state.trial, 3.0))
    assert (
        "model"
        in rpb.plot.model(l1, state, Figure().gca(), args=3.0).get_legend_handles_labels()[1]
    )
    assert state.accuracy == 0
    assert_same_leaves(rpb.restore(jax.tree.leaves(state), like=rpb.init(9.0)), state)
    while not state.done:
        state = rpb.step(state, *oracle(state.trial, 3.0))
    assert_allclose(state.solution.x, 3, atol=1e-5)


def test_the_version_is_the_installed_one():
    assert rpb.__version__ == importlib.metadata.version("jax_rpb")


def test_optax():
    optimiser, params = rpb.interop.optax_bundle(), jnp.zeros(2)
    state = optimiser.init(params)
    for _ in range(60):
        updates, state = optimiser.update(
            jnp.sign(params - GOAL), state, params, value=l1(params, GOAL)
        )
        params = optax.apply_updates(params, updates)
    assert rpb.interop.solution(state).success
    assert_allclose(rpb.interop.best_params(state), GOAL, atol=1e-5)


def test_optimistix():
    def distance(y, data):
        return jnp.abs(y - data).sum()

    solver = rpb.interop.OptimistixBundle(rtol=1e-8, atol=1e-8)
    found = optx.minimise(distance, solver, 0.0, jnp.array([1.0, 2.0, 30.0]))
    assert_allclose(found.value, 2, atol=1e-4)


def test_jaxopt():
    params, state = rpb.interop.ProximalBundle(l1).run(jnp.zeros(2), GOAL)
    assert state.error == 0
    assert_allclose(params, GOAL, atol=1e-5)


def test_scipy():
    def black_box(x):
        return np.abs(x - GOAL).sum(), np.sign(x - GOAL)

    result = scipy.optimize.minimize(black_box, [0, 0], jac=True, method=rpb.interop.scipy_method)
    assert result.success
    assert_allclose(result.x, GOAL, atol=1e-8)
