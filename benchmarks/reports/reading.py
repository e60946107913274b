"""What is read from a program: kinks in loops, kinks that are written out, and convexity."""

import functools
import json
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.measure import fastest, in_a_fresh_process, seconds, table, timed
from benchmarks.peers import nlp
from benchmarks.problems import (
    convex_programs,
    differentiated,
    ill_conditioned,
    models,
    portfolio,
    random_programs,
)
from benchmarks.problems.rollouts import Rollout, battery, docking

VARIABLES = 150  # so that the kinks are read, and not left to the bundle


def _rollout_row(case: Rollout) -> list[Any]:
    best = case.best()

    def gap(x: Any) -> float:
        return (float(case.outside(jnp.asarray(x, float), case.start)) - best) / (1 + abs(best))

    calls = [
        functools.partial(rpb.minimize, f, case.x0, case.start) for f in (case.inside, case.outside)
    ]
    solution, first = timed(calls[0])
    inside, outside = fastest(calls, 3)
    built, controls = case.cvxpy()
    theirs = nlp.clarabel_on(built, lambda x: nlp.Result(gap=gap(x), violation=0), controls)
    with jax.enable_x64(False):
        single = calls[0]()
    endings = [(rpb.Status(int(s.status)).name, int(s.nfev), gap(s.x)) for s in (solution, single)]
    times = [first, inside, inside / outside, inside / theirs.seconds]
    return [case.name, *endings[0], *endings[1], *times]


def rollouts(seeds: int = 2) -> None:
    cases = [make(seed=seed) for make in (docking, battery) for seed in range(seeds)]
    ending = ["status", "evaluations", "gap"]
    times = ["first call, s", "warm, s", "/ with the cost outside", "/ Clarabel's"]
    table(
        "Control problems with their cost added up inside a scan",
        ["problem", *ending, *(f"float32 {name}" for name in ending), *times],
        map(_rollout_row, [*cases, docking(20)]),
    )


def _rows(count: int) -> Callable[[Array], Array]:
    rng = np.random.default_rng(0)
    rows, targets = (
        jnp.asarray(rng.normal(size=(count, VARIABLES))),
        rng.normal(size=count).tolist(),
    )
    return lambda x: sum(jnp.abs(rows[k] @ x - targets[k]) for k in range(count))


def _entries(count: int) -> Callable[[Array], Array]:
    def loss(x: Array) -> Array:
        steps = (x[k % VARIABLES] - x[k * k % VARIABLES] - np.sin(k) for k in range(count))
        return sum(jnp.maximum(step, 0) for step in steps) + x @ x

    return loss


_LOOPS = {"rows of a fit": _rows, "hinges on entries": _entries}
# JAX takes many minutes over 2,000 of the second.
_CASES = [("rows of a fit", 500), ("rows of a fit", 2000), ("hinges on entries", 500)]


def _first_seconds(name: str, count: str, whose: str) -> float:
    fun, x0 = _LOOPS[name](int(count)), jax.block_until_ready(jnp.zeros(VARIABLES))
    if whose == "jax":
        return seconds(lambda: jax.jit(jax.grad(fun))(x0))
    with warnings.catch_warnings(action="ignore"):
        solution, taken = timed(lambda: rpb.minimize(fun, x0))
    return taken if solution.success else np.inf


def written_out() -> None:
    def row(name: str, count: int) -> list[Any]:
        theirs, ours = (
            in_a_fresh_process(__name__, name, count, who)[0] for who in ("jax", "ours")
        )
        return [name, count, theirs, ours, ours / theirs]

    table(
        "Kinks that a Python loop writes out, in float32: a whole first solve",
        ["loop", "kinks", "jit(grad(f)), s", "ours, s", "ours / that"],
        (row(*case) for case in _CASES),
    )


def _convex_models() -> Iterator[tuple[str, Callable[[], Any]]]:
    def explained(*given: Any, **limits: Any) -> Callable[[], Any]:
        return functools.partial(rpb.explain, *given, **limits)

    for problem in filter(lambda p: p.convex, map(rpb.problems.get, rpb.problems.names())):
        yield problem.name, explained(problem.fun, problem.x0)
    for model in (*models.coupled(), *models.unseen(), *ill_conditioned.fits()):
        yield model.name, explained(model.fun, model.x0, model.args)
    families = random_programs.cases(len(random_programs.FAMILIES))
    for case in (*convex_programs.kinked(), *convex_programs.unseen(), *families):
        limits = {
            "bounds": case.bounds,
            "constraints": [rpb.Constraint(*c) for c in case.constraints],
        }
        yield case.name, explained(case.fun, case.x0, case.args, **limits)
    for name in (name for name in differentiated.NAMES if name != "nonconvex"):
        data, t = differentiated.draw(name, 0), np.zeros(differentiated.PARAMETERS)
        yield name, functools.partial(differentiated.called, rpb.explain, name, t, data)
    for rollout in (docking(), battery()):
        yield rollout.name, explained(rollout.inside, rollout.x0, rollout.start)
    forecast, held, _ = (rows[0] for rows in portfolio.markets(1))
    yield "layer", explained(portfolio.loss, held, (forecast, held))


def convexity() -> None:
    proved = {name: explain().convex for name, explain in _convex_models()}
    missed = ", ".join(name for name, is_proved in proved.items() if not is_proved)
    row = [len(proved), sum(proved.values()), float(np.mean(list(proved.values()))), missed]
    table("The convex models, as they are written", ["models", "proved", "share", "not"], [row])


if __name__ == "__main__":
    print(json.dumps([_first_seconds(*sys.argv[1:])]))
