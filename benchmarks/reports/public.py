"""Public collections of constrained problems, beside interior-point codes."""

import functools
import importlib.util
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import geometric_mean, table, timed, warm_seconds
from benchmarks.peers import interior, nlp
from benchmarks.peers.nlp import WITHIN, Result
from benchmarks.problems import public_programs
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.cutest import APART, CHOSEN, problem
from benchmarks.problems.public_programs import Program
from benchmarks.references.kkt import stationarity

FEW_VARIABLES = 250  # up to which tracing the call takes longer than Clarabel's solve
MOST_EVALS = 2000  # where `Newton` fails, the penalty would go on for minutes
STATIONARY = 1e-4  # a value is off by about the square of this
SAME_VALUE = 1e-5  # looser than `WITHIN`, since each value has its own solver's error


class _Run(NamedTuple):
    name: str
    size: int
    feasible: bool
    status: rpb.Status
    claims_success: bool
    first_seconds: float
    ours: Result
    theirs: Result

    @property
    def false_status(self) -> bool:
        if self.claims_success:
            return not self.ours.solved
        if self.status == rpb.Status.INFEASIBLE:
            return self.feasible
        return self.status == rpb.Status.UNBOUNDED  # none of them is

    def row(self) -> list[Any]:
        status = self.status.name + " (false)" * self.false_status
        times = [self.first_seconds, self.ours.seconds, self.theirs.seconds]
        return [self.name, self.size, status, *self.ours[:3], *times, self.theirs.solved]


def _run(program: Program) -> _Run:
    def judge(x: np.ndarray) -> Result:
        return Result(gap=program.gap(x), violation=program.violation(x))

    call, feasible = functools.partial(program.call(), max_evals=MOST_EVALS), program.best < np.inf
    solution, first = timed(call)
    ours = judge(np.asarray(solution.x))
    ours = ours._replace(evaluations=int(solution.nfev), seconds=warm_seconds(call))
    theirs = nlp.clarabel_on(program.cvxpy(), judge) if feasible else Result()
    ending = rpb.Status(int(solution.status)), bool(solution.success)
    return _Run(program.name, program.cost.size, feasible, *ending, first, ours, theirs)


def _share(found: list[bool]) -> str:
    return f"{sum(found)} of {len(found)}" + (f" ({np.mean(found):.0%})" if found else "")


def _median(values: list[float]) -> float:
    return float(np.median(values)) if values else np.nan


def programs(folder: Path = public_programs.FOLDER, sizes: range = range(FEW_VARIABLES)) -> None:
    if not (folder / "optima.csv").exists():
        print(f"\nSkipped the public LPs and QPs: there is no optima.csv in {folder}.")
        return
    runs: list[_Run] = []

    def row(program: Program) -> list[Any]:
        jax.clear_caches()  # so that each first call compiles everything
        runs.append(_run(program))
        return runs[-1].row()

    header = ["problem", "n", "status", "steps", "gap", "violation", "first call, s", "warm, s"]
    table(
        f"Public LPs and QPs of {sizes.start} to {sizes.stop - 1:,} variables",
        [*header, "Clarabel, s", "it solves"],
        map(row, public_programs.programs(folder, sizes)),
    )
    feasible = [run for run in runs if run.feasible]
    # A run that ends early without an answer must not improve the median or the mean.
    solved = [run for run in feasible if run.ours.solved]
    both = [run for run in solved if run.theirs.solved]
    summary = {
        "solved": _share([run.ours.solved for run in feasible]),
        "by Clarabel": _share([run.theirs.solved for run in feasible]),
        "median steps where solved": _median([run.ours.evaluations for run in solved]),
        "found infeasible": _share(
            [run.status == rpb.Status.INFEASIBLE for run in runs if not run.feasible]
        ),
        "false statuses": sum(run.false_status for run in runs),
        "warm time / Clarabel's, geometric mean": geometric_mean(
            run.ours.seconds / run.theirs.seconds for run in both
        ),
    }
    table(f"Ending within {WITHIN:g} in gap and violation", list(summary), [list(summary.values())])


def sparse_programs(folder: Path = public_programs.FOLDER) -> None:
    programs(folder, range(FEW_VARIABLES, 21_001))


class _Ending(NamedTuple):
    status: str
    steps: int
    value: float
    violation: float
    seconds: float
    verdict: str


def _endings(case: Constrained) -> list[_Ending]:
    """Ours and POUNCE's, judged by their points and not by their statuses.

    A feasible point is confirmed if it is stationary, or if the other solver's has the same value.
    The lowest confirmed value is "solved". A higher one is "local", which does not count as solved.
    """
    solution, warm = case.solve(), warm_seconds(case.solve)
    status, x = rpb.Status(int(solution.status)).name, np.asarray(solution.x)
    ends = [interior.Ending(x, status, int(solution.nfev), warm), interior.pounce(case)]
    values = [case.value(end.x) for end in ends]
    violations = [case.violation(end.x) for end in ends]
    feasible = [violation <= WITHIN for violation in violations]
    agree = all(feasible) and abs(values[0] - values[1]) <= SAME_VALUE * (1 + min(map(abs, values)))

    def verdict(i: int) -> str:
        if not feasible[i]:
            return "infeasible"
        if agree:
            return "solved"
        if not stationary[i]:
            return "not stationary"
        return "local" if stationary[1 - i] and values[1 - i] < values[i] else "solved"

    stationary = [
        within and not agree and stationarity(case, end.x) <= STATIONARY
        for end, within in zip(ends, feasible, strict=True)
    ]
    return [
        _Ending(end.status, end.steps, values[i], violations[i], end.seconds, verdict(i))
        for i, end in enumerate(ends)
    ]


def _beside_pounce(title: str, sizes: dict[str, dict[str, int]]) -> None:
    pairs: list[list[_Ending]] = []

    def row(name: str) -> list[Any]:
        jax.clear_caches()  # no two problems share a compilation, and they add up
        case = problem(name, **sizes[name])
        pairs.append(_endings(case))
        shown = [end._replace(value=f"{end.value:.7g}") for end in pairs[-1]]
        return [name, case.x0.size, *shown[0], *shown[1]]

    header = ["status", "steps", "value", "violation", "warm, s", "verdict"]
    table(
        title, ["problem", "n", *header, *(f"POUNCE's {name}" for name in header)], map(row, sizes)
    )
    both = [pair for pair in pairs if all(end.verdict == "solved" for end in pair)]
    table(
        f"Feasible within {WITHIN:g}, and within {SAME_VALUE:g} of the lowest confirmed value",
        ["solver", "solved", "at a higher stationary point", "median steps where both solve"],
        (
            [
                solver,
                _share([pair[i].verdict == "solved" for pair in pairs]),
                sum(pair[i].verdict == "local" for pair in pairs),
                _median([pair[i].steps for pair in both]),
            ]
            for i, solver in enumerate(("ours", "POUNCE"))
        ),
    )


def cutest() -> None:
    if not all(map(importlib.util.find_spec, ("sif2jax", "pounce"))):
        print("\nSkipped CUTEst: it needs `pip install sif2jax==0.0.8 pounce-solver`.")
        return
    _beside_pounce("Constrained CUTEst problems", CHOSEN)
    _beside_pounce("Three more, chosen because they are hard for the bundle method", APART)
