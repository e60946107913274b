"""The default call, in JAX's default precision."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.calls.in_jax import answering
from benchmarks.problems.tasks import Task


def limits(task: Task) -> dict[str, Any]:
    if task.on_simplex:
        return {"bounds": (0, None), "constraints": rpb.Constraint(lambda x, *_: x.sum(), 1, 1)}
    return {} if task.limit is None else {"bounds": (-task.limit, task.limit)}


def call(task: Task) -> Callable[[], np.ndarray]:
    def solve(*problem: Any) -> Array:
        solution = rpb.minimize(*problem, **limits(task))
        # An answer that comes with no success does not count. A layer's gradient is NaN then.
        return solution.x if task.is_layer or solution.success else np.nan * task.x0

    return answering(task, solve)
