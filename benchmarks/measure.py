"""Timing and tables."""

import itertools
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

RESULTS = Path(__file__).parent / "results"


def seconds(call: Callable[[], Any]) -> float:
    return timed(call)[1]


def fastest(calls: Sequence[Callable[[], Any]], repeats: int) -> list[float]:
    """The least warm time of each call. They take turns, so a busy machine slows all alike."""
    rounds = [[seconds(call) for call in calls] for _ in range(repeats + 1)]
    return np.min(rounds[1:], axis=0).tolist()


def warm_seconds(call: Callable[[], Any]) -> float:
    """Of a call that has run before. A slow one is timed only once."""
    once = seconds(call)
    return fastest([call], 3)[0] if once < 1 else once


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """What one call returns, and its seconds."""
    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def in_a_fresh_process(module: str, *job: Any, cache: str = "") -> list[Any]:
    """What `python -m module job` prints, in float32 and with no disk cache but the one given."""
    settings = {
        "JAX_ENABLE_X64": "0",
        "JAX_ENABLE_COMPILATION_CACHE": str(bool(cache)),
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", module, *map(str, job)]
    return json.loads(subprocess.check_output(command, env=os.environ | settings))


def geometric_mean(values: Iterable[float]) -> float:
    """Of the finite, positive values."""
    kept = [value for value in values if 0 < value < np.inf]
    return float(np.exp(np.mean(np.log(kept)))) if kept else np.nan


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    def cell(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        if not np.isfinite(value):
            return "-"
        return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"

    print(f"\n### {title}\n")
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


def saved(figure: Any, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / name, dpi=110)
    print(f"\nThe picture is in {RESULTS / name}")
