"""Warm starts: at the answer, along a path of weights, and in a control loop."""

import functools
import importlib.util
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import lasso_path

import jax_rpb as rpb
from benchmarks.measure import fastest, geometric_mean, table
from benchmarks.problems import models, penalised
from benchmarks.problems.penalised import Penalised
from benchmarks.problems.rollouts import docking
from jax_rpb import problems

WEIGHTS, CONTROL_STEPS = 30, 100
SEEDS = range(100, 103)


def _restart_row(name: str, calls: list[tuple[Any, Any, Any]], method: Any = None) -> list[Any]:
    pairs = []
    for fun, x0, args in calls:
        cold = rpb.minimize(fun, x0, args, method=method)
        pairs.append((cold, rpb.minimize(fun, cold.x, args, method=method, warm=cold)))
    counts = np.array([[int(s.nfev) for s in pair] for pair in pairs])
    shares, successes = counts[:, 1] / counts[:, 0], sum(warm.success.item() for _, warm in pairs)
    figures = [*np.median(counts, 0), geometric_mean(shares), shares.max()]
    return [name, pairs[0][0].method, f"{successes} of {len(pairs)}", *figures]


def restarts() -> None:
    def seeded(make: Callable[..., Penalised], n: int) -> list[Any]:
        return [make(n, np.random.default_rng(seed))[1:4] for seed in SEEDS]

    small = [(one.fun, one.x0, ()) for one in map(problems.get, problems.names()[:18])]
    fits = {one.name: [(one.fun, *one.inputs())] for one in models.coupled()}
    cases = {
        "the 18 small problems": (small,),
        "lasso, 20": (seeded(penalised.lasso, 20),),
        "lasso, 80": (seeded(penalised.lasso, 80),),
        "fused lasso, 80": (seeded(penalised.fused_lasso, 80),),
        "lasso, 400": (seeded(penalised.lasso, 400),),
        "group lasso, 400": (seeded(penalised.group_lasso, 400),),
        "lad_400": (fits["lad_400"],),
        "tv_4096": (fits["tv_4096"],),
        "fused lasso, 400": (seeded(penalised.fused_lasso, 400),),
        "docking_120": ([(c.inside, c.x0, c.start) for c in (docking(60, s) for s in SEEDS)],),
    }
    header = ["problem", "method", "successes", "cold", "warm", "warm / cold", "its largest"]
    table("Evaluations from the answer", header, (_restart_row(k, *v) for k, v in cases.items()))


def _peers(rows: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> list[Callable[[], Any]]:
    alphas = weights / len(rows)
    found = [lambda: lasso_path(rows, targets, alphas=alphas, tol=1e-8, max_iter=10**5)]
    if importlib.util.find_spec("skglm"):
        import skglm

        model = skglm.Lasso(fit_intercept=False, tol=1e-8)
        found.append(lambda: model.path(np.asfortranarray(rows), targets, alphas))
    return found


def _path_row(make: Callable[..., Penalised], n: int) -> list[Any]:
    case = make(n, np.random.default_rng(SEEDS[0]))
    *data, weight = case.args
    arrays, weights = list(map(jnp.asarray, data)), weight * np.geomspace(3, 0.15, WEIGHTS)

    def path(is_warm: bool) -> list[rpb.Solution]:
        found = []
        for weight in weights:
            last = found[-1] if found and is_warm else None
            x0 = case.x0 if last is None else last.x
            found.append(rpb.minimize(case.fun, x0, (*arrays, weight), warm=last))
        return found

    calls = [functools.partial(path, is_warm) for is_warm in (True, False)]
    warm, cold = (call() for call in calls)
    times = fastest([*calls, *(_peers(*data, weights) if make is penalised.lasso else ())], 1)
    share = sum(int(s.nfev) for s in warm) / sum(int(s.nfev) for s in cold)
    ratios = [*(times[0] / other for other in times[1:]), np.nan, np.nan][:3]
    return [
        case.name,
        n,
        cold[0].method,
        sum(s.success.item() for s in warm),
        share,
        times[0],
        *ratios,
    ]


def paths() -> None:
    cases = [(penalised.lasso, n) for n in (120, 400, 2000)]
    cases += [
        (penalised.group_lasso, 400),
        (penalised.fused_lasso, 400),
        (penalised.fused_lasso, 2000),
    ]
    header = ["problem", "n", "method", "successes", "evaluations / cold", "warm, s", "/ cold"]
    table(
        f"A path of {WEIGHTS} weights. The last column needs `pip install skglm`",
        [*header, "/ scikit-learn's", "/ skglm's"],
        (_path_row(*case) for case in cases),
    )


def control_loop() -> None:
    case = docking(60)
    gusts = 0.01 * np.random.default_rng(SEEDS[0]).normal(size=(CONTROL_STEPS, len(case.start)))

    @functools.partial(jax.jit, static_argnums=1)
    def ours(first: rpb.Solution, is_warm: bool) -> Any:
        def step(now: tuple[Any, rpb.Solution], gust: Any) -> Any:
            state = case.move(jnp, now[0], now[1].x[0]) + gust
            plan = rpb.minimize(case.inside, now[1].x, state, warm=now[1] if is_warm else None)
            return (state, plan), (state, plan.fun, plan.nfev, plan.success)

        return jax.lax.scan(step, (case.start, first), gusts)[1]

    first = rpb.minimize(case.inside, case.x0, case.start)
    calls = [functools.partial(ours, first, is_warm) for is_warm in (True, False)]
    found, start = [call() for call in calls], cp.Parameter(len(case.start))
    built, options = case.cvxpy(start)[0], {"direct_solve_method": "qdldl"}
    options |= dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-6)

    def theirs() -> np.ndarray:
        """On the states that our loop has met."""
        values = []
        for start.value in np.asarray(found[0][0]):
            values.append(built.solve(cp.CLARABEL, **options))
        return np.array(values)

    times = np.array(fastest([*calls, theirs], 3)) / CONTROL_STEPS
    gap = float(np.max(np.abs(found[0][1] - theirs()) / (1 + np.abs(theirs()))))
    table(
        f"A control loop of {case.x0.size} controls, under jit. It is within {gap:.1g} of Clarabel",
        ["start", "successes", "mean evaluations", "a step, ms", "/ Clarabel's"],
        (
            [name, int(own[3].sum()), float(own[2].mean()), 1e3 * seconds, seconds / times[2]]
            for name, own, seconds in zip(("warm", "x alone"), found, times, strict=False)
        ),
    )
