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
from benchmarks import parametric
from jax_rpb.layout import Layout
from jax_rpb.oracle import trace_oracle
from jax_rpb.problems.scalable import SCALABLE
from jax_rpb.problems.small import SMALL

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


def held_out() -> list[Case]:
    """Instances that no default was tuned on: other sizes and starts, and fits to random data."""
    cases, rng = [], np.random.default_rng(7)
    for name in CHAINED:
        if name != "chained_mifflin_2":  # its optimum is unknown at this size
            usual = case(name, 25)
            cases.append(usual._replace(x0=usual.x0 * rng.uniform(0.6, 1.2, 25)))
    t, data = np.zeros(parametric.PARAMETERS), parametric.draw(100, 16)
    for name in parametric.NAMES:
        fun = functools.partial(parametric.loss(name), t=t, data=data)
        best = float(fun(parametric.reference_solution(name, t, data)))
        cases.append(Case(name, fun, jnp.full(16, 0.1), best))
    return cases


def recorded() -> dict[str, dict[str, float]]:
    """Evaluations to within 1e-4 by solver and problem, infinite where it never got there."""
    counts: dict[str, dict[str, float]] = {}
    with (Path(__file__).parent / "peers.csv").open() as file:
        for row in csv.DictReader(file):
            count = float(row["evals_to_1e-4"] or "inf")
            counts.setdefault(row["solver"], {})[row["problem"]] = count
    return counts


def traced_loss(fun: Callable[..., Any], x0: Any) -> Callable[[jax.Array], jax.Array]:
    """`fun` as `minimize` sees it, so that every solver gets the same subgradients."""
    oracle, parameters = trace_oracle(fun, (), Layout.of(x0), False, False)
    return lambda x: oracle.loss(x, parameters)[0]


def numpy_oracle(fun: Callable[..., Any], x0: Any) -> Callable[[Any], tuple[Any, np.ndarray]]:
    loss = jax.value_and_grad(traced_loss(fun, x0))
    # One array out: each transfer costs as much as a small loss does.
    packed = jax.jit(lambda x: jnp.append(*loss(x)[::-1]))

    def oracle(x: Any) -> tuple[Any, np.ndarray]:
        both = np.asarray(packed(x))
        return both[-1], both[:-1]

    oracle(np.asarray(x0))
    return oracle


@functools.cache
def _any_of(funs: tuple[Callable[..., Any], ...]) -> Callable[..., Any]:
    return lambda x, which: jax.lax.switch(which, funs, x)


def solve_among(cases: list[Case], one: Case, x0: Any = None, **options: Any) -> rpb.Solution:
    """`minimize` on `one`, sharing a compilation with the other `cases` of its size."""
    funs = tuple(other.fun for other in cases if other.x0.size == one.x0.size)
    start = one.x0 if x0 is None else x0
    return rpb.minimize(_any_of(funs), start, jnp.int32(funs.index(one.fun)), **options)
