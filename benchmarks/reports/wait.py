"""The wait as users meet it: from a fresh process to the first answer, and for a later one."""

import json
import pickle
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from benchmarks.calls import by_cvxpy, by_optimistix, in_jax, ours
from benchmarks.measure import in_a_fresh_process, saved, seconds, table
from benchmarks.peers.layers import relative_error
from benchmarks.problems.tasks import Task, tasks
from benchmarks.references import conic

GAP, WRONG_GRADIENT = 1e-4, 1e-2
ROUNDS = 2  # of fresh processes. The quicker one counts
DIFFERENCE = 1e-4  # the step of a layer's reference
OURS, CACHED, CVXPY, OPTIMISTIX = "jax_rpb", "with a disk cache", "CVXPY", "Optimistix"
_STYLES = {OURS: "oC0", CACHED: "<C9", CVXPY: "sC1", OPTIMISTIX: "DC2"}  # a marker and a colour

Judge = Callable[[np.ndarray], float]


class Wait(NamedTuple):
    first: float
    warm: float
    error: float
    is_right: bool


def judge_of(task: Task) -> Judge:
    """An answer's gap, once it is made feasible; or a gradient's relative error."""
    problem, x, row = by_cvxpy.program(task)

    def solution(given: np.ndarray) -> np.ndarray:
        row.value = given
        conic.optimum(problem)
        return x.value

    if task.is_layer:
        # The Jacobian by a linear term is symmetric, so one difference gives a whole gradient.
        pairs = zip(task.inputs, DIFFERENCE * task.cotangents, strict=True)
        changes = [solution(given + step) - solution(given - step) for given, step in pairs]
        return lambda found: relative_error(found, np.array(changes) / (2 * DIFFERENCE))
    best = conic.optimum(problem)

    def gap(found: np.ndarray) -> float:
        if task.on_simplex:
            found = np.maximum(found, 0) / np.maximum(found, 0).sum()
        if task.limit is not None:
            found = np.clip(found, -task.limit, task.limit)
        with jax.enable_x64(True):
            value = task.loss(in_jax.TERMS, *jax.device_put((found.astype(float), *task.data)))
        return (float(value) - best) / (1 + abs(best))

    return gap


def _allowed(task: Task) -> float:
    return WRONG_GRADIENT if task.is_layer else GAP


def _error(call: Callable[[], np.ndarray], judge: Judge) -> float:
    try:
        return float(np.nan_to_num(judge(call()), nan=np.inf))
    except jax.errors.JaxRuntimeError:  # as Optimistix raises when its linear solve fails
        return np.inf


def _best_setting(peer: ModuleType, task: Task, judge: Judge) -> tuple[Any, ...] | None:
    """The quickest that is right, or else the most accurate."""
    scores = {}
    for loosening in peer.settings(task):
        for setting in loosening:
            error = _error(call := peer.call(task, *setting), judge)
            if error > _allowed(task):
                scores[setting] = error, 0
                break
            scores[setting] = 0, min(seconds(call) for _ in range(2))
    return min(scores, key=scores.__getitem__, default=None)


def _waits(task: Task) -> dict[str, Wait]:
    judge, jobs = judge_of(task), {OURS: (ours, ()), CACHED: (ours, ())}
    for name, peer in {CVXPY: by_cvxpy, OPTIMISTIX: by_optimistix}.items():
        with warnings.catch_warnings(action="ignore"):  # of inaccuracy, which the error shows
            setting = _best_setting(peer, task, judge)
        if setting:
            jobs[name] = peer, setting
    jax.clear_caches()

    def run(folder: str, module: ModuleType, setting: tuple[Any, ...]) -> list[float]:
        """Our first process of a round finds the disk cache empty, and fills it for the second."""
        (path := Path(folder, "task.pickle")).write_bytes(pickle.dumps(task))
        job, start = (module.__name__, path, json.dumps(setting)), time.time()
        cache = folder if module is ours else ""
        answered, warm, answer = in_a_fresh_process("benchmarks.calls", *job, cache=cache)
        return [answered - start, warm, judge(np.array(answer))]

    rounds = []
    for _ in range(ROUNDS):
        with tempfile.TemporaryDirectory() as folder:
            rounds.append([run(folder, *job) for job in jobs.values()])
    least = zip(jobs, np.min(rounds, 0).tolist(), strict=True)
    return {name: Wait(*found, found[2] <= _allowed(task)) for name, found in least}


def _draw(found: dict[str, dict[str, Wait]]) -> None:
    figure = Figure(figsize=(9.5, 4.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    titles = {"first": "From a fresh process to the first answer", "warm": "A later answer"}
    for axes, (kind, title) in zip(panels, titles.items(), strict=True):
        for place, waits in enumerate(found.values()):
            for name, one in waits.items():
                if kind == "first" or name != CACHED:
                    fill = "full" if one.is_right else "none"
                    axes.plot(getattr(one, kind), place, _STYLES[name], fillstyle=fill)
        axes.set(title=title, xscale="log", xlabel="seconds", axisbelow=True)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(color="0.9")
    panels[0].set_xticks([1, 2, 5, 10, 20], minor=False)
    panels[0].xaxis.set_minor_formatter("")
    panels[0].set_yticks(range(len(found)), list(found))
    panels[0].invert_yaxis()
    keys = [Line2D([], [], ls="", marker=s[0], color=s[1:], label=n) for n, s in _STYLES.items()]
    missed = Line2D([], [], ls="", marker="D", color="0.3", fillstyle="none", label="not accurate")
    figure.legend(handles=[*keys, missed], loc="outside lower center", ncols=5, frameon=False)
    saved(figure, "wait.png")


def _span(values: list[float]) -> str:
    return " to ".join(f"{float(f'{end(values):.2g}'):g}" for end in (min, max))


def _summary(found: list[dict[str, Wait]]) -> list[str]:
    def firsts(name: str) -> str:
        return _span([waits[name].first for waits in found if name in waits])

    def solved(name: str) -> int:
        return sum(waits[name].is_right for waits in found if name in waits)

    pairs = [(waits[OURS], waits[CVXPY]) for waits in found if CVXPY in waits]
    ratios = [own.warm / other.warm for own, other in pairs if own.is_right and other.is_right]
    return [
        f"Of {len(found)} tasks, we solve {solved(OURS)}, CVXPY {solved(CVXPY)} and Optimistix "
        f"{solved(OPTIMISTIX)}. Warm, we take {_span(ratios)} times CVXPY's time, and less than it "
        f"on {sum(ratio < 1 for ratio in ratios)}.",
        f"A first answer takes {firsts(OURS)} s, or {firsts(CACHED)} with a disk cache. CVXPY's "
        f"takes {firsts(CVXPY)}, and Optimistix's {firsts(OPTIMISTIX)}.",
    ]


def wait() -> list[str]:
    found: dict[str, dict[str, Wait]] = {}
    names = OURS, CVXPY, OPTIMISTIX

    def row(task: Task) -> list[Any]:
        waits = found[f"{task.field}: {task.name}"] = _waits(task)
        cells = [waits[name][:3] if name in waits else [np.nan] * 3 for name in names]
        return [task.name, waits[CACHED].first, *np.ravel(cells).tolist()]

    header = [f"{name}: {figure}" for name in names for figure in ("first", "warm", "error")]
    table("The wait, in seconds", ["task", f"first, {CACHED}", *header], map(row, tasks()))
    _draw(found)
    return _summary(list(found.values()))
