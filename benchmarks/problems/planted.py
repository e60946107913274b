"""Random problems whose one stationary point is planted, each with some hardship of its own.

A convex function of `z` has no other stationary point, and neither has it after `z` is warped by a
map that is one to one. So any success above the planted value is false, convex loss or not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb

SHAPES = ("fit", "maximum", "norm", "bowl", "valley")
HARDSHIPS = (
    "none",
    "units",
    "distant start",
    "distant start of a tiny loss",
    "tiny start",
    "zero start",
    "warm start",
    "shifted",
    "raised",
    "cancelling",
    "steep",
    "domain",
    "declared noise",
    "hidden noise",
    "some wrong slopes",
    "all wrong slopes",
)


class Data(NamedTuple):
    rows: Any
    kinks: Any  # where each row's kink lies; 0 if it passes through the solution
    tilts: Any  # each row's subgradient at the solution, which is taken off
    weights: Any  # of the terms in `excess`
    curvatures: Any  # of each variable's square
    warps: Any  # by the square of the variable before, and by its sine
    solution: Any
    units: Any
    shift: Any
    gain: Any
    raised: Any  # is added to the loss
    cancelled: Any  # is added and taken off again
    reach: Any  # from the solution, beyond which the loss is NaN
    noise: Any  # in the value
    faults: Any  # shares of the subgradients that are zero, and reversed; and a bias of them all


def excess(x: Any, data: Data, xp: Any = jnp) -> Any:
    """The loss above its minimum, before any hardship but those of the variables."""
    y = data.units * (x - data.shift) - data.solution
    before = xp.concatenate([y[:1] * 0, y[:-1]]) * (np.arange(y.size) % 2)
    z = y + data.warps[0] * before**2 + data.warps[1] * xp.sin(2 * before)
    heights, half = data.rows @ z, z[: (y.size + 1) // 2]
    terms = [
        xp.mean(abs(heights - data.kinks) - abs(data.kinks) - data.tilts * heights),
        xp.max(xp.maximum(heights - abs(data.kinks), -heights / 3 - abs(data.kinks))),
        xp.sqrt(half @ half) + 0.5 * z[0],
        xp.mean(data.curvatures * z**2),
        xp.mean(xp.where(data.weights[4] > 0, z, 0) ** 8),
        xp.sum(abs(z[1::2])),
    ]
    return sum(weight * term for weight, term in zip(data.weights, terms, strict=True))


def _draw_at(x: Array) -> Array:
    """Uniform on [0, 1), and with no pattern in `x`."""
    bits = jax.lax.bitcast_convert_type(x, jnp.uint32).sum(dtype=jnp.uint32)
    return jax.random.uniform(jax.random.key(bits), (2,), x.dtype)


def _observed(value: Array, x: Array, data: Data) -> Array:
    value = jax.lax.optimization_barrier(value + data.cancelled) - data.cancelled
    value += data.raised + data.noise * (2 * _draw_at(x)[0] - 1)
    distance = jnp.linalg.norm(data.units * (x - data.shift) - data.solution)
    return data.gain * jnp.where(distance > data.reach, jnp.nan, value)


def loss(x: Array, data: Data) -> Array:
    """With its kinks in plain sight, and so with no wrong slopes."""
    return _observed(excess(x, data), x, data)


def oracle(x: Array, data: Data) -> tuple[Array, Array]:
    value, grad = rpb.value_and_grad(excess)(x, data)
    luck = _draw_at(x)[1]
    grad *= jnp.where(luck < data.faults[0], 0, jnp.where(luck > 1 - data.faults[1], -1, 1))
    grad += data.faults[2] * data.units
    return _observed(value, x, data), data.gain * grad


class Instance(NamedTuple):
    shape: str
    hardship: str
    data: Data
    x0: np.ndarray
    noise: rpb.Noise
    allowed: float  # the excess past which a success is false

    def excess(self, x: Any) -> float:
        exact = Data(*(np.asarray(part, np.float64) for part in self.data))
        return float(excess(np.asarray(x, np.float64), exact, np))


def draw(seed: int, n: int, dtype: Any) -> Instance:
    rng = np.random.default_rng([seed, n, 2015])
    shape, hardship = SHAPES[seed % len(SHAPES)], HARDSHIPS[seed % len(HARDSHIPS)]
    count, single = 2 * n + 4, dtype == np.float32
    rows = rng.normal(size=(count, n)) + rng.choice([0, 3]) * rng.normal(size=(count, 1))
    active = np.arange(count) < rng.integers(1, min(n, 40) + 2)
    kinks = np.where(active, 0, rng.normal(size=count))
    curved = 10 ** rng.uniform(-1, 0.5)
    weights = {
        "fit": [1, 0, 0, curved / 10, 0, 0],
        "maximum": [0, 1, 0, curved, 0, 0],
        "norm": [0, 0, 1, curved, rng.choice([0, 1]), 0],
        "bowl": [0, 0, 0, curved, rng.choice([0, 1]), 0],
        "valley": [0, 0, 0, curved, 0, 10 ** rng.uniform(0, 3) / n],
    }[shape]
    is_warped = shape == "valley" or rng.random() < 0.5
    solution = rng.normal(size=n)
    data = Data(
        rows=rows / np.sqrt(n),
        kinks=kinks,
        tilts=np.where(active, rng.uniform(-0.8, 0.8, count), -np.sign(kinks)),
        weights=weights,
        curvatures=10 ** rng.uniform(0, 3 if shape == "bowl" else 0.5, n),
        warps=is_warped * rng.uniform(0.3, 1) * np.eye(2)[rng.integers(2)],
        solution=solution,
        units=np.ones(n),
        shift=np.zeros(n),
        gain=10 ** rng.uniform(-6, 6) if rng.random() < 0.3 else 1,
        raised=rng.choice([0, 1]),
        cancelled=0,
        reach=np.inf,
        noise=0,
        faults=np.zeros(3),
    )
    x0, allowed, eps = rng.normal(size=n), 1e-3 if single else 1e-6, np.finfo(dtype).eps
    if hardship == "units":
        data = data._replace(units=10 ** rng.uniform(-6, 6, n))
        x0 /= data.units
    elif hardship.startswith("distant start"):
        if hardship.endswith("tiny loss"):
            data = data._replace(gain=10 ** rng.uniform(-10, -6), raised=0)
            data.weights[4] = 1
        data = data._replace(warps=data.warps * [0, 1], units=np.full(n, rng.choice([1, 1e6])))
        x0 *= 10 ** rng.uniform(1, 3 if data.weights[4] else 6) / data.units
    elif hardship == "tiny start":
        x0 *= np.where(rng.random(n) < rng.choice([0.5, 1]), 10 ** rng.uniform(-25, -2), 1)
    elif hardship == "zero start":
        data, x0 = data._replace(units=10 ** rng.uniform(-2, 2, n)), 0 * x0
    elif hardship == "warm start":
        x0 = solution + x0 * rng.choice([0, 1e-6, 1e-2])
    elif hardship == "shifted":
        data = data._replace(shift=rng.normal(size=n) * (10 if single else 10 ** rng.uniform(3, 7)))
        x0 += data.shift * rng.choice([0, 1])
    elif hardship == "raised":
        data = data._replace(raised=allowed / eps / 100 * rng.choice([-1, 1]))
    elif hardship == "cancelling":
        data = data._replace(raised=0, cancelled=10 ** rng.uniform(0, 2))
    elif hardship == "steep":
        data.weights[5] = 10 ** rng.uniform(-3, -1.5) * allowed / eps / n
        data = data._replace(warps=np.zeros(2), raised=1)
    elif hardship == "domain":
        data = data._replace(reach=1.05 * np.linalg.norm(x0 - solution))
    elif hardship.endswith("noise"):
        data = data._replace(noise=10 ** rng.uniform(-4, -2))
        allowed += 4 * data.noise
    elif hardship == "some wrong slopes":
        data = data._replace(faults=rng.choice([0.1, 0.3]) * np.eye(3)[rng.integers(2)])
    elif hardship == "all wrong slopes":
        data = data._replace(faults=[0, 0, 10 ** rng.uniform(-1, 0)])
    data = Data(*(np.asarray(part, dtype) for part in data))
    noise = rpb.Noise(float(data.gain * data.noise) * (hardship == "declared noise"))
    return Instance(shape, hardship, data, x0.astype(dtype), noise, float(allowed))
