"""Many rows, many problems and many variables."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, seconds, table

STEPS = 64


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


class StepCost(NamedTuple):
    """Of a step without the oracle."""

    compiled: float  # seconds, under `jit`
    plain: float
    product: float  # the seconds of a 32 by n array times a vector
    peak: float  # memory under `jit`, in bundles


def _separable(x: Array, goal: Array) -> Array:
    return jnp.sum(jnp.abs(x - goal))


def step_costs(n: int, packages: Sequence[Any] = (rpb,)) -> list[StepCost]:
    goal, x0 = jnp.asarray(np.random.default_rng(0).normal(size=n)), jnp.zeros(n)

    def solve(package: Any, x0: Array, goal: Array, max_evals: int) -> rpb.Solution:
        method = package.Adaptive(16)
        return package.minimize(_separable, x0, goal, method=method, max_evals=max_evals)

    plain = [functools.partial(solve, package) for package in packages]
    compiled = [jax.jit(one).lower(x0, goal, 1).compile() for one in plain]
    solves = [*compiled, *plain]
    assert all(one(x0, goal, STEPS + 1).nfev == STEPS + 1 for one in solves)
    calls = [functools.partial(one, x0, goal, evals) for one in solves for evals in (STEPS + 1, 1)]
    long, short = np.reshape(fastest(calls, 3), (-1, 2)).T

    oracle, array = jax.jit(jax.value_and_grad(_separable)), jnp.ones((32, n))
    asking, product = fastest([lambda: oracle(x0, goal), lambda: jnp.dot(array, goal)], 30)
    steps = np.reshape((long - short) / STEPS - asking, (2, -1)).T.tolist()

    def peak(used: Any) -> float:
        total = used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes
        return total / array.nbytes

    pairs = zip(steps, compiled, strict=True)
    return [StepCost(*both, product, peak(one.memory_analysis())) for both, one in pairs]


def million() -> None:
    def row(n: int) -> list[Any]:
        (cost,) = step_costs(n)
        return [n, cost.compiled, cost.plain, cost.compiled / cost.product, cost.peak]

    header = ["under jit, s", "in a plain call, s", "the first in products of a 32 by n array"]
    rows = map(row, (100_000, 1_000_000))
    table("A step without the oracle, 16 slots", ["n", *header, "peak memory / bundle"], rows)
