"""Whether a point of a nonconvex loss deserves a success. Nothing here uses the package."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

RADIUS = 1e-4  # of the size of x
FLAT = 1e-3  # of 1 + |f|: the change that the slope left may give over the size of x

Loss = Callable[[Array], Array]


@functools.partial(jax.jit, static_argnums=0)
def _sample(fun: Loss, x: Array, nudge: Array) -> Array:
    """Plain JAX's gradient, the value, and what the values say of the change along `nudge`."""
    value, gradient = jax.value_and_grad(fun)(x)
    return jnp.append(gradient, jnp.array([value, (fun(x + nudge) - fun(x - nudge)) / 2]))


def is_stationary(fun: Loss, x: Any) -> bool:
    """Gradient sampling: do the gradients close to `x` nearly surround zero?

    Each new sample lies down the shortest combination so far, where a missing piece would be.
    What is left is measured against the loss, so steep walls do not excuse a sloping floor.
    """
    x, rng = np.asarray(x, float), np.random.default_rng(0)
    size, gradients, direction = max(1, np.abs(x).max()), [], np.zeros(x.size)
    for _ in range(20 * x.size + 40):
        scatter = rng.normal(size=x.size)
        scatter *= 0.1 * RADIUS * size / np.linalg.norm(scatter)
        nudge = scatter / 100
        *gradient, value, change = np.asarray(_sample(fun, x + direction + scatter, nudge))
        if not np.isfinite(gradient).all():
            continue
        allowed = 0.01 * np.abs(gradient) @ np.abs(nudge) + 1e-14 * (1 + abs(value))
        if not abs(gradient @ nudge - change) <= allowed:
            continue  # the values do not bear this gradient out
        gradients.append(gradient)
        columns = np.transpose(gradients)
        scaled = columns / max(1, np.abs(columns).max())
        system, side = np.vstack([scaled, np.ones(len(gradients))]), np.eye(x.size + 1)[-1]
        weights = scipy.optimize.nnls(system, side, maxiter=100 * len(gradients) + 100)[0]
        shortest = columns @ weights / weights.sum()
        if np.linalg.norm(shortest) * size <= FLAT * (1 + abs(value)):
            return True
        direction = -0.9 * RADIUS * size * shortest / np.linalg.norm(shortest)
    return False


@functools.partial(jax.jit, static_argnums=0)
def _flow(fun: Loss, x: Array) -> tuple[Array, Array]:
    """The values and points of many tiny subgradient steps, which do not leave their basin."""

    def step(x: Array, length: Array) -> tuple[Array, tuple[Array, Array]]:
        value, gradient = jax.value_and_grad(fun)(x)
        return x - length * gradient / (jnp.linalg.norm(gradient) + 1e-300), (value, x)

    return jax.lax.scan(step, x, jnp.geomspace(1e-3, 1e-6, 20_000))[1]


def is_at_noise_floor(fun: Loss, x: Any, least: float, value: float, grad: float) -> bool:
    """Whether descent from `x` gains no more than errors with these bounds can hide.

    `least` is the global minimum, which often decides it.
    """
    allowed = 2 * value + 1e-6
    if float(fun(x)) - least <= allowed:
        return True
    values, points = map(np.asarray, _flow(fun, x))
    return not np.any(values[0] - values > allowed + grad * np.linalg.norm(points - x, axis=1))
