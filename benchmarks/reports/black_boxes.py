"""The bundle alone, by ask and tell: Lagrangian duals, and large losses as black boxes."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import table
from benchmarks.problems import lagrangians, models, suite

BUDGET = 10_000

_step = jax.jit(rpb.step, donate_argnums=0)


class Run(NamedTuple):
    solution: rpb.Solution
    gaps: np.ndarray  # of each evaluation
    seconds: float  # the median of a step, without the oracle

    def row(self) -> list[Any]:
        counts = [
            int(np.argmax(self.gaps <= gap)) + 1 if self.gaps.min() <= gap else np.inf
            for gap in (1e-4, 1e-6)
        ]
        status = rpb.Status(int(self.solution.status)).name
        return [*counts, len(self.gaps), status, self.gaps.min(), 1e3 * self.seconds]


HEADER = ["to 1e-4", "to 1e-6", "to the end", "status", "gap", "a step, ms"]


def _run(oracle: Callable[[np.ndarray], Any], x0: Any, best: float, **options: Any) -> Run:
    state, values, times = rpb.init(x0, max_evals=BUDGET, **options), [], []
    while not state.done:
        answer = oracle(np.asarray(state.trial, float))
        start = time.perf_counter()
        state = jax.block_until_ready(_step(state, *answer))
        values.append(answer[0])
        times.append(time.perf_counter() - start)
    return Run(state.solution, (np.array(values) - best) / (1 + abs(best)), float(np.median(times)))


def run_dual(dual: lagrangians.Dual, recovers: bool, **options: Any) -> Run:
    return _run(
        lambda u: dual.oracle(u)[: 2 + recovers],
        np.zeros(dual.size),
        -dual.bound,
        bounds=dual.bounds,
        primal=dual.costs if recovers else None,
        **options,
    )


def duals() -> None:
    def row(dual: lagrangians.Dual) -> list[Any]:
        solution = run_dual(dual, recovers=True).solution
        x = np.asarray(solution.primal)
        recovery = [
            int(solution.nfev),
            float(dual.violation(x)),
            abs(dual.costs @ x / dual.bound - 1),
        ]
        return [dual.name, dual.size, *run_dual(dual, recovers=False).row(), *recovery]

    cases = [*lagrangians.public(), lagrangians.random_cities(300), lagrangians.random_cover(250)]
    header = ["dual", "n", *HEADER, "with a primal", "its violation", "its cost's error"]
    table("Lagrangian duals", header, map(row, cases))


def black_box() -> None:
    def fit(problem: models.Problem) -> list[Any]:
        x0, args = problem.inputs()
        oracle = suite.numpy_oracle(lambda x: problem.fun(x.reshape(x0.shape), *args), x0.ravel())
        return [problem.name, *_run(oracle, x0.ravel(), problem.best).row()]

    def scalable(case: suite.Case) -> list[Any]:
        return [case.name, *_run(suite.numpy_oracle(case.fun, case.x0), case.x0, case.f_best).row()]

    table("The coupled six, as black boxes", ["problem", *HEADER], map(fit, models.coupled()))
    table(
        "The ten at n = 1000, as black boxes", ["problem", *HEADER], map(scalable, suite.the_ten())
    )
