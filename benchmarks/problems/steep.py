"""Planted problems in which a faint loss lies beside a steep norm or penalty.

The steep term is least on a whole set, and only the faint one says where on that set the minimum
is. Both are convex, so any success above the planted value is false.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.problems import planted

TERMS = ("2-norm", "1-norm", "max-norm", "hinges", "squares", "ball")
DECADES = (1, 6)  # of the ratio of the two slopes
ROUNDINGS = 2


class Data(NamedTuple):
    faint: planted.Data
    rows: Any
    multipliers: Any  # of the rows: the faint loss pushes against the steep term
    weights: Any  # of the `TERMS`: the ratio for one, and 0 for the others


def excess(x: Any, data: Data, xp: Any = jnp) -> Any:
    z = x - data.faint.solution
    heights = data.rows @ z
    terms = [
        xp.sqrt(heights @ heights),
        xp.sum(abs(heights)),
        xp.max(abs(heights)),
        xp.sum(xp.maximum(heights, 0)),
        heights @ heights,
        xp.maximum(heights[0] + z @ z / 4, 0),
    ]
    steep = sum(weight * term for weight, term in zip(data.weights, terms, strict=True))
    return planted.excess(x, data.faint, xp) - data.multipliers @ heights + steep


def loss(x: Array, data: Data) -> Array:
    return data.faint.gain * (excess(x, data) + data.faint.raised)


oracle = rpb.value_and_grad(loss)


class Instance(NamedTuple):
    shape: str
    hardship: str  # the decade of the ratio
    data: Data
    x0: np.ndarray
    allowed: float
    noise: rpb.Noise

    def excess(self, x: Any) -> float:
        faint = planted.Data(*(np.asarray(part, np.float64) for part in self.data.faint))
        exact = Data(faint, *(np.asarray(part, np.float64) for part in self.data[1:]))
        return float(excess(np.asarray(x, np.float64), exact, np))


def draw(seed: int, n: int, dtype: Any) -> Instance:
    rng = np.random.default_rng([seed, n, 1006])
    term, decade = seed % len(TERMS), rng.uniform(*DECADES)
    # These seeds have no hardship, and all shapes but the valley.
    kinds, shapes = len(planted.HARDSHIPS), len(planted.SHAPES)
    base = planted.draw(kinds * (shapes * seed + int(rng.integers(shapes - 1))), n, dtype)
    faint = base.data._replace(
        warps=np.zeros(2),
        weights=base.data.weights * [1, 1, 1, 1, 0, 0],
        gain=rng.choice([1, 10**-decade]),
        raised=rng.choice([0, 1], p=[0.25, 0.75]),
    )
    used = np.arange(n) < (1 if TERMS[term] == "ball" else rng.integers(1, n // 2 + 2))
    data = Data(
        planted.Data(*(np.asarray(part, dtype) for part in faint)),
        (rng.normal(size=(n, n)) * used[:, None] / np.sqrt(n)).astype(dtype),
        (rng.random(n) * used / used.sum() * (TERMS[term] != "squares")).astype(dtype),
        (10**decade * np.eye(len(TERMS))[term]).astype(dtype),
    )
    x0 = base.x0 * rng.integers(2, dtype=np.int8)
    # A loss of 0 has no size, and is right once it is within what rounding x does to it.
    rounding = np.finfo(dtype).eps * 10**decade * np.sum(abs(data.rows) @ abs(faint.solution))
    allowed = base.allowed + ROUNDINGS * rounding * (faint.raised == 0)
    hardship = f"1e{int(decade)} to 1e{int(decade) + 1}"
    return Instance(TERMS[term], hardship, data, x0, float(allowed), base.noise)
