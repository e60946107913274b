"""The README's figures, from one run."""

import contextlib
import functools
import io
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax

from benchmarks.reports import compare, derivatives, successes, wait

# These count, and time nothing, so they may share the machine. The longest is first.
COUNTED = (
    functools.partial(derivatives.jacobians, ["float32"]),
    compare.standard,
    successes.hardships,
)
WORKERS = 2


def _apart(part: Callable[[], list[str]]) -> tuple[str, list[str]]:
    """What it prints, and its figures."""
    jax.config.update("jax_enable_x64", True)
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        figures = part()
    return printed.getvalue(), figures


def headline() -> None:
    start, figures = time.perf_counter(), wait.wait()
    context = multiprocessing.get_context("spawn")  # JAX's threads do not survive a fork
    with ProcessPoolExecutor(WORKERS, context, max_tasks_per_child=1) as pool:
        for printed, more in pool.map(_apart, COUNTED):
            print(printed, end="", flush=True)
            figures += more
    print(f"\n### The README's figures, after {(time.perf_counter() - start) / 60:.0f} minutes\n")
    print("\n".join(f"- {figure}" for figure in figures))
