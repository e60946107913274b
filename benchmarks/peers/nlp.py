"""SLSQP, trust-constr and Clarabel on constrained problems, each with exact derivatives."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.optimize
from scipy import sparse

from benchmarks.measure import seconds, warm_seconds
from benchmarks.peers.smooth_forms import smooth
from benchmarks.problems import convex_programs
from benchmarks.problems.constrained import Constrained
from benchmarks.problems.flat import Flat
from benchmarks.references import conic

WITHIN = 1e-6  # in both the gap and the violation
SECONDS = 20.0  # a run is stopped at the end of the iteration that passes this
SLSQP_VARIABLES = 2000  # it is dense and cubic, so past this one iteration outlasts the cap

# Tight, so that a run goes on until it is within reach or out of time.
_OPTIONS: dict[str, dict[str, Any]] = {
    "SLSQP": {"ftol": 1e-14, "maxiter": 10**6},
    "trust-constr": {"gtol": 0.0, "xtol": 1e-14, "barrier_tol": 1e-14, "maxiter": 10**6},
}
METHODS = tuple(_OPTIONS)


class Result(NamedTuple):
    """NaN stands for what was not run or not measured."""

    evaluations: float = np.nan
    gap: float = np.nan
    violation: float = np.nan
    seconds: float = np.nan

    @property
    def solved(self) -> bool:
        return abs(self.gap) <= WITHIN and self.violation <= WITHIN


def judged(problem: Constrained, x: Any, evaluations: float = np.nan) -> Result:
    return Result(evaluations, problem.gap(x), problem.violation(x))


def best_slsqp(problem: Constrained) -> Result:
    """The fewest distinct points over the `ftol`s that solve it, or else the nearest miss."""
    flat, runs = Flat(problem), []
    for ftol in 10.0 ** -np.arange(6, 13):
        x = flat.minimize("SLSQP", ftol=ftol, maxiter=1000)
        runs.append(judged(problem, x, len(flat.points)))
    if solved := [run for run in runs if run.solved]:
        return min(solved, key=lambda run: run.evaluations)
    return min(runs, key=lambda run: np.nan_to_num(abs(run.gap) + run.violation, nan=np.inf))


def _watched(run: Callable[..., np.ndarray], judge: Callable[[np.ndarray], Result]) -> Result:
    """Stops `run` at its first iterate that solves the problem. Judging is off the clock."""
    start = time.perf_counter()

    def callback(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        nonlocal start
        paused = time.perf_counter()
        stop = judge(intermediate_result.x).solved or paused - start > SECONDS
        start += time.perf_counter() - paused
        if stop:
            raise StopIteration

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "delta_grad == 0")  # BFGS met a linear piece
        x = run(callback=callback)
    taken = time.perf_counter() - start
    return judge(x)._replace(seconds=taken)


def on_kinked_form(problem: Constrained, method: str) -> Result:
    """For a model whose constraints have no curvature, which trust-constr is told."""
    if method == "SLSQP" and problem.x0.size > SLSQP_VARIABLES:
        return Result()
    flat = Flat(problem)
    flat.values(flat.x0), flat.slopes(flat.x0)  # compiling is off the clock
    return _watched(
        functools.partial(flat.minimize, method, curved=method == "SLSQP", **_OPTIONS[method]),
        lambda x: judged(problem, x.reshape(problem.x0.shape), len(flat.points)),
    )


def on_smooth_form(problem: Constrained, method: str) -> Result:
    """trust-constr gets sparse rows and the exact Hessian. SLSQP can take neither."""
    form, points, dense = smooth(problem), set(), method == "SLSQP"
    n = len(form.start)
    if dense and n > SLSQP_VARIABLES:
        return Result()
    hessian = sparse.csr_array((n, n)) if form.hessian is None else form.hessian

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        points.add(hash(z.tobytes()))
        product = hessian @ z
        return z @ (product / 2 + form.cost), product + form.cost

    lower, upper = (np.broadcast_to(end, form.rows.shape[:1]) for end in form.limits)
    rows = form.rows.toarray() if dense else form.rows
    minimize = functools.partial(
        scipy.optimize.minimize,
        loss,
        form.start,
        method=method,
        jac=True,
        hess=None if dense else lambda _: hessian,
        bounds=scipy.optimize.Bounds(*form.bounds),
        constraints=[
            scipy.optimize.LinearConstraint(rows[chosen], lower[chosen], upper[chosen])
            for chosen in (lower == upper, lower != upper)
            if chosen.any()
        ],
        options=_OPTIONS[method],
    )
    return _watched(
        lambda callback: minimize(callback=callback).x,
        lambda z: judged(problem, form.point(z), len(points)),
    )


def clarabel_on(
    built: cp.Problem, judge: Callable[[np.ndarray], Result], x: cp.Variable | None = None
) -> Result:
    """A whole `solve()` of a CVXPY problem built before.

    It has the loosest tolerance that will do, and the quicker of its two factorisations.
    """
    (x,), result = built.variables() if x is None else (x,), Result()
    for tol in 10.0 ** -np.arange(3, 13):
        call = functools.partial(conic.clarabel, built, tol)
        try:
            once = seconds(call)
        except cp.SolverError:
            continue
        if x.value is not None and (result := judge(x.value)._replace(seconds=once)).solved:
            calls = (functools.partial(call, direct_solve_method=way) for way in ("qdldl", "faer"))
            return result._replace(seconds=min(map(warm_seconds, calls)))
    return result


def clarabel(problem: Constrained) -> Result:
    return clarabel_on(convex_programs.program(problem), functools.partial(judged, problem))
