"""Bounds and constraints: evaluations beside SLSQP's, kinked models, and what a status claims."""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, geometric_mean, table, warm_seconds
from benchmarks.peers import nlp
from benchmarks.peers.nlp import Result, judged
from benchmarks.problems import convex_programs, hock_schittkowski, random_programs
from benchmarks.problems.constrained import Constrained, cast
from benchmarks.problems.random_programs import FALSE_INFEASIBLE, FALSE_SUCCESS
from benchmarks.references.kkt import multiplier_error

BOX_SIZES = (10_000, 100_000, 1_000_000)
BOX_BUDGET = 300  # the default could take hours on a million variables
_ENDING = ["status", "evaluations", "gap", "violation"]


def _status(solution: rpb.Solution) -> str:
    return rpb.Status(int(solution.status)).name


def _result(problem: Constrained, solution: rpb.Solution) -> Result:
    return judged(problem, solution.x, int(solution.nfev))


def _ending(problem: Constrained, solution: rpb.Solution) -> list[Any]:
    return [_status(solution), *_result(problem, solution)[:3]]


def _beside_slsqp(title: str, problems: list[Constrained]) -> list[Any]:
    """Prints a row for each problem, and gives one that sums them up."""
    rows, pairs = [], []
    for problem in problems:
        solution, single = problem.solve(), problem.solve(np.float32)
        ours, theirs = _result(problem, solution), nlp.best_slsqp(problem)
        ratio = ours.evaluations / theirs.evaluations if theirs.solved else np.nan
        error = multiplier_error(problem, solution.multipliers)
        beside = [*theirs[:3], ratio, _status(single), problem.gap(single.x)]
        rows.append([problem.name, solution.method, *_ending(problem, solution), error, *beside])
        pairs.append((ours.solved, theirs.solved, ratio))
        jax.clear_caches()  # no two problems share a compilation, and they add up
    header = ["multiplier error", "SLSQP's evaluations", "its gap", "its violation", "ours / its"]
    table(title, ["problem", "method", *_ENDING, *header, "float32 status", "float32 gap"], rows)
    we_solve, it_solves, ratios = map(np.array, zip(*pairs, strict=True))
    # A run of ours that ends early without an answer must not improve the mean.
    both = ratios[we_solve & it_solves]
    return [len(problems), (~we_solve).sum(), (~it_solves).sum(), len(both), geometric_mean(both)]


def schittkowski() -> None:
    groups = {"tuned on": hock_schittkowski.problems(), "held out": hock_schittkowski.held_out()}
    rows = [
        [name, *_beside_slsqp(f"Hock and Schittkowski's problems, {name}", problems)]
        for name, problems in groups.items()
    ]
    table(
        "Ending within 1e-6 in gap and violation, and evaluations where both do",
        [
            "problems",
            "count",
            "we miss",
            "SLSQP misses",
            "both solve",
            "geometric mean, ours / its",
        ],
        rows,
    )


def _warm_seconds(problem: Constrained) -> float:
    x0, args = cast((problem.x0, problem.args), np.float64)
    return warm_seconds(problem._replace(x0=x0, args=args).solve)


def _models(title: str, problems: list[Constrained]) -> list[Result]:
    """Prints how the default call ends in both precisions, and gives the float64 results."""
    rows, results = [], []
    for problem in problems:
        solution, single = problem.solve(), problem.solve(np.float32)
        ours, conic = _warm_seconds(problem), nlp.clarabel(problem)
        endings = [*_ending(problem, solution), *_ending(problem, single)]
        rows.append([problem.name, solution.method, *endings, ours, conic.seconds, conic.gap])
        results.append(_result(problem, solution)._replace(seconds=ours))
    header = [
        *_ENDING,
        *(f"float32 {name}" for name in _ENDING),
        "ours, s",
        "Clarabel, s",
        "its gap",
    ]
    table(
        f"{title}, warm: ours to its own end, Clarabel to 1e-6",
        ["problem", "method", *header],
        rows,
    )
    return results


def constrained() -> None:
    problems, rows = convex_programs.kinked(), []
    results = _models("Five kinked models", problems)
    _models("Six other models", convex_programs.unseen())
    forms = {"kinked": nlp.on_kinked_form, "smooth": nlp.on_smooth_form}
    for problem, ours in zip(problems, results, strict=True):
        rows.append([problem.name, "ours", "kinked", *ours])
        for method in nlp.METHODS:
            rows += [
                [problem.name, method, form, *run(problem, method)] for form, run in forms.items()
            ]
    table(
        f"The five: ours to its own end, SciPy to 1e-6 or for {nlp.SECONDS:g} s",
        ["problem", "solver", "form", "evaluations", "gap", "violation", "seconds"],
        rows,
    )


class _Run(NamedTuple):
    label: str
    feasible: bool
    status: str
    nfev: int
    verdict: str | None
    gap: float
    violation: float


def _run(case: Constrained, dtype: Any) -> _Run:
    solution = jax.device_get(case.solve(dtype))
    verdict = random_programs.verdict(case, solution, dtype)
    errors = random_programs.errors(case, solution.x)
    return _Run(
        case.name, case.best < np.inf, _status(solution), int(solution.nfev), verdict, *errors
    )


def _tally(runs: list[_Run]) -> list[Any]:
    cells = []
    for feasible in (True, False):
        chosen = [run for run in runs if run.feasible == feasible]
        statuses = collections.Counter(run.status for run in chosen).most_common()
        cells.append(", ".join(f"{count} {status}" for status, count in statuses))
        cells.append(float(np.median([run.nfev for run in chosen])) if chosen else np.nan)
    verdicts = collections.Counter(run.verdict for run in runs)
    return [*cells, verdicts[FALSE_SUCCESS], verdicts[FALSE_INFEASIBLE]]


def feasibility(count: int = 1000) -> None:
    cases = list(random_programs.cases(count))
    header = ["feasible", "median evaluations", "infeasible", "median evaluations"]
    for dtype in random_programs.TOLERANCE:
        runs = [_run(case, dtype) for case in cases]
        families = collections.defaultdict(list)
        for run in runs:
            families[run.label.split()[0]].append(run)
        table(
            f"{count:,} random convex problems with constraints, {np.dtype(dtype).name}",
            ["family", *header, "false successes", "false INFEASIBLE"],
            ([name, *_tally(members)] for name, members in {**families, "all": runs}.items()),
        )
        for run in runs:
            if run.verdict:
                print("Wrong:", run)


def _shrinkage(x: Array, centres: Array, weights: Array) -> Array:
    return jnp.sum(weights * (x - centres) ** 2) / 2 + jnp.sum(jnp.abs(x))


def _boxed(n: int) -> Constrained:
    """Separable, so the answer is the unbounded one clipped. It has zeros and both bounds."""
    rng = np.random.default_rng(0)
    centres, weights = args = 1.5 * rng.normal(size=n), rng.uniform(1, 4, n)
    answer = np.clip(np.sign(centres) * np.maximum(abs(centres) - 1 / weights, 0), -1, 1)
    problem = Constrained(f"box_{n}", _shrinkage, np.zeros(n), (-1.0, 1.0), [], args, np.nan)
    return problem._replace(best=problem.value(answer))


def _step_seconds(problem: Constrained, method: Any) -> list[float]:
    """With the bounds and without. Two budgets are timed, so that the set-up cancels."""
    x0, args, bounds = cast((problem.x0, problem.args, problem.bounds), np.float64)

    @jax.jit
    def solve(x0: Array, args: Any, bounds: Any, max_evals: int) -> rpb.Solution:
        options = {"method": method, "max_evals": max_evals} | (
            {"bounds": bounds} if bounds else {}
        )
        return rpb.minimize(problem.fun, x0, args, **options)

    solves = [functools.partial(solve, x0, args, chosen) for chosen in (bounds, None)]
    many = min(int(one(60).nfev) for one in solves)  # neither may end before its budget
    calls = [functools.partial(one, budget) for one in solves for budget in (many, many // 3)]
    steps = np.array([int(call().nfev) for call in calls])
    times = np.array(fastest(calls, 3))
    return ((times[::2] - times[1::2]) / (steps[::2] - steps[1::2])).tolist()


def box() -> None:
    rows = []
    for problem in map(_boxed, BOX_SIZES):
        for method in (rpb.Adaptive(), None):
            solution = problem.solve(method=method, max_evals=BOX_BUDGET)
            name = solution.method if method else f"default ({solution.method})"
            bounded, free = _step_seconds(problem, method)
            rows.append(
                [problem.x0.size, name, *_ending(problem, solution), bounded, bounded / free]
            )
    table(
        f"An L1 and quadratic loss in a box, with a budget of {BOX_BUDGET}",
        ["variables", "method", *_ENDING, "seconds a step", "time / the same without bounds"],
        rows,
    )
