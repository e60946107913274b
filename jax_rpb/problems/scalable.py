"""Problems of any size.

Ten are from Haarala, Miettinen and Makela (2004); the five Ferrier polynomials are from Hare and
Sagastizabal (2010).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb.problems.problem import Loss
from jax_rpb.problems.small import cb_pieces, hilbert_product, largest, split_ramp


def _chained_circle(x: Array) -> Array:
    return x[:-1] ** 2 + x[1:] ** 2 - 1


def _chained_arc(x: Array) -> Array:
    return x[:-1] ** 2 + (x[1:] - 1) ** 2 - 1


def maxq(x: Array) -> Array:
    return jnp.max(x**2)


def mxhilb(x: Array) -> Array:
    return jnp.max(jnp.abs(hilbert_product(x)))


def chained_lq(x: Array) -> Array:
    return jnp.sum(-x[:-1] - x[1:] + largest(_chained_circle(x), 0))


def chained_cb3_1(x: Array) -> Array:
    return jnp.sum(largest(*cb_pieces(x[:-1], x[1:])))


def chained_cb3_2(x: Array) -> Array:
    return largest(*map(jnp.sum, cb_pieces(x[:-1], x[1:])))


def active_faces(x: Array) -> Array:
    return jnp.log1p(largest(jnp.abs(jnp.sum(x)), jnp.max(jnp.abs(x))))


def brown_2(x: Array) -> Array:
    a, b = x[:-1], x[1:]
    return jnp.sum(jnp.abs(a) ** (b**2 + 1) + jnp.abs(b) ** (a**2 + 1))


def chained_mifflin_2(x: Array) -> Array:
    circle = _chained_circle(x)
    return jnp.sum(-x[:-1] + 2 * circle + 1.75 * jnp.abs(circle))


def chained_crescent_1(x: Array) -> Array:
    arc = _chained_arc(x)
    return largest(jnp.sum(x[1:] + arc), jnp.sum(x[1:] - arc))


def chained_crescent_2(x: Array) -> Array:
    return jnp.sum(x[1:] + jnp.abs(_chained_arc(x)))


def _ferrier_terms(x: Array) -> Array:
    return jnp.arange(1, x.size + 1, dtype=x.dtype) * x**2 - 2 * x + jnp.sum(x)


def ferrier_1(x: Array) -> Array:
    return jnp.sum(jnp.abs(_ferrier_terms(x)))


def ferrier_2(x: Array) -> Array:
    return jnp.sum(_ferrier_terms(x) ** 2)


def ferrier_3(x: Array) -> Array:
    return jnp.max(jnp.abs(_ferrier_terms(x)))


def ferrier_4(x: Array) -> Array:
    return ferrier_1(x) + jnp.sum(x**2) / 2


def ferrier_5(x: Array) -> Array:
    return ferrier_1(x) + jnp.linalg.norm(x) / 2


class Family(NamedTuple):
    fun: Loss
    x0: Callable[[int], np.ndarray]
    f_best: Callable[[int], float | None]
    convex: bool
    default_n: int = 50
    smallest_n: int = 2


def _repeating(*pattern: float) -> Callable[[int], np.ndarray]:
    return lambda n: np.resize(pattern, n)


def _zero(n: int) -> float:
    return 0.0


# No closed form is known; these are the best values found.
_MIFFLIN_BEST = {2: -1.0, 50: -34.7951814, 1000: -706.546}

SCALABLE = {
    entry.fun.__name__: entry
    for entry in (
        Family(maxq, split_ramp, _zero, True),
        Family(mxhilb, _repeating(1), _zero, True),
        Family(chained_lq, _repeating(-0.5), lambda n: -(n - 1) * math.sqrt(2), True),
        Family(chained_cb3_1, _repeating(2), lambda n: 2.0 * (n - 1), True),
        Family(chained_cb3_2, _repeating(2), lambda n: 2.0 * (n - 1), True),
        Family(active_faces, _repeating(1), _zero, False),
        Family(brown_2, _repeating(-1, 1), _zero, False),
        Family(chained_mifflin_2, _repeating(-1), _MIFFLIN_BEST.get, True),
        Family(chained_crescent_1, _repeating(-1.5, 2), _zero, False),
        Family(chained_crescent_2, _repeating(-1.5, 2), _zero, False),
        *(
            Family(fun, lambda n: 1 / np.arange(1, n + 1) ** 2, _zero, False, 5, 1)
            for fun in (ferrier_1, ferrier_2, ferrier_3, ferrier_4, ferrier_5)
        ),
    )
}
