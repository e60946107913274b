"""`Newton` with sparse matrices: beside Clarabel, and as the problem grows."""

import functools
import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse

import jax_rpb as rpb
from benchmarks.measure import fastest, in_a_fresh_process, seconds, table, warm_seconds
from benchmarks.peers import nlp
from benchmarks.problems import sparse
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.rollouts import docking
from jax_rpb.multipliers.linear.sparse import Elimination, analysed
from jax_rpb.multipliers.newton import design


def _row(problem: Constrained) -> list[Any]:
    jax.clear_caches()
    double, single = problem.solve(), problem.solve(np.float32)
    phases = ", ".join(f"{name} {count}" for name, count in double.phases.items())
    endings = [(rpb.Status(int(s.status)).name, problem.gap(s.x)) for s in (double, single)]
    ours, theirs = warm_seconds(problem.solve), nlp.clarabel(problem).seconds
    return [problem.name, phases, *endings[0], *endings[1], ours, ours / theirs]


def sparse_models(seed: int = 1) -> None:
    ending = ["status", "gap", "float32 status", "its gap"]
    header = ["problem", "evaluations", *ending, "warm, s", "/ Clarabel's"]
    table("Sparse problems", header, map(_row, sparse.problems(seed)))


def _trend(n: int) -> tuple[Callable[..., rpb.Solution], Any]:
    seen, loss = jnp.asarray(sparse.series(n)), functools.partial(sparse.trend_loss, jnp)
    return lambda weight: rpb.minimize(loss, jnp.zeros(n), (seen, weight)), 500.0


def _docking(steps: int) -> tuple[Callable[..., rpb.Solution], Any]:
    case = docking(steps)
    return functools.partial(rpb.minimize, case.inside, case.x0), case.start


def _compiled(function: Callable[[Any], Any], given: Any) -> tuple[Callable[[], Any], float]:
    """And the megabytes that it takes, its constants aside."""
    compiled = jax.jit(function).lower(given).compile()
    memory = compiled.memory_analysis()
    return functools.partial(compiled, given), memory.temp_size_in_bytes / 1e6


def _growth_row(name: str, make: Callable[[int], Any], size: int) -> list[Any]:
    solve, given = make(size)
    solution, (_, memory) = solve(given), _compiled(solve, given)
    slope, slope_memory = _compiled(jax.grad(lambda p: jnp.sum(solve(p).x ** 2)), given)
    times = fastest([functools.partial(solve, given), slope], 3)
    ending = rpb.Status(int(solution.status)).name, int(solution.nfev)
    return [
        name,
        size,
        *ending,
        times[0],
        memory,
        np.isfinite(slope()).all(),
        times[1],
        slope_memory,
    ]


def growth() -> None:
    cases = [("trend", _trend, n) for n in (1000, 10_000, 100_000)]
    cases += [("docking", _docking, steps) for steps in (150, 1500)]
    gradient = ["has a gradient", "that, under jit, s", "MB"]
    table(
        "Ten times the points, or the horizon",
        ["problem", "size", "status", "evaluations", "warm, s", "MB under jit", *gradient],
        (_growth_row(*case) for case in cases),
    )


def _transport(n: int) -> tuple[Callable[..., rpb.Solution], Any]:
    margins = [rpb.Constraint(lambda x, _, k=k: x.sum(k), 1, 1) for k in range(2)]
    options = {"bounds": (0, None), "constraints": margins}
    solve = functools.partial(rpb.minimize, jnp.vdot, jnp.zeros((n, n)), **options)
    return solve, np.random.default_rng(0).random((n, n))


_FIRST_CALLS = {"trend": _trend, "docking": _docking, "transport": _transport}


def _first_seconds(name: str, size: str) -> list[float]:
    """Of the whole first call, and of the search for its sparse design."""
    (solve, given), search, spent = _FIRST_CALLS[name](int(size)), design._sparse, []

    def timed_search(*arguments: Any) -> design.Design:
        start, found = time.perf_counter(), search(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    design._sparse = timed_search
    return [seconds(lambda: solve(given)), sum(spent)]


def sparse_first_call() -> None:
    cases = [("trend", 10_000), ("trend", 100_000), ("docking", 1500), ("transport", 100)]
    table(
        "A first call in float32, and the part that finds the pattern, the colours and the order",
        ["problem", "size", "first call, s", "that part, s"],
        ([*case, *in_a_fresh_process(__name__, *case)] for case in cases),
    )


def _factor_row(name: str, size: int, ends: np.ndarray) -> list[Any]:
    """Of a fused lasso's matrix on the graph whose edges have these ends."""
    edges = size + np.arange(ends.shape[1])
    signs = np.where(np.arange(edges[-1] + 1) < size, 1.0, -1.0)
    values, places = np.repeat([1.0, -1.0], len(edges)), (ends.ravel(), np.tile(edges, 2))
    upper = scipy.sparse.coo_array((values, places), (len(signs),) * 2)
    symbolic = analysed(upper.astype(bool), False, np.inf, np.inf)
    plan = jax.device_put(Elimination.of(symbolic, *places))
    ours = jax.jit(lambda plan, values, signs: plan.factored(plan.assembled(values), signs, signs))
    whole = scipy.sparse.csc_matrix(upper + scipy.sparse.diags_array(signs))
    theirs = qdldl.Solver(whole, upper=True)
    calls = [lambda: ours(plan, values, signs), lambda: theirs.update(whole, upper=True)]
    times = fastest(calls, 5)
    return [name, len(symbolic.rows), 1e3 * times[0], times[0] / times[1]]


def factorisation() -> None:
    rng, grid = np.random.default_rng(0), np.arange(150**2).reshape(150, 150)
    across = [np.stack([own[:-1].ravel(), own[1:].ravel()]) for own in (grid, grid.T)]
    graphs = {
        "a chain": np.stack([np.arange(grid.size - 1), np.arange(1, grid.size)]),
        "roads": sparse.roads(rng.random((grid.size, 2)), rng),
        "a grid": np.hstack(across),
    }
    table(
        f"One factorisation, on {grid.size:,} nodes",
        ["graph", "entries of the factor", "ms", "/ QDLDL's"],
        (_factor_row(name, grid.size, ends) for name, ends in graphs.items()),
    )


if __name__ == "__main__":
    print(json.dumps(_first_seconds(*sys.argv[1:])))
