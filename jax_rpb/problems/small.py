"""Eighteen problems of fixed size, from Luksan and Vlcek's collection (2000)."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jax_rpb.problems.problem import Loss


def largest(first: Array, *others: Array | float) -> Array:
    """`jnp.maximum`, but with a gradient that is right under anyone's `jit`: see `extrema`."""
    for other in others:
        first = jnp.where(
            first > other, first, jnp.where(first < other, other, (first + other) / 2)
        )
    return first


def _like(table: ArrayLike, x: Array) -> Array:
    return jnp.asarray(table, x.dtype)


def _circle(x: Array) -> Array:
    return x[0] ** 2 + x[1] ** 2 - 1


def hilbert_product(x: Array) -> Array:
    index = np.arange(x.size)
    return _like(1 / (np.add.outer(index, index) + 1), x) @ x


def split_ramp(n: int) -> np.ndarray:
    """1, 2, ..., n, with the second half negated."""
    index = np.arange(1, n + 1)
    return np.where(index <= n / 2, index, -index)


def rosenbrock(x: Array) -> Array:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def crescent(x: Array) -> Array:
    return x[1] + jnp.abs(x[0] ** 2 + (x[1] - 1) ** 2 - 1)


def cb_pieces(a: Array, b: Array) -> tuple[Array, Array, Array]:
    return a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * jnp.exp(b - a)


def cb2(x: Array) -> Array:
    return largest(x[0] ** 2 + x[1] ** 4, *cb_pieces(x[0], x[1])[1:])


def cb3(x: Array) -> Array:
    return largest(*cb_pieces(x[0], x[1]))


def dem(x: Array) -> Array:
    return largest(5 * x[0] + x[1], -5 * x[0] + x[1], x[0] ** 2 + x[1] ** 2 + 4 * x[1])


def ql(x: Array) -> Array:
    return x[0] ** 2 + x[1] ** 2 + 10 * largest(4 - 4 * x[0] - x[1], 6 - x[0] - 2 * x[1], 0.0)


def lq(x: Array) -> Array:
    return -x[0] - x[1] + largest(_circle(x), 0)


def mifflin_1(x: Array) -> Array:
    return -x[0] + 20 * largest(_circle(x), 0)


def mifflin_2(x: Array) -> Array:
    return -x[0] + 2 * _circle(x) + 1.75 * jnp.abs(_circle(x))


def wolfe(x: Array) -> Array:
    in_cone = x[0] > jnp.abs(x[1])
    # The inner `where` keeps the unused branch's NaN gradient at 0 out of the result.
    cone = 5 * jnp.sqrt(jnp.where(in_cone, 9 * x[0] ** 2 + 16 * x[1] ** 2, 1))
    return jnp.where(in_cone, cone, 9 * x[0] + 16 * jnp.abs(x[1]) - jnp.minimum(x[0], 0) ** 9)


def rosen_suzuki(x: Array) -> Array:
    squares = _like([[1, 1, 2, 1], [1, 1, 1, 1], [1, 2, 1, 2], [1, 1, 1, 0]], x)
    linear = _like([[-5, -5, -21, 7], [1, -1, 1, -1], [-1, 0, 0, -1], [2, -1, 0, -1]], x)
    rows = squares @ x**2 + linear @ x - _like([0, 8, 10, 5], x)
    return rows[0] + 10 * jnp.max(rows.at[0].set(0))


_SHOR_WEIGHTS = (1, 5, 10, 2, 4, 3, 1.7, 2.5, 6, 3.5)
_SHOR_POINTS = (
    (0, 0, 0, 0, 0),
    (2, 1, 1, 1, 3),
    (1, 2, 1, 1, 2),
    (1, 4, 1, 2, 2),
    (3, 2, 1, 0, 1),
    (0, 2, 1, 0, 1),
    (1, 1, 1, 1, 1),
    (1, 0, 1, 2, 1),
    (0, 0, 2, 1, 0),
    (1, 1, 2, 0, 0),
)


def shor(x: Array) -> Array:
    squared_distances = jnp.sum((x[None] - _like(_SHOR_POINTS, x)) ** 2, axis=1)
    return jnp.max(_like(_SHOR_WEIGHTS, x) * squared_distances)


def el_attar(x: Array) -> Array:
    times = np.arange(51) / 10
    target = (
        0.5 * np.exp(-times)
        - np.exp(-2 * times)
        + 0.5 * np.exp(-3 * times)
        + 1.5 * np.exp(-1.5 * times) * np.sin(7 * times)
        + np.exp(-2.5 * times) * np.sin(5 * times)
    )
    t = _like(times, x)
    fit = x[0] * jnp.exp(-x[1] * t) * jnp.cos(x[2] * t + x[3]) + x[4] * jnp.exp(-x[5] * t)
    return jnp.sum(jnp.abs(fit - _like(target, x)))


def maxquad(x: Array) -> Array:
    k, i, j = np.ogrid[1:6, 1:11, 1:11]
    coupling = np.exp(np.minimum(i, j) / np.maximum(i, j)) * np.cos(i * j) * np.sin(k) * (i != j)
    diagonal = i / 10 * np.abs(np.sin(k)) + np.abs(coupling).sum(axis=2, keepdims=True)
    quadratic = _like(coupling + diagonal * (i == j), x)
    linear = _like((np.exp(i / k) * np.sin(i * k))[..., 0], x)
    return jnp.max((quadratic @ x - linear) @ x)


def gill(x: Array) -> Array:
    t, degree = np.ogrid[1:30, 0:10]
    powers = (t / 29) ** degree
    slopes = degree * (t / 29) ** (degree - 1)
    residuals = _like(slopes, x) @ x - (_like(powers, x) @ x) ** 2 - 1
    return largest(
        jnp.sum((x - 1) ** 2) + 0.001 * (jnp.sum(x**2) - 0.25) ** 2,
        x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2 + jnp.sum(residuals**2),
        jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[1:]) ** 2),
    )


def maxl(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def goffin(x: Array) -> Array:
    return x.size * jnp.max(x) - jnp.sum(x)


def l1hilb(x: Array) -> Array:
    return jnp.sum(jnp.abs(hilbert_product(x)))


class Fixed(NamedTuple):
    fun: Loss
    x0: ArrayLike
    f_best: float
    convex: bool


SMALL = {
    entry.fun.__name__: entry
    for entry in (
        Fixed(rosenbrock, (-1.2, 1), 0.0, False),
        Fixed(crescent, (-1.5, 2), 0.0, False),
        Fixed(cb2, (1, -0.1), 1.9522245, True),
        Fixed(cb3, (2, 2), 2.0, True),
        Fixed(dem, (1, 1), -3.0, True),
        Fixed(ql, (-1, 5), 7.2, True),
        Fixed(lq, (-0.5, -0.5), -math.sqrt(2), True),
        Fixed(mifflin_1, (0.8, 0.6), -1.0, True),
        Fixed(mifflin_2, (-1, -1), -1.0, True),
        Fixed(wolfe, (3, 2), -8.0, True),
        Fixed(rosen_suzuki, np.zeros(4), -44.0, True),
        Fixed(shor, (0, 0, 0, 0, 1), 22.600162, True),
        Fixed(el_attar, (2, 2, 7, 0, -2, 1), 0.5598131, False),
        Fixed(maxquad, np.ones(10), -0.8414083, True),
        Fixed(gill, np.full(10, -0.1), 9.7857721, False),
        Fixed(maxl, split_ramp(20), 0.0, True),
        Fixed(goffin, np.arange(1, 51) - 25.5, 0.0, True),
        Fixed(l1hilb, np.ones(50), 0.0, True),
    )
}
