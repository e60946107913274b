"""Progress, plots, tables and the command line."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.__main__ import main
from tests.helpers import l1, python, states

CRESCENT = rpb.problems.get("crescent")


@pytest.fixture
def ax():
    figure, axes = pyplot.subplots()
    yield axes
    figure.canvas.draw()
    pyplot.close("all")


@pytest.fixture(scope="module")
def solution():
    return rpb.minimize(CRESCENT.fun, CRESCENT.x0, history=True)


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_progress(transform, capsys):
    options = {"method": rpb.Classic(bundle_size=6), "progress": True}
    solve = transform(lambda goal: rpb.minimize(l1, jnp.zeros(2), goal, **options))
    for _ in range(2):
        solution = solve(jnp.array([1.0, 30.0]))
        jax.effects_barrier()
        last = capsys.readouterr().err.split("\r")[-1]
        assert solution.success.all()
        assert f"{solution.nfev.max()} evals" in last
        assert "value=" in last
        assert "predicted decrease=" in last


def test_a_solution_shows_as_text_and_as_a_table(solution):
    for shown in (repr(solution), solution._repr_html_()):
        assert "CONVERGED" in shown
        assert solution.message in shown
        assert f"Adaptive {solution.nfev}" in shown
    assert solution._repr_html_().count("<tr>") == 8
    assert "(2,)" in repr(jax.tree.map(jnp.shape, solution))


@pytest.mark.parametrize("suspect", [False, True])
def test_a_stall_names_the_likely_causes(solution, suspect, dtype):
    fields = {"status": np.int32(rpb.Status.STALLED), "_suspect": np.bool(suspect)}
    message = dataclasses.replace(solution, fun=dtype(1), **fields).message
    assert all(cause in message for cause in ("integrator", "unbounded slope", "custom rule"))
    assert ("float32" in message) == (dtype == np.float32)


def test_convergence(solution, ax):
    assert rpb.plot.convergence(solution, ax) is ax
    assert len(line(ax, "serious").get_xdata()) == solution.nit + 1
    assert len(line(ax, "null").get_xdata()) == solution.nfev - solution.nit - 1
    assert_allclose(line(ax.figure.axes[1], r"$\mu$").get_ydata(), solution.history.mu)


def test_trajectory(solution, ax):
    assert rpb.plot.trajectory(CRESCENT.fun, solution, ax) is ax
    assert_allclose(line(ax, "serious").get_xydata()[[0, -1]], [CRESCENT.x0, solution.x])
    assert ax.collections


def test_the_model_lies_under_the_convexified_loss(ax):
    def loss(x):
        return jnp.abs(x**2 - 1)

    state = next(s for s in states(jax.jit(rpb.value_and_grad(loss)), 0.1) if s._iterate.eta > 0)
    assert rpb.plot.model(loss, state, ax) is ax
    assert (line(ax, "model").get_ydata() <= line(ax, "convexified").get_ydata() + 1e-9).all()


def test_plots_say_what_they_need(solution):
    with pytest.raises(ValueError, match="history=True"):
        rpb.plot.convergence(rpb.init(0.0).solution)
    with pytest.raises(ValueError, match="1 variable"):
        rpb.plot.model(l1, rpb.init(np.zeros(2)))


def test_the_command_with_no_argument():
    result = python("-W", "error", "-m", "jax_rpb")
    assert (result.returncode, result.stderr) == (0, "")
    assert "CONVERGED" in result.stdout
    assert "to -0.841408" in result.stdout


def test_the_commands_options(tmp_path, capsys, ax):
    file = tmp_path / "plot.png"
    assert main(["ferrier_1", "--n", "2", "--noise", "0.01", "--plot", str(file)]) == 0
    assert "NOISE_FLOOR" in capsys.readouterr().out
    assert pyplot.imread(file).std() > 0
    assert main(["cb2", "--method", "classic", "--max-evals", "3", "--float32"]) == 1
    assert "MAX_EVALS" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "code", "text"),
    [
        (["--help"], 0, "chained_lq"),
        (["crescnt"], 2, "Did you mean 'crescent'"),
        (["--noise", "-1"], 2, "0 or more"),
    ],
)
def test_help_and_errors(arguments, code, text, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == code
    assert text in "".join(capsys.readouterr())
