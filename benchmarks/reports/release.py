"""Warm times beside the first release, which is read from the repository's history."""

import contextlib
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import numpy as np

import jax_rpb as rpb
from benchmarks.measure import fastest, geometric_mean, table
from benchmarks.peers import unconstrained
from benchmarks.problems import suite
from benchmarks.reports import scale
from benchmarks.reports.compare import GAP

FIRST_RELEASE = "05ab3b3"


def _unloaded() -> dict[str, ModuleType]:
    return {name: sys.modules.pop(name) for name in list(sys.modules) if name.startswith("jax_rpb")}


@contextlib.contextmanager
def _first_release() -> Iterator[ModuleType]:
    command, root = ["git", "archive", FIRST_RELEASE, "jax_rpb"], Path(__file__).parents[2]
    archive = subprocess.run(command, cwd=root, capture_output=True, check=True).stdout
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive)) as files,
    ):
        files.extractall(folder, filter="data")
        ours = _unloaded()
        sys.path.insert(0, folder)
        try:
            package = importlib.import_module("jax_rpb")
        finally:
            sys.path.remove(folder)
            _unloaded()
            sys.modules.update(ours)
        yield package


def release() -> None:
    with _first_release() as first:
        counts, times = [], []
        for case in suite.the_38():
            runs = [
                unconstrained.ours(case, case.target(GAP), package=each) for each in (rpb, first)
            ]
            counts.append(np.divide(*(run() for run in runs)))
            times.append(np.divide(*fastest(runs, 30)))
        ours, theirs = scale.step_costs(1_000_000, (rpb, first))
    steps = [ours.compiled / theirs.compiled, ours.plain / theirs.plain]
    table(
        f"Ours / commit {FIRST_RELEASE}'s",
        ["the 38 to 1e-4: evaluations", "time under jit", "a step at n = 1e6", "in a plain call"],
        [[geometric_mean(counts), geometric_mean(times), *steps]],
    )
