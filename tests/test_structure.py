"""Imports point down the layers, and a method needs nothing but what `Method` asks of it."""

import ast
import graphlib
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jax_rpb as rpb
from jax_rpb.core.method import Method, options
from jax_rpb.solution import Certificate, first_status
from tests.helpers import ROOT, l1, states

pytestmark = pytest.mark.quick

PACKAGE = ROOT / "jax_rpb"
# From the bottom. Those on one line do not import each other.
LAYERS = [
    {"numerics", "checks", "problems", "learnt"},
    {"inexactness"},
    {"solution"},
    {"program"},
    {"core"},
    {"bundle", "multipliers"},
    {"derivative"},
    {"solve"},
    {"_former_modules"},
    {"interop", "plot"},
    {"__init__"},
    {"__main__"},
]
HEIGHTS = {name: height for height, names in enumerate(LAYERS) for name in names}


def file_of(name):
    path = ROOT.joinpath(*name.split("."))
    return next((p for p in (path / "__init__.py", path.with_suffix(".py")) if p.exists()), None)


def imports(path):
    """Every module named, wherever in the file."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            parts = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (part if file_of(part) else node.module for part in parts)


def layer(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


IMPORTS = {path: set(imports(path)) for path in PACKAGE.rglob("*.py")}
OWN = {
    path: {file_of(name) for name in names if name.split(".")[0] == "jax_rpb"}
    for path, names in IMPORTS.items()
}


def importers(wanted):
    return {
        str(path.relative_to(PACKAGE)) for path, names in IMPORTS.items() if any(map(wanted, names))
    }


def test_imports_point_down_the_layers():
    assert set(map(layer, OWN)) == set(HEIGHTS)
    crossings = {(layer(a), layer(b)) for a in OWN for b in OWN[a] if layer(a) != layer(b)}
    assert ("solve", "bundle") in crossings
    assert not {(a, b) for a, b in crossings if HEIGHTS[a] <= HEIGHTS[b]}


def test_no_modules_import_each_other():
    assert len(list(graphlib.TopologicalSorter(OWN).static_order())) == len(OWN)


def test_the_plan_and_its_loops_know_no_method():
    found = importers(lambda name: name.startswith(("jax_rpb.bundle", "jax_rpb.multipliers")))
    assert "solve/choice.py" in found
    assert not [name for name in found if name.startswith(("solve/loops", "solve/plan"))]


def test_two_files_import_jaxopt():
    found = importers(lambda name: name.split(".")[0] == "jaxopt")
    assert found == {"bundle/qp/box.py", "interop/_jaxopt.py"}


class Walk(NamedTuple):
    centre: jax.Array
    value: jax.Array
    trial: jax.Array
    direction: jax.Array
    length: jax.Array
    serious: jax.Array
    status: jax.Array

    best = property(lambda self: self.centre)
    best_value = property(lambda self: self.value)
    unstarted = fresh = property(lambda self: jnp.all(self.direction == 0))
    suspect = property(lambda self: jnp.array(False))
    predicted_decrease = property(lambda self: self.length)
    prox_parameters = property(lambda self: (0 * self.length, 1 / self.length))
    certificate = property(lambda self: Certificate(*[self.length + jnp.inf] * 3))

    def sizes_at(self, point):
        return jnp.ones_like(point)


@options()
@dataclass(frozen=True)
class Halving(Method):
    """Steps against the signs of the gradient, and halves its step at each failure."""

    length: float = 1.0

    @staticmethod
    def _evaluate(oracle, x, parameters):
        value, gradient, aux = oracle.answer(x, parameters)
        return value, jnp.sign(gradient), aux

    def _default_tol(self, eps):
        return 1e-6

    def _slots(self, layout):
        return 1

    def _start(self, x0, slots):
        running = first_status()
        return Walk(x0, x0[0] + jnp.inf, x0, 0 * x0, self.length, jnp.array(False), running)

    def _advance(self, now, answer, context):
        moves = context.first | (answer.value < now.value)
        centre = jnp.where(moves, now.trial, now.centre)
        direction = jnp.where(moves, -answer.subgradient, now.direction)
        length = jnp.where(moves, now.length, now.length / 2)
        status = first_status((length < context.tol, rpb.Status.CONVERGED))
        value, serious = jnp.fmin(now.value, answer.value), moves & ~context.first
        return Walk(centre, value, centre + length * direction, direction, length, serious, status)


def test_a_new_method_gets_both_drivers_and_ask_and_tell():
    def solve(goal):
        def loss(p):
            return 7 * l1(p["x"], goal), p["x"]

        x0 = {"x": np.zeros(1)}
        return rpb.minimize(loss, x0, method=Halving(2), has_aux=True, history=True, max_evals=99)

    for solution in (solve(2.7), jax.jit(solve)(2.7)):
        assert solution.success
        assert_allclose([solution.x["x"], solution.aux], 2.7, atol=1e-5)
        assert solution.history.trial[:4, 0].tolist() == [0, 2, 4, 3]
    *_, last = states(lambda x: (abs(x - 2.7), np.sign(x - 2.7)), 0.0, method=Halving(2))
    assert last.nfev + 1 == solution.nfev  # `minimize` ends on the kink


def test_a_method_that_leaves_something_out_cannot_be_made():
    with pytest.raises(TypeError, match="_advance"):
        type("Empty", (Method,), {})()
