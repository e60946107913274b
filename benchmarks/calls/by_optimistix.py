"""A quasi-Newton method. It takes no constraints, so a change of variables keeps to them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array

from benchmarks.calls.in_jax import answering
from benchmarks.problems.tasks import Task

MOST_STEPS = 5000
MOST_DENSE = 1000  # variables, for a whole matrix


def settings(task: Task) -> list[list[tuple[Any, ...]]]:
    """For each method and dtype, from the tightest tolerance."""
    methods = ("LBFGS", "BFGS") if task.x0.size <= MOST_DENSE else ("LBFGS",)
    digits = {"float32": (7, 5, 3), "float64": (9, 6, 4)}
    return [[(m, dtype, 10.0**-k) for k in digits[dtype]] for m in methods for dtype in digits]


def call(task: Task, method: str, dtype: str, tol: float) -> Callable[[], np.ndarray]:
    def point(y: Array) -> Array:
        if task.on_simplex:
            return jax.nn.softmax(y)
        return y if task.limit is None else task.limit * jnp.tanh(y / task.limit)

    @jax.jit(static_argnums=0)
    def solve(loss: Callable[..., Array], x0: Array, args: Any) -> Array:
        found = optimistix.minimise(
            lambda y, args: loss(point(y), *args),
            getattr(optimistix, method)(rtol=tol, atol=tol),
            jnp.log(x0) if task.on_simplex else x0,
            args,
            max_steps=MOST_STEPS,
            throw=False,
            # A softmax and a kink each leave the Hessian singular.
            adjoint=optimistix.ImplicitAdjoint(lineax.AutoLinearSolver(well_posed=False)),
        )
        return point(found.value)

    with jax.enable_x64(dtype == "float64"):
        return jax.enable_x64(dtype == "float64")(answering(task, solve))
