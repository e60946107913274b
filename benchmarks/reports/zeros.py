"""Exact zeros, beside those of solvers that are made for each penalty."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import table
from benchmarks.problems import penalised
from benchmarks.problems.penalised import Penalised

SIZES = 20, 80, 400, 2000


def _rows(make: Callable[..., Penalised], n: int, seeds: range) -> Iterator[list[Any]]:
    problems = [make(n, np.random.default_rng([n, seed])) for seed in seeds]
    for is_double in (True, False):
        with jax.enable_x64(is_double):
            solutions = [rpb.minimize(one.fun, one.x0, one.args) for one in problems]
        missed, false = [], []
        for one, solution in zip(problems, solutions, strict=True):
            are_zero = one.terms(np.asarray(solution.x, float)) == 0
            missed += list(one.margins[one.are_zero & ~are_zero])
            false += list(one.margins[are_zero & ~one.are_zero])
        counts = sum(s.success.item() for s in solutions), sum(p.are_zero.sum() for p in problems)
        wrong = [figure for own in (missed, false) for figure in (len(own), max(own, default=0.0))]
        names = problems[0].name, problems[0].x0.size, "float64" if is_double else "float32"
        yield [*names, solutions[0].method, f"{counts[0]} of {len(problems)}", counts[1], *wrong]
    jax.clear_caches()


def zeros(seeds: range = range(100, 113)) -> None:
    cases = [(make, n, seeds) for make in penalised.KINDS for n in SIZES]
    cases.append((penalised.logistic, 20_000, seeds[:1]))
    wrong = ["missed", "their largest margin", "made wrongly", "their largest share"]
    table(
        "Exact zeros",
        ["problem", "n", "dtype", "method", "successes", "the reference's zeros", *wrong],
        (row for case in cases for row in _rows(*case)),
    )
