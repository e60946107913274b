"""Random convex problems with a conic solver's optimum, in awkward units and far from home.

One loss with fixed shapes covers every family, so each size compiles once. The tests use it too.
"""

import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jax import Array

FAMILIES = ("l1", "quantile", "max_affine", "max_quadratic", "lasso", "hinge", "root_lasso")


class Data(NamedTuple):
    """`loss` is `gain` times a sum of terms in `z = units * (x - shift)`, each with a weight."""

    rows: Any
    targets: Any
    curvatures: Any  # of each piece of the maximum
    weights: Any  # of: positive parts, negative parts, the maximum, squares, |z|_1, the norm
    units: Any
    shift: Any
    gain: Any


def loss(x: Array, data: Data) -> Array:
    z = data.units * (x - data.shift)
    residuals = data.rows @ z - data.targets
    terms = [
        jnp.mean(jnp.maximum(residuals, 0)),
        jnp.mean(jnp.maximum(-residuals, 0)),
        jnp.max(residuals + data.curvatures * (z @ z)),
        jnp.mean(residuals**2),
        jnp.sum(jnp.abs(z)),
        jnp.sqrt(jnp.mean(residuals**2)),
    ]
    return data.gain * (data.weights @ jnp.stack(terms))


class Instance(NamedTuple):
    label: str
    data: Data
    x0: np.ndarray
    x_best: np.ndarray

    def value(self, x: Any) -> float:
        """The loss without its gain, in float64, by NumPy and cvxpy alone."""
        data = Data(*(np.asarray(part, np.float64) for part in self.data))
        z = data.units * (np.asarray(x, np.float64) - data.shift)
        return float(_objective(cp.Constant(z), data).value)

    def gap(self, x: Any) -> float:
        best = self.value(self.x_best)
        return (self.value(x) - best) / (1 + abs(best))


def _objective(z: Any, data: Data) -> Any:
    residuals, count = data.rows @ z - data.targets, len(data.rows)
    pieces = residuals + data.curvatures * cp.sum_squares(z) if data.curvatures.any() else residuals
    terms = [
        cp.sum(cp.pos(residuals)) / count,
        cp.sum(cp.neg(residuals)) / count,
        cp.max(pieces),
        cp.sum_squares(residuals) / count,
        cp.norm1(z),
        cp.norm2(residuals) / np.sqrt(count),
    ]
    return sum(weight * term for weight, term in zip(data.weights, terms, strict=True) if weight)


def draw(seed: int, n: int, dtype: Any = np.float64, family: str | None = None) -> Instance:
    rng = np.random.default_rng([seed, n])
    family = family or FAMILIES[seed % len(FAMILIES)]
    count = 4 * n + 6
    correlation = rng.choice([0.0, 0.0, 3.0, 30.0])
    rows = rng.normal(size=(count, n)) + correlation * rng.normal(size=(count, 1))
    truth = rng.normal(size=n) * (rng.random(n) < 0.6)
    targets = rows @ truth + rng.choice([0.1, 1.0]) * rng.standard_t(3, size=count)
    if family == "max_affine":  # both signs, which keeps it bounded
        rows[1::2], targets[1::2] = -rows[::2], -targets[::2]
    if family == "hinge":
        rows, targets = -rows * np.sign(targets)[:, None], -np.ones(count)
    weights = {
        "l1": [1, 1, 0, 0, 0, 0],
        "quantile": [0.1, 0.9, 0, 0, 0, 0],
        "max_affine": [0, 0, 1, 0, 0, 0],
        "max_quadratic": [0, 0, 1, 0, 0, 0],
        "lasso": [0, 0, 0, 0.5, 0.2, 0],
        "hinge": [1, 0, 0, 0, 0.03, 0],
        "root_lasso": [0, 0, 0, 0, 0.1, 1],
    }[family]
    curvatures = 10 ** rng.uniform(-2, 0.5, count) * (family == "max_quadratic")

    spread, size = rng.choice([0, 0, 1, 3]), rng.choice([0, 0, 0, -4, 4])
    units = 10 ** (rng.uniform(-spread, spread, n) + size)
    farthest = 1e5 if dtype == np.float64 else 10  # beyond this, x itself has too few digits
    shift = rng.choice([0, 0, farthest]) * rng.normal(size=n) / units
    distance = rng.choice([0, 0, 1, 1e4])
    x0 = distance * rng.normal(size=n) / units + rng.choice([0, 1]) * shift
    gain = 10.0 ** rng.choice([0, 0, -9, -4, 4, 9])
    data = Data(
        *(np.asarray(p, dtype) for p in (rows, targets, curvatures, weights, units, shift, gain))
    )

    exact = Data(*(np.asarray(part, np.float64) for part in data))
    z = cp.Variable(n)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # of the last digit or two
        problem = cp.Problem(cp.Minimize(_objective(z, exact)))
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    label = (
        f"{family} seed={seed} n={n} correlation={correlation:g} units=1e{size}±{spread} "
        f"shift={shift.any()} distance={distance:g} gain={gain:g}"
    )
    return Instance(label, data, x0.astype(dtype), z.value / exact.units + exact.shift)
