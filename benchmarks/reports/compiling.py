"""What a call costs before it solves anything. Each figure comes from a process of its own."""

import functools
import json
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jax_rpb as rpb
from benchmarks.measure import fastest, in_a_fresh_process, seconds, table

PROBLEMS = {"cb2": None, "maxquad": None, "chained_lq": 50, "l1_fit": 20}
PROCESSES = 3
# Each is a new program, as after an edit in a notebook.
EDITS: list[Callable[[Any], Any]] = [lambda f: 2 * f, lambda f: f + 1, lambda f: 3 * f - 2]
_FITS = {"l1_fit": 20, "small_l1_fit": 10}
SIZES = (10, 20, 30, 50, 70, 100, 150, 200, 256)
MANY_SIZES = range(2, 402, 2)


def _problem(name: str) -> tuple[Callable[..., Any], jax.Array]:
    if name not in _FITS:
        problem = rpb.problems.get(name, PROBLEMS[name])
        return problem.fun, problem.x0
    rng, n = np.random.default_rng(0), _FITS[name]
    rows, targets = jnp.asarray(rng.normal(size=(500, n))), jnp.asarray(rng.normal(size=500))
    return lambda x: jnp.mean(jnp.abs(rows @ x - targets)), jnp.zeros(n)


def _lasso(n: int) -> tuple[Callable[..., Any], np.ndarray]:
    """Its data are NumPy's, so that making them compiles nothing."""
    rng = np.random.default_rng(n)
    rows, targets = rng.normal(size=(3 * n, n)), rng.normal(size=3 * n)
    rows, targets, x0 = (array.astype(np.float32) for array in (rows, targets, np.zeros(n)))
    return lambda x: jnp.mean((rows @ x - targets) ** 2) + 0.1 * jnp.sum(jnp.abs(x)), x0


def bfgs(fun: Callable[..., Any], x0: Any) -> Any:
    solver = optimistix.BFGS(rtol=1e-6, atol=1e-6)
    return optimistix.minimise(lambda x, _: fun(x), solver, x0, throw=False).value


def _first_and_new(solve: Callable[..., Any], fun: Callable[..., Any], x0: Any) -> list[float]:
    """Seconds for the first solve, and for that of a new loss after it."""
    jax.block_until_ready(x0)
    first = seconds(lambda: solve(fun, x0))
    later = [seconds(lambda edit=edit: solve(lambda x: edit(fun(x)), x0)) for edit in EDITS]
    return [first, float(np.median(later))]


def _ours(name: str) -> list[float]:
    """Seconds for the first solve, a new loss, and a warm solve outside `jit` and under it.

    Last, the ratio of those two's evaluations, which rounding may set far apart.
    """
    cold, (fun, x0) = _first_and_new(rpb.minimize, *_problem(name)), _problem(name)
    compiled = jax.jit(lambda x0: rpb.minimize(fun, x0))
    calls = [lambda: rpb.minimize(fun, x0), lambda: compiled(x0)]
    return [*cold, *fastest(calls, 30), int(calls[0]().nfev) / int(calls[1]().nfev)]


def _constrained() -> list[float]:
    simplex = {"bounds": (0.0, None), "constraints": [rpb.Constraint(jnp.sum, 1.0, 1.0)]}
    return _first_and_new(functools.partial(rpb.minimize, **simplex), *_problem("small_l1_fit"))


def _shifted(name: str, shift: str) -> list[float]:
    """The first solve of a loss that no other process has seen."""
    fun, x0 = jax.block_until_ready(_problem(name))
    return [seconds(lambda: rpb.minimize(lambda x: fun(x) * (1 + float(shift)), x0))]


def _resized(n: str) -> list[float]:
    sizes = int(n), round(0.9 * int(n))
    return [seconds(lambda size=size: rpb.minimize(*_lasso(size))) for size in sizes]


def _many() -> list[float]:
    solved = [bool(rpb.minimize(*_lasso(n)).success) for n in MANY_SIZES]
    return [len(solved), sum(solved)]


_JOBS: dict[str, Callable[..., list[float]]] = {
    "ours": _ours,
    "theirs": lambda name: _first_and_new(bfgs, *_problem(name)),
    "constrained": _constrained,
    "shifted": _shifted,
    "resized": _resized,
    "their_lasso": lambda n: [seconds(lambda: bfgs(*_lasso(round(0.9 * int(n)))))],
    "many": _many,
}


_in_a_fresh_process = functools.partial(in_a_fresh_process, __name__)


def constrained_first_call() -> None:
    runs = [
        _in_a_fresh_process("constrained") + _in_a_fresh_process("theirs", "small_l1_fit")
        for _ in range(PROCESSES)
    ]
    first, new, theirs, their_new = np.median(runs, 0).tolist()
    header = ["Optimistix's first call, s", "first solve / that", "new loss / that"]
    table(
        "An L1 fit of 10 variables on a simplex, in float32. Optimistix has no constraints",
        [*header, "new loss / its new loss"],
        [[theirs, first / theirs, new / theirs, new / their_new]],
    )


def first_call() -> None:
    def row(name: str, cache: str) -> list[Any]:
        _in_a_fresh_process("shifted", name, 0.5, cache=cache)
        runs = [
            _in_a_fresh_process("ours", name)
            + _in_a_fresh_process("shifted", name, run + 1, cache=cache)
            + _in_a_fresh_process("theirs", name)
            for run in range(PROCESSES)
        ]
        first, new, warm, compiled, more, cached, theirs, their_new = np.median(runs, 0).tolist()
        ratios = [first / theirs, cached / theirs, new / their_new]
        return [name, theirs, *ratios, 1e3 * warm, warm / compiled, warm / compiled / more]

    header = ["Optimistix's first call, s", "first solve / that", "with a disk cache / that"]
    header += ["new loss / its new loss", "warm, ms", "/ under jit", "for each evaluation"]
    with tempfile.TemporaryDirectory() as cache:
        rows = (row(name, cache) for name in PROBLEMS)
        table("Calls outside jit, in float32", ["problem", *header], rows)


def sizes() -> None:
    def row(n: int) -> list[Any]:
        first, fewer = _in_a_fresh_process("resized", n)
        (theirs,) = _in_a_fresh_process("their_lasso", n)
        return [n, theirs, first / theirs, fewer / theirs]

    header = ["n", "Optimistix's first call, s", "first solve / that", "then a tenth fewer / that"]
    table("A lasso of a new size, in float32", header, map(row, SIZES))
    found: list[Any] = []
    found.append(seconds(lambda: found.extend(_in_a_fresh_process("many"))))
    table("Sizes up to 400 in one process", ["sizes", "solved", "seconds"], [found])


if __name__ == "__main__":
    print(json.dumps(_JOBS[sys.argv[1]](*sys.argv[2:])))
