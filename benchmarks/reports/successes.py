"""How the planted problems end, by `minimize` and by ask and tell."""

import collections
import functools
import itertools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import geometric_mean, table
from benchmarks.problems import planted, steep

FIRST_SEED = 200_000  # the rules were chosen on lower ones
BUDGET = 2000
DTYPES = (np.float64, np.float32)


class Ending(NamedTuple):
    hardship: str
    true: bool  # a success
    false: bool
    nfev: int


@functools.partial(jax.jit, static_argnums=0)
def by_minimize(oracle: Callable[..., Any], x0: Any, data: Any, noise: Any) -> rpb.Solution:
    return rpb.minimize(oracle, x0, (data,), value_and_grad=True, noise=noise, max_evals=BUDGET)


@functools.partial(jax.jit, static_argnums=0)
def by_ask_and_tell(oracle: Callable[..., Any], x0: Any, data: Any, noise: Any) -> rpb.Solution:
    def step(state: Any) -> Any:
        return rpb.step(state, *oracle(state.trial, data))

    first = rpb.init(x0, noise=noise, max_evals=BUDGET)
    return jax.lax.while_loop(lambda state: ~state.done, step, first).solution


def endings(
    family: ModuleType, seeds: range, n: int, dtype: Any, solve: Callable[..., rpb.Solution]
) -> Iterator[Ending]:
    for seed in seeds:
        one = family.draw(seed, n, dtype)
        with jax.enable_x64(dtype == np.float64):
            solution = jax.device_get(solve(family.oracle, one.x0, one.data, one.noise))
            success = bool(solution.success)
        good = one.excess(solution.x) <= one.allowed
        yield Ending(one.hardship, success and good, success and not good, int(solution.nfev))


def _report(title: str, family: ModuleType, counts: dict[int, int]) -> list[Ending]:
    """Each driver has seeds of its own."""
    found: dict[tuple[str, Any], list[Ending]] = collections.defaultdict(list)
    drivers = enumerate((by_minimize, by_ask_and_tell))
    for (k, solve), (n, count), dtype in itertools.product(drivers, counts.items(), DTYPES):
        seeds = range(FIRST_SEED + k * count, FIRST_SEED + (k + 1) * count)
        for ending in endings(family, seeds, n, dtype, solve):
            found[ending.hardship, dtype].append(ending)
            found["all", dtype].append(ending)

    def cells(runs: list[Ending]) -> list[Any]:
        evaluations = geometric_mean(run.nfev for run in runs if run.true)
        return [len(runs), sum(r.true for r in runs), sum(r.false for r in runs), evaluations]

    names = sorted({name for name, _ in found}, key=lambda name: (name == "all", name))
    columns = ["runs", "true successes", "false", "evaluations"]
    table(
        title,
        ["", *(f"{np.dtype(dtype).name} {name}" for dtype in DTYPES for name in columns)],
        ([name, *(c for dtype in DTYPES for c in cells(found[name, dtype]))] for name in names),
    )
    return [ending for dtype in DTYPES for ending in found["all", dtype]]


def hardships() -> list[str]:
    runs = _report("The planted problems", planted, {3: 720, 12: 272, 300: 8})
    true, false = sum(run.true for run in runs), sum(run.false for run in runs)
    return [
        f"Of {len(runs):,} hard cases, {true:,} end in a true success and {false} in a false one."
    ]


def faint() -> None:
    _report("A faint loss beside a steep term, by their ratio", steep, {3: 120, 12: 120, 40: 30})
