"""Many rows, many problems and many variables."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, seconds, table


def _pinball(x: Array, rows: Array, targets: Array) -> Array:
    residuals = targets - rows @ x[1:] - x[0]
    return jnp.mean(jnp.maximum(0.9 * residuals, -0.1 * residuals))


def quantile() -> None:
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(20_000, 20))
    targets = rows @ rng.normal(size=20) + rng.standard_t(3, size=len(rows))
    data, columns = (jnp.asarray(rows), jnp.asarray(targets)), np.insert(rows, 0, 1, axis=1).T

    def dual(method: str) -> float:
        problem = {"A_eq": columns, "b_eq": np.zeros(21), "bounds": (-0.1, 0.9), "method": method}
        return -scipy.optimize.linprog(-targets, **problem).fun / len(rows)

    best = dual("highs-ipm")
    theirs = min(fastest([lambda: dual("highs-ds"), lambda: dual("highs-ipm")], 1))

    def solve() -> rpb.Solution:
        return rpb.minimize(_pinball, np.zeros(21), data)

    first, (ours,) = seconds(solve), fastest([solve], 5)
    table(
        "Quantile regression, 20,000 by 20, to the solver's own end",
        ["gap", "first call, s", "warm, s", "the dual LP by HiGHS, s", "our time / its"],
        [[(float(solve().fun) - best) / (1 + best), first, ours, theirs, ours / theirs]],
    )


def batch() -> None:
    rng = np.random.default_rng(0)
    rows = []
    for n in (2, 5, 20):
        data = tuple(jnp.asarray(rng.normal(size=s)) for s in ((256, 6 * n, n), (256, 6 * n)))
        members = list(zip(*data, strict=True))
        one = jax.jit(lambda a, b, n=n: rpb.minimize(_pinball, jnp.zeros(n + 1), (a, b)))
        mapped = jax.jit(lambda a, b, one=one: jax.lax.map(lambda ab: one(*ab), (a, b)))
        vmapped = jax.jit(jax.vmap(one))
        calls = [
            lambda one=one, members=members: [one(*member) for member in members],
            lambda call=vmapped, data=data: call(*data),
            lambda call=mapped, data=data: call(*data),
        ]
        loop, *others = fastest(calls, 2)
        rows.append([n + 1, loop, *(other / loop for other in others)])
    table(
        "256 quantile regressions", ["n", "Python loop, s", "vmap / loop", "lax.map / loop"], rows
    )


def step_cost(n: int, steps: int, package: Any = rpb) -> list[float]:
    """Seconds a step, the same in matrix-vector products, and peak memory in bundles."""
    goal, x0 = jnp.asarray(np.random.default_rng(0).normal(size=n)), jnp.zeros(n)

    def loss(x: Array, goal: Array) -> Array:
        return jnp.sum(jnp.abs(x - goal))

    def solve(x0: Array, goal: Array, max_evals: int) -> rpb.Solution:
        return package.minimize(loss, x0, goal, method=package.Adaptive(16), max_evals=max_evals)

    compiled = jax.jit(solve).lower(x0, goal, 1).compile()
    assert compiled(x0, goal, steps + 1).nfev == steps + 1
    oracle, product, array = jax.jit(jax.value_and_grad(loss)), jax.jit(jnp.dot), jnp.ones((32, n))
    calls = [
        lambda: compiled(x0, goal, steps + 1),
        lambda: compiled(x0, goal, 1),
    ]
    long, short = fastest(calls, 3)
    asking, matvec = fastest([lambda: oracle(x0, goal), lambda: product(array, goal)], 30)
    step, memory = (long - short) / steps - asking, compiled.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return [step, step / matvec, peak / array.nbytes]


def million() -> None:
    small, big = step_cost(100_000, 64), step_cost(1_000_000, 64)
    table(
        "A step without the oracle, 16 slots",
        [
            "n",
            "seconds",
            "products of a 32 by n array",
            "peak memory / bundle",
            "time / first row's",
        ],
        [["1e5", *small, 1.0], ["1e6", *big, big[0] / small[0]]],
    )
