"""`Split` on planted problems with no bundle to hand over to, so that each verdict is its own."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any
from unittest import mock

import jax
import numpy as np

import jax_rpb as rpb
from benchmarks.measure import table
from benchmarks.problems import planted

SEEDS, SIZE = range(160), 4


def _never(*_: Any) -> bool:
    return False


def without_the_bundle() -> AbstractContextManager[Any]:
    return mock.patch("jax_rpb.solve.choice.if_stalled", _never)


def successes(seeds: Iterable[int], dtype: Any) -> tuple[list[int], list[int]]:
    """The seeds that end in a true success, and those that end in a false one."""
    true: list[int] = []
    false: list[int] = []
    with jax.enable_x64(dtype == np.float64), without_the_bundle():
        for seed in seeds:
            one = planted.draw(seed, SIZE, dtype)
            solution = rpb.minimize(planted.loss, one.x0, (one.data,), method=rpb.Split())
            if solution.success:
                (true if one.excess(solution.x) <= one.allowed else false).append(seed)
    return true, false


def split_alone() -> None:
    rows = (
        [np.dtype(dtype).name, len(SEEDS), *map(len, successes(SEEDS, dtype))]
        for dtype in (np.float64, np.float32)
    )
    table("Split alone on planted problems", ["dtype", "cases", "true", "false successes"], rows)
