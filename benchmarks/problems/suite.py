"""The problem sets, and the peers' recorded counts on them."""

import csv
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_rpb as rpb
from benchmarks.problems import parametric
from jax_rpb.problems.scalable import SCALABLE
from jax_rpb.problems.small import SMALL
from jax_rpb.program.layout import Layout
from jax_rpb.program.oracle import Form, trace_oracle

FERRIER = [name for name in SCALABLE if name.startswith("ferrier")]
CHAINED = [name for name in SCALABLE if name not in FERRIER]


class Case(NamedTuple):
    name: str
    fun: Callable[[jax.Array], jax.Array]
    x0: jax.Array
    f_best: float

    def gap(self, value: Any) -> float:
        return (float(value) - self.f_best) / (1 + abs(self.f_best))

    def target(self, gap: float) -> float:
        return self.f_best + gap * (1 + abs(self.f_best))


def case(name: str, n: int | None = None) -> Case:
    problem = rpb.problems.get(name, n)
    assert problem.f_best is not None
    return Case(name if n is None else f"{name}_{n}", problem.fun, problem.x0, problem.f_best)


def the_38() -> list[Case]:
    return [
        *(case(name) for name in SMALL),
        *(case(name, 50) for name in CHAINED),
        *(case(name, n) for n in (5, 10) for name in FERRIER),
    ]


def the_ten() -> list[Case]:
    return [case(name, 1000) for name in CHAINED]


def resized() -> list[Case]:
    """Functions that the defaults were tuned on, at another size and from other starts."""
    rng = np.random.default_rng(7)
    usual = [case(name, 25) for name in CHAINED if name != "chained_mifflin_2"]  # optimum unknown
    return [one._replace(x0=one.x0 * rng.uniform(0.6, 1.2, 25)) for one in usual]


def fits() -> list[Case]:
    """Fits to random data that no default was tuned on, though some were on fits of these kinds."""
    cases, t, data = [], np.zeros(parametric.PARAMETERS), parametric.draw(100, 16)
    for name in parametric.NAMES:
        fun = functools.partial(parametric.loss(name), t=t, data=data)
        best = float(fun(parametric.reference_solution(name, t, data)))
        cases.append(Case(name, fun, jnp.full(16, 0.1), best))
    return cases


def recorded() -> dict[str, dict[str, float]]:
    """Evaluations to within 1e-4 by solver and problem, infinite where it never got there."""
    counts: dict[str, dict[str, float]] = {}
    with (Path(__file__).parents[1] / "peers" / "peers.csv").open() as file:
        for row in csv.DictReader(file):
            count = float(row["evals_to_1e-4"] or "inf")
            counts.setdefault(row["solver"], {})[row["problem"]] = count
    convex = counts.pop("mpbngc_convex")
    counts["mpbngc_at_its_best"] = {
        name: min(count, convex.get(name, np.inf)) for name, count in counts["mpbngc"].items()
    }
    return counts


def traced_loss(fun: Callable[..., Any], x0: Any) -> Callable[[jax.Array], jax.Array]:
    """`fun` as `minimize` sees it, so that every solver gets the same subgradients."""
    oracle, parameters = trace_oracle(fun, [], Form(Layout.of(x0)))
    return lambda x: oracle.value(x, parameters)


def numpy_oracle(fun: Callable[..., Any], x0: Any) -> Callable[[Any], tuple[Any, np.ndarray]]:
    loss = rpb.value_and_grad(fun)
    # One array out: each transfer costs as much as a small loss does.
    packed = jax.jit(lambda x: jnp.append(*loss(x)[::-1]))

    def oracle(x: Any) -> tuple[Any, np.ndarray]:
        both = np.asarray(packed(x))
        return both[-1], both[:-1]

    oracle(np.asarray(x0))
    return oracle


def _in_units(x: jax.Array, fun: Callable[[jax.Array], jax.Array], units: jax.Array) -> jax.Array:
    return fun(x / units)


def solve(case: Case, x0: Any = None, units: Any = 1.0, **options: Any) -> rpb.Solution:
    """`minimize`, with x times `units`."""
    start = np.asarray(case.x0 if x0 is None else x0)
    units = np.full_like(start, units)
    return rpb.minimize(_in_units, start * units, (case.fun, units), **options)
