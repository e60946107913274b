"""What a call costs before it solves anything. Each figure comes from a process of its own."""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix

import jax_rpb as rpb
from benchmarks.measure import fastest, seconds, table

PROBLEMS = {"cb2": None, "maxquad": None, "chained_lq": 50, "l1_fit": 20}
PROCESSES = 3
# Each is a new program, as after an edit in a notebook.
EDITS: list[Callable[[Any], Any]] = [lambda f: 2 * f, lambda f: f + 1, lambda f: 3 * f - 2]


def _problem(name: str) -> tuple[Callable[..., Any], jax.Array]:
    if name != "l1_fit":
        problem = rpb.problems.get(name, PROBLEMS[name])
        return problem.fun, problem.x0
    rng = np.random.default_rng(0)
    rows, targets = jnp.asarray(rng.normal(size=(500, 20))), jnp.asarray(rng.normal(size=500))
    return lambda x: jnp.mean(jnp.abs(rows @ x - targets)), jnp.zeros(20)


def _in_this_process(solver: str, name: str) -> list[float]:
    """Seconds: the first solve, a new loss's, and for us a warm one outside `jit` and under it."""
    fun, x0 = jax.block_until_ready(_problem(name))

    def solve(fun: Callable[..., Any], x0: jax.Array = x0) -> Any:
        if solver == "jax_rpb":
            return rpb.minimize(fun, x0)
        bfgs = optimistix.BFGS(rtol=1e-6, atol=1e-6)
        return optimistix.minimise(lambda x, _: fun(x), bfgs, x0, throw=False).value

    first = seconds(lambda: solve(fun))
    later = [seconds(lambda edit=edit: solve(lambda x: edit(fun(x)))) for edit in EDITS]
    if solver != "jax_rpb":
        return [first, float(np.median(later))]
    fused = jax.jit(lambda x0: solve(fun, x0))
    return [first, float(np.median(later)), *fastest([lambda: solve(fun), lambda: fused(x0)], 100)]


def _in_a_fresh_process(solver: str, name: str) -> list[float]:
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-m", __name__, solver, name]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def first_call() -> None:
    rows = []
    for name in PROBLEMS:
        runs = [
            [*_in_a_fresh_process("jax_rpb", name), *_in_a_fresh_process("optimistix", name)]
            for _ in range(PROCESSES)
        ]
        first, new, warm, fused, their_first, their_new = np.median(runs, axis=0).tolist()
        ratios = [first, first / their_first, new, new / their_new, 1e3 * warm, warm / fused]
        rows.append([name, *ratios])
    header = ["first solve, s", "/ Optimistix's", "new loss, s", "/ Optimistix's"]
    table("Calls outside jit, in float32", ["problem", *header, "warm, ms", "/ under jit"], rows)


if __name__ == "__main__":
    print(json.dumps(_in_this_process(*sys.argv[1:])))
