"""What our call and Optimistix's share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.problems.tasks import Task, Terms


def _states(move: Callable[[Array, Array], Array], start: Array, controls: Array) -> Array:
    return jax.lax.scan(lambda *now: (move(*now),) * 2, start, controls)[1]


TERMS = Terms(
    total=jnp.sum,
    l1=lambda array: jnp.abs(array).sum(),
    squares=lambda array: jnp.sum(array**2),
    times=jnp.multiply,
    hinge=lambda array: jnp.maximum(array, 0),
    softplus=jax.nn.softplus,
    lengths=lambda a, b: jnp.hypot(a, b).sum(),
    largest=lambda vector, k: jax.lax.top_k(vector, k)[0].sum(),
    states=_states,
)


def answering(task: Task, solve: Callable[..., Array]) -> Callable[[], np.ndarray]:
    """`solve(loss, x0, args)` minimises `loss(x, *args)`. A layer's gradient is under `jit`."""
    x0, data, rows, cotangents = jax.device_put((task.x0, task.data, task.inputs, task.cotangents))

    def loss(x: Array, *data: Array) -> Array:
        return task.loss(TERMS, x, *data)

    if not task.is_layer:
        return lambda: np.asarray(solve(loss, x0, data))

    def tilted(x: Array, row: Array, *data: Array) -> Array:
        return loss(x, *data) - row @ x

    @jax.jit
    @jax.grad
    def gradient(inputs: Array, data: Any) -> Array:
        solutions = jax.vmap(lambda row: solve(tilted, x0, (row, *data)))(inputs)
        return jnp.sum(cotangents * solutions)

    return lambda: np.asarray(gradient(rows, data))
