"""Losses with many kinks, or curved ones, beside solvers that are told their structure."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, table, warm_seconds
from benchmarks.peers import structured
from benchmarks.problems import ill_conditioned, models
from benchmarks.problems.models import Problem

GAP = 1e-6
NETWORK_RATES = (0.001, 0.003, 0.01, 0.03, 0.1)
NETWORK_SEEDS = range(5)
_ENDING = ["status", "evaluations", "gap"]


def _solve(problem: Problem, dtype: Any = np.float64, **options: Any) -> rpb.Solution:
    with jax.enable_x64(dtype == np.float64):  # a float32 user has no float64 to fall back on
        return rpb.minimize(problem.fun, *problem.inputs(dtype), **options)


def _ending(problem: Problem, solution: rpb.Solution) -> list[Any]:
    return [rpb.Status(int(solution.status)).name, int(solution.nfev), problem.gap(solution.x)]


def _endings(title: str, problems: list[Problem]) -> list[rpb.Solution]:
    """Prints how the default call ends in both precisions, and gives the float64 solutions."""
    solutions = [_solve(problem) for problem in problems]
    rows = (
        [one.name, sol.method, *_ending(one, sol), *_ending(one, _solve(one, np.float32))]
        for one, sol in zip(problems, solutions, strict=True)
    )
    table(title, ["problem", "method", *_ENDING, *(f"float32 {name}" for name in _ENDING)], rows)
    return solutions


def _warm_seconds(problem: Problem) -> float:
    return warm_seconds(functools.partial(rpb.minimize, problem.fun, *problem.inputs()))


def _beside(problem: Problem, solver: str, ours: float) -> list[float]:
    theirs = structured.conic(problem, solver, GAP)
    return [theirs.seconds, theirs.gap, ours / theirs.seconds]


def _beside_header(solver: str) -> list[str]:
    return [f"{solver}, s", "its gap", "our time / its"]


def coupled() -> None:
    problems = models.coupled()
    solutions = _endings("The coupled six, to the solver's own end", problems)
    counts, times = [], []
    for problem, solution in zip(problems, solutions, strict=True):
        # A history has room for the whole budget, so ask for no more than is needed.
        history = _solve(problem, history=True, max_evals=int(solution.nfev)).history
        count = structured.first_within(history.centre_value, problem.target(GAP))
        adam = structured.tuned_adam(problem, GAP)
        hand = structured.by_hand(problem, GAP)
        beside = [adam.evaluations, adam.gap, hand.method, hand.evaluations, hand.gap]
        counts.append([problem.name, count, *beside])
        ours = _warm_seconds(problem)
        conic = [*_beside(problem, "CLARABEL", ours), *_beside(problem, "SCS", ours)]
        times.append([problem.name, ours, *conic, hand.seconds, ours / hand.seconds])
    table(
        "The coupled six: evaluations to 1e-6",
        ["problem", "ours", "tuned Adam", "its least gap", "by hand", "its steps", "its gap"],
        counts,
    )
    header = [*_beside_header("Clarabel"), *_beside_header("SCS"), "by hand, s", "our time / its"]
    table(
        "The coupled six, warm: ours to its own end, the others to 1e-6",
        ["problem", "ours, s", *header],
        times,
    )


def conditioning(seeds: int = 3) -> None:
    problems = [one for seed in range(seeds) for one in ill_conditioned.fits(seed)]
    _endings("Badly conditioned fits, to the solver's own end", problems)
    times = map(_warm_seconds, problems)
    table(
        f"The same, warm: ours to its own end, Clarabel to {GAP:g}",
        ["problem", "ours, s", *_beside_header("Clarabel")],
        (
            [one.name, ours, *_beside(one, "CLARABEL", ours)]
            for one, ours in zip(problems, times, strict=True)
        ),
    )


def curved() -> None:
    rows = []
    for problem in models.curved():
        default = _solve(problem)
        rows.append([problem.name, f"default ({default.method})", *_ending(problem, default)])
        for method in (rpb.Adaptive(), rpb.Split()):
            forced = _solve(problem, method=method)
            rows.append([problem.name, forced.method, *_ending(problem, forced)])
    table("The curved five", ["problem", "method", *_ENDING], rows)


def unseen() -> None:
    problems = models.unseen()
    _endings("Twelve other losses, to the solver's own end", problems)
    times = map(_warm_seconds, problems)
    table(
        "The same, warm: ours to its own end, Clarabel to 1e-6",
        ["problem", "ours, s", *_beside_header("Clarabel")],
        (
            [problem.name, ours, *_beside(problem, "CLARABEL", ours)]
            for problem, ours in zip(problems, times, strict=True)
        ),
    )


def _least_budget(problem: Problem, solution: rpb.Solution) -> float:
    """That reaches the gap, at most 3% too high. An image's history would take gigabytes."""
    if not problem.gap(solution.x) <= GAP:
        return np.inf
    low, high = 0, int(solution.nfev)
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        reached = problem.gap(_solve(problem, max_evals=middle).x) <= GAP
        low, high = (low, middle) if reached else (middle, high)
    return high


def _step_cost(side: int, few: int = 20, many: int = 120) -> list[float]:
    """Seconds a step, the same in plain evaluations, and peak bytes for each variable and kink."""
    problem = models.denoising(side)
    x0, args = problem.inputs()

    def solve(x0: Array, args: Any, max_evals: int) -> rpb.Solution:
        return rpb.minimize(problem.fun, x0, args, max_evals=max_evals)

    compiled = jax.jit(solve).lower(x0, args, few).compile()
    calls = [functools.partial(compiled, x0, args, budget) for budget in (many, few)]
    steps = int(calls[0]().nfev - calls[1]().nfev)
    long, short = fastest(calls, 3)
    oracle = jax.jit(jax.value_and_grad(problem.fun))
    (asking,) = fastest([lambda: oracle(x0, *args)], 30)
    step, memory = (long - short) / steps, compiled.memory_analysis()
    peak = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    return [step, step / asking, peak / (side**2 + 2 * side * (side - 1))]


def image() -> None:
    side, tenth = 512, 162
    problem = models.denoising(side)
    best, proven = structured.denoising_optimum(problem)
    problem = problem._replace(recorded=best)
    solution = _solve(problem, max_evals=5000)  # the default budget could take half an hour
    table(
        f"Total variation on a {side} by {side} image",
        ["method", *_ENDING, "evaluations to 1e-6", "the reference's duality gap"],
        [[solution.method, *_ending(problem, solution), _least_budget(problem, solution), proven]],
    )
    small, big = _step_cost(tenth), _step_cost(side)
    table(
        "A step on an image, its evaluation included",
        [
            "pixels",
            "seconds",
            "evaluations of the plain loss and gradient",
            "peak bytes / (variables + kinks)",
            "time / first row's",
        ],
        [[tenth**2, *small, 1.0], [side**2, *big, big[0] / small[0]]],
    )


def network() -> None:
    problems, rows = [models.network(seed) for seed in NETWORK_SEEDS], []
    for budget in (2000, 10_000):
        solutions = [_solve(problem, max_evals=budget) for problem in problems]
        ours = [one.value(sol.x) for one, sol in zip(problems, solutions, strict=True)]
        adam = [
            np.nanmin(structured.adam_losses(problem, budget, NETWORK_RATES))
            for problem in problems
        ]
        medians = float(np.median(ours)), float(np.median(adam))
        wins = f"{np.less_equal(ours, adam).sum()} of {len(problems)}"
        rows.append([budget, solutions[0].method, *medians, medians[0] / medians[1], wins])
    table(
        "A ReLU network with an L1 loss: the median over seeds, with Adam's best rate for each",
        ["budget", "method", "our loss", "tuned Adam's", "our loss / its", "ours no higher"],
        rows,
    )
