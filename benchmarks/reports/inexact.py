"""Oracles whose errors are declared, of unknown size, or as small as the solver asks."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import geometric_mean, table
from benchmarks.problems import inner_solvers, planted, rough, suite
from benchmarks.problems.inner_solvers import Inner
from benchmarks.reports import successes

ERRORS = (1e-8, 1e-6, 1e-4, 1e-2)
WELL_ABOVE = 100.0  # times what tol or rounding leaves of the loss: the least error that is tried
FIRST_SEED = 1000  # the rules were chosen on lower ones, and on other draws of the errors
BUDGET = 3000


def planted_noise() -> None:
    kinds, rows = len(planted.HARDSHIPS), []
    first = successes.FIRST_SEED + planted.HARDSHIPS.index("declared noise")
    seeds = range(first, first + 250 * kinds, kinds)

    @jax.jit(static_argnums=0)
    def estimating(oracle: Any, x0: Any, data: Any, _: Any) -> rpb.Solution:
        options: Any = {"noise": "auto", "max_evals": successes.BUDGET}
        return rpb.minimize(oracle, x0, (data,), value_and_grad=True, **options)

    for name, solve in (("declared", successes.by_minimize), ("auto", estimating)):
        cases = itertools.product((3, 12), successes.DTYPES)
        runs = [run for case in cases for run in successes.endings(planted, seeds, *case, solve)]
        evaluations = geometric_mean(run.nfev for run in runs if run.true)
        counts = sum(run.true for run in runs), sum(run.false for run in runs)
        rows.append([name, len(runs), *counts, evaluations])
    table("Planted problems with noise", ["noise", "runs", "true", "false", "evaluations"], rows)


class Estimated(NamedTuple):
    at_floor: bool  # and within four times the error
    false: bool
    cost: float  # its evaluations, over those of a solve that was told the error
    misjudged: float  # the factor by which the estimate of the value's error is off


def _bounds(case: suite.Case) -> tuple[Any, Any]:
    """A box about the start that cuts every other variable off from the solution."""
    x0, solution = np.asarray(case.x0), rpb.minimize(case.fun, case.x0).x
    end = np.where(np.arange(x0.size) % 2, np.nan, 0.2 * x0 + 0.8 * np.asarray(solution))
    return np.where(end < x0, end, -np.inf), np.where(end > x0, end, np.inf)


def estimated(
    case: suite.Case, twin: suite.Case, dtype: Any, bounds: Any
) -> tuple[float, list[Estimated]]:
    """The cost of "auto" with no error, or NaN if it fails; and the runs with errors."""
    x0, loss = np.asarray(case.x0, dtype), jax.jit(case.fun)
    oracle, compiled = rough.repeatable(twin.fun), jax.jit(twin.fun)

    def solve(noise: Any, error: float = 0.0, seed: int = 0, fresh: bool = False) -> Any:
        options: Any = {"noise": noise, "bounds": bounds, "max_evals": BUDGET}
        with jax.enable_x64(dtype == np.float64):
            if fresh:
                noisy = rpb.perturb(compiled, rpb.Noise(error, error), jax.random.key(seed))
                return jax.device_get(rpb.minimize(noisy, x0, **options))
            args = (dtype(error), dtype(error * (seed % 2)), np.uint32(seed))
            return jax.device_get(rpb.minimize(oracle, x0, args, value_and_grad=True, **options))

    def true_value(solution: rpb.Solution) -> float:
        return float(loss(np.asarray(solution.x, np.float64)))

    def gain_from(solution: rpb.Solution) -> float:
        """By an exact solve. An error may have led to another local minimum, which is no fault."""
        again = rpb.minimize(loss, np.asarray(solution.x, np.float64), bounds=bounds)
        return true_value(solution) - float(again.fun)

    exact, unneeded = solve(None), solve("auto")
    best, runs = true_value(exact), []
    least = WELL_ABOVE * max(1e-9, 2 * np.finfo(dtype).eps) * max(abs(best), 0.1)
    for seed, (error, fresh) in enumerate(itertools.product(ERRORS, (False, False, True))):
        if error < least:
            continue
        seed += FIRST_SEED
        told = solve(rpb.Noise(error, error * (fresh or seed % 2)), error, seed, fresh)
        found = solve("auto", error, seed, fresh)
        is_near, share = true_value(found) - best <= 4 * error, float(found.noise.value) / error
        at_floor = is_near and found.status == rpb.Status.NOISE_FLOOR
        false = found.success and not is_near and gain_from(found) > 4 * error
        misjudged = max(share, 1 / share) if share else np.inf
        runs.append(Estimated(bool(at_floor), bool(false), found.nfev / told.nfev, misjudged))
    converges = unneeded.status == rpb.Status.CONVERGED or not exact.success
    return unneeded.nfev / exact.nfev if converges else np.nan, runs


def _by_setting(run: Callable[..., Any]) -> Iterator[tuple[str, list[Any]]]:
    """`run(case, twin, dtype, bounds)` for each set of problems, in each of three settings.

    It solves the twin and judges by the case, since JAX keeps one dtype for an array in a trace.
    """
    for name, cases in (("the 38", suite.the_38), ("fits", suite.fits)):
        usual = cases()
        yield name, [run(case, case, np.float64, None) for case in usual]
        yield f"{name}, with bounds", [run(case, case, np.float64, _bounds(case)) for case in usual]
        twins = zip(usual, cases(), strict=True)
        yield f"{name}, float32", [run(*pair, np.float32, None) for pair in twins]


def _unknown_rows() -> Iterator[list[Any]]:
    for label, results in _by_setting(estimated):
        exact = [cost for cost, _ in results]
        at_floor, false, cost, misjudged = np.array([r for _, runs in results for r in runs]).T
        yield [
            *(label, len(cost), f"{at_floor.mean():.1%}", int(false.sum())),
            *(geometric_mean(cost), f"{np.mean(cost <= 2):.0%}"),
            *(f"{np.mean(misjudged <= 5):.1%}", geometric_mean(exact), np.nanmax(exact)),
            int(np.isnan(exact).sum()),
        ]


def unknown_noise() -> None:
    header = ["", "runs", "at the floor", "false", "cost", "at most 2", "estimate within 5"]
    exact = ["cost with no error", "the most", "not converged"]
    table('noise="auto", beside a solve that is told', [*header, *exact], _unknown_rows())


def worked(
    problem: Inner, x0: Any, tol: float | None, noise: Any, accuracy: float | None = None
) -> tuple[rpb.Solution, int, float]:
    """The solution, its inner work, and its finest accuracy: that one, or what it asked for."""
    state, work, finest = rpb.init(x0, tol=tol, noise=noise, bounds=problem.bounds), 0, np.inf
    while not state.done:
        asked = accuracy or float(state.accuracy)
        answer = problem.oracle(np.asarray(state.trial), asked)
        state = rpb.step(state, answer.value, answer.subgradient)
        work, finest = work + answer.work, min(finest, asked)
    return state.solution, work, finest


def _with_restarts(problem: Inner, tol: float | None, finest: float, factor: float) -> int:
    x, work, level = problem.x0, 0, np.inf
    while level > finest:
        level = max(min(level / factor, 1e-2), finest)
        solution, more, _ = worked(problem, x, tol, rpb.Noise(level), level)
        x, work = np.asarray(solution.x), work + more
    return work


def _on_demand_rows() -> Iterator[list[Any]]:
    for family, tol in itertools.product(inner_solvers.FAMILIES, (None, 1e-4)):
        runs = []
        for problem in map(family, range(FIRST_SEED, FIRST_SEED + 4)):
            found, work, finest = worked(problem, problem.x0, tol, "on_demand")
            fixed, fixed_work, _ = worked(problem, problem.x0, tol, None, finest)
            restarts = [_with_restarts(problem, tol, finest, factor) for factor in (1e2, 1e4)]
            values = [problem.oracle(np.asarray(s.x), 1e-11).value for s in (found, fixed)]
            ratios = work / fixed_work, found.nfev / fixed.nfev, *np.divide(work, restarts)
            runs.append([*ratios, found.status == rpb.Status.CONVERGED, values[0] / values[1] - 1])
        *columns, converged, gaps = np.array(runs, float).T
        fixed_share, evaluations, *restart_shares = map(geometric_mean, columns)
        shares = fixed_share, max(restart_shares), evaluations
        yield [problem.name, tol or "default", *shares, f"{converged.sum():.0f} of 4", gaps.max()]


def on_demand() -> None:
    header = ["inner solver", "tol", "work over fixed", "over restarts", "evaluations over fixed"]
    table('noise="on_demand"', [*header, "converged", "most above fixed"], _on_demand_rows())


def _perturbed(
    case: suite.Case, twin: suite.Case, dtype: Any, bounds: Any
) -> tuple[bool, bool, float]:
    """Whether it converges, whether falsely, and its evaluations over those of an exact solve."""
    x0, noisy = np.asarray(case.x0, dtype), rpb.perturb(twin.fun, "on_demand", jax.random.key(1))
    with jax.enable_x64(dtype == np.float64):
        found, exact = (
            jax.device_get(rpb.minimize(fun, x0, method=rpb.Adaptive(), bounds=bounds))
            for fun in (noisy, twin.fun)
        )
    value = case.fun(x := jnp.asarray(found.x, float))
    gain = (value - rpb.minimize(case.fun, x, bounds=bounds).fun) / (1 + abs(value))
    false = found.success and gain > (1e-6 if dtype == np.float64 else 1e-4)
    return found.status == rpb.Status.CONVERGED, bool(false), found.nfev / exact.nfev


def perturbed_on_demand() -> None:
    def row(label: str, results: list[Any]) -> list[Any]:
        converged, false, costs = zip(*results, strict=True)
        return [label, len(results), sum(converged), sum(false), geometric_mean(costs)]

    header = ["", "runs", "converged", "false", "evaluations over exact"]
    table("Errors injected on demand", header, itertools.starmap(row, _by_setting(_perturbed)))
