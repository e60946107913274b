"""Problems with a parameter `t`, and the derivatives of their solutions from outside the solver.

`1 + t[0]` scales a weight, a bound or a limit. `t[1]` and `t[2]` shift the targets and the rows.
The references difference a closed form, or Clarabel's solutions polished on their faces.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jax_rpb as rpb
from benchmarks.references import conic, faces
from benchmarks.references.faces import Program

PARAMETERS = 3
STEPS = (1e-5, 1e-6, 1e-7)
AGREEMENT = 1e-6  # of the forward and backward differences
LASSO_WEIGHT, GROUP_WEIGHT = 0.2, 0.3
FLOOR = 1e-3  # a smaller derivative is judged by its absolute error over this

SIZES = {
    "lasso": 16,
    "fused_lasso": 20,
    "group_lasso": 16,
    "l1_regression": 8,
    "quantile": 8,
    "svm": 10,
    "chebyshev": 8,
    "enclosing_ball": 8,
    "total_variation": 36,
    "smooth": 8,
    "nonconvex": 8,
    "complex_lasso": 16,
    "box_l1": 10,
    "l1_ball": 12,
    "portfolio": 12,
    "quartic_ball": 8,
}
NAMES = tuple(SIZES)


class Data(NamedTuple):
    rows: Any
    targets: Any
    row_change: Any
    target_change: Any


class Reference(NamedTuple):
    """At t = 0. Each derivative's first axis holds its two sides, which differ only at a kink."""

    x: np.ndarray
    jacobian: np.ndarray  # (2, n, PARAMETERS)
    gradient: np.ndarray  # (2, PARAMETERS), of the optimal value


def draw(name: str, seed: int, n: int | None = None) -> Data:
    """In float64, but exact in float32, so that one reference serves both."""
    n = n or SIZES[name]
    rng = np.random.default_rng([seed, n, *name.encode()])
    count = 5 * n if n < 100 else 2 * n
    rows, row_change = rng.normal(size=(2, count, n))
    noise, target_change = rng.normal(size=(2, count))
    truth = rng.normal(size=n) * (np.arange(n) < n / 2)
    if name == "fused_lasso":
        truth = truth[4 * (np.arange(n) // 4)]
    if name == "l1_regression":  # raw features: an intercept, then units and means of all sizes
        units = np.append(1, rng.permutation(np.logspace(-2, 3, n - 1)))
        rows = (rows + rng.uniform(-3, 3, n)) * units
        row_change, truth = row_change * units, truth / units
        rows[:, 0], row_change[:, 0] = 1, 0
    if name == "complex_lasso":  # each 2 by 2 block multiplies as a complex number does
        turn = np.array([[0, -1], [1, 0]])
        rows, row_change = (
            np.kron(one[: count // 2, ::2], np.eye(2)) + np.kron(one[: count // 2, 1::2], turn)
            for one in (rows, row_change)
        )
    targets = rows @ truth + 0.5 * noise
    if name == "total_variation":
        targets = (np.arange(count) >= n // 2) + 0.5 * noise
    drawn = rows, targets, row_change, target_change
    return Data(*(one.astype(np.float32).astype(float) for one in drawn))


def _program(name: str, ops: Any, x: Any, weight: Any, shifts: Any, data: Data) -> Program:
    rows = data.rows + shifts[1] * data.row_change
    targets = data.targets + shifts[0] * data.target_change
    count, n = data.rows.shape
    residuals = rows @ x - targets

    def fit() -> Any:
        return ops.squares(residuals) / (2 * count)

    def l1(v: Any) -> Any:
        return ops.sum(ops.abs(v))

    match name:
        case "lasso":
            return Program(fit() + LASSO_WEIGHT * weight * l1(x))
        case "fused_lasso":
            return Program(fit() + weight * (0.1 * l1(x) + 0.2 * l1(x[1:] - x[:-1])))
        case "group_lasso" | "complex_lasso":
            pairs = ops.reshape(x, (n // 2, 2), order="C")
            return Program(fit() + GROUP_WEIGHT * weight * ops.sum(ops.row_norms(pairs)))
        case "l1_regression":
            return Program(l1(residuals))
        case "quantile":
            return Program(ops.sum(0.27 * ops.pos(residuals) + 0.73 * ops.pos(-residuals)) / count)
        case "svm":
            hinge = ops.pos(1 - ops.multiply(2.0 * (data.targets > 0) - 1, rows @ x))
            return Program(ops.sum(hinge) / count + 0.05 * weight * ops.squares(x))
        case "chebyshev":
            return Program(ops.max(ops.abs(residuals)))
        case "enclosing_ball":
            return Program(ops.max(ops.row_norms(rows - ops.reshape(x, (1, n), order="C"))))
        case "total_variation":
            image = ops.reshape(x, (round(n**0.5),) * 2, order="C")
            variation = l1(image[1:] - image[:-1]) + l1(image[:, 1:] - image[:, :-1])
            noisy = targets[:n] + shifts[1] * data.row_change[0]
            return Program(ops.squares(x - noisy) / 2 + 0.2 * weight * variation)
        case "smooth":
            return Program(fit() + 0.1 * weight * ops.sum(x**4))
        case "box_l1":
            return Program(l1(residuals) / count, bounds=(0.1 * shifts[0], 0.5 * weight))
        case "l1_ball":
            return Program(fit(), constraints=((l1(x), None, weight * n / 8),))
        case "portfolio":
            returns = data.targets[:n]
            floor = returns.mean() + 0.5 * weight * (returns.max() - returns.mean())
            limited = (ops.sum(x), 1.0, 1.0), (targets[:n] @ x, floor, None)
            return Program(ops.squares(rows @ x) / count, (0.0, None), limited)
        case "quartic_ball":
            return Program(fit(), constraints=((ops.sum(x**4), None, weight * n / 32),))
    raise ValueError(f"{name!r} is not a convex model.")


@functools.cache
def _model(name: str) -> faces.Model:
    """One object for each name, so that its polishing compiles once."""
    return lambda ops, x, t, data: _program(name, ops, x, 1 + t[0], t[1:], data)


def _inside(xp: Any, t: Any, data: Data) -> Any:
    n = data.rows.shape[1]
    moved = data.targets[:n] + t[1] * data.target_change[:n] + t[2] * data.row_change[0]
    return 0.8 * xp.tanh(moved) / n**0.5


def _nonconvex_loss(x: Array, t: Array, data: Data) -> Array:
    """An exact penalty holds x on a sphere, where it comes as near as it can to a point inside."""
    return 3 * jnp.abs(x @ x - (1 + t[0]) ** 2) + jnp.sum((x - _inside(jnp, t, data)) ** 2)


def _complex_loss(z: Array, t: Array, data: Data) -> Array:
    rows, targets = data.rows + t[2] * data.row_change, data.targets + t[1] * data.target_change
    residuals = (rows[::2, ::2] + 1j * rows[1::2, ::2]) @ z - (targets[::2] + 1j * targets[1::2])
    fit = jnp.vdot(residuals, residuals).real / (2 * len(targets))
    return fit + GROUP_WEIGHT * (1 + t[0]) * jnp.abs(z).sum()


def loss(name: str) -> Callable[[Array, Array, Data], Array]:
    """Of a real model, without its bounds and constraints."""
    if name == "nonconvex":
        return _nonconvex_loss
    return lambda *inputs: _model(name)(faces.Jax, *inputs).loss


def called(function: Callable[..., Any], name: str, t: Array, data: Data) -> Any:
    """`minimize` or `explain`, with default options."""
    x0, args = jnp.zeros(data.rows.shape[1]), (t, data)
    if name == "complex_lasso":
        return function(_complex_loss, x0[::2] + 0j, args)
    if name == "nonconvex":
        return function(_nonconvex_loss, x0, args)
    program = functools.partial(_model(name), faces.Jax)
    _, bounds, limited = program(x0, *args)
    constraints = [
        rpb.Constraint(lambda *inputs, i=i: program(*inputs).constraints[i][0], lower, upper)
        for i, (_, lower, upper) in enumerate(limited)
    ]
    return function(loss(name), x0, args, bounds=bounds, constraints=constraints)


def solve(name: str, t: Array, data: Data) -> tuple[Array, Array]:
    """`sol.x` and `sol.fun`. A complex x comes as pairs of real numbers."""
    sol = called(rpb.minimize, name, t, data)
    if name == "complex_lasso":
        return jnp.stack([sol.x.real, sol.x.imag], axis=1).ravel(), sol.fun
    return sol.x, sol.fun


def conic_form(name: str, data: Data) -> tuple[cp.Problem, cp.Variable, list[cp.Parameter]]:
    """The problem, its x, and the parameters that stand for `1 + t[0]` and `t[1:]`."""
    x = cp.Variable(data.rows.shape[1])
    weight, shifts = cp.Parameter(nonneg=True), cp.Parameter(PARAMETERS - 1)
    program = _program(name, faces.Cvx, x, weight, shifts, data)
    return faces.conic_problem(program, x), x, [weight, shifts]


def _exact(name: str, data: Data, one_face: bool) -> Callable[[np.ndarray], np.ndarray]:
    """From t to the solution, with the optimal value as a last entry."""

    def on_sphere(t: np.ndarray) -> np.ndarray:
        inside = _inside(np, t, data)
        size = np.linalg.norm(inside)
        return np.append((1 + t[0]) * inside / size, (1 + t[0] - size) ** 2)

    if name == "nonconvex":
        return on_sphere
    problem, x, (weight, shifts) = conic_form(name, data)

    def on_face(t: np.ndarray) -> np.ndarray:
        if x.value is None or not one_face:
            weight.value, shifts.value = 1 + t[0], t[1:]
            for tol in (1e-13, 1e-11, 1e-9):
                with contextlib.suppress(cp.SolverError):
                    conic.clarabel(problem, tol)
                    break
        rough = faces.Rough(x.value, (np.append(weight.value - 1, shifts.value), data))
        return np.append(*faces.polished(_model(name), rough, t, data))

    return on_face


def _relative(found: np.ndarray, sides: np.ndarray) -> float:
    """Each parameter is held against its nearer side."""
    found, sides = np.reshape(found, (-1, PARAMETERS)), sides.reshape(2, -1, PARAMETERS)
    misses = np.linalg.norm(found - sides, axis=1).min(axis=0)
    return float(np.linalg.norm(misses) / max(np.linalg.norm(sides, axis=(1, 2)).min(), FLOOR))


@functools.cache
def reference(
    name: str,
    seed: int,
    n: int | None = None,
    steps: tuple[float, ...] = STEPS,
    one_face: bool = False,
) -> Reference:
    """`one_face` takes the active set at t = 0 for all t, where a conic solve is slow."""
    with jax.enable_x64(True):
        exact = _exact(name, draw(name, seed, n), one_face)
        centre = exact(np.zeros(PARAMETERS))

        def one_sided(step: float) -> np.ndarray:
            """Of second order, so that curvature does not pass for a kink."""
            moves = step * np.eye(PARAMETERS)
            columns = [4 * exact(move) - exact(2 * move) - 3 * centre for move in moves]
            return np.stack(columns, axis=1) / (2 * step)

        for step in steps:
            sides = np.stack([one_sided(step), one_sided(-step)])
            parts = sides[:, :-1], sides[:, -1]
            if all(_relative(part[0], part[[1, 1]]) <= AGREEMENT for part in parts):
                sides[:] = sides.mean(axis=0)
                break
    return Reference(centre[:-1], sides[:, :-1], sides[:, -1])


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(name: str, data: Data) -> tuple[Array, Array]:
    return jax.jacrev(lambda t: solve(name, t, data))(jnp.zeros(PARAMETERS))


def errors(name: str, seeds: Iterable[int], dtype: Any, n: int | None = None) -> np.ndarray:
    """For each seed, the relative errors of dx/dt and of d(fun)/dt. NaN is a refusal."""
    rows = []
    for seed in seeds:
        with jax.enable_x64(np.dtype(dtype) == np.float64):
            data = Data(*(jnp.asarray(one, dtype) for one in draw(name, seed, n)))
            jacobian, gradient = map(np.asarray, _derivatives(name, data))
        expected = reference(name, seed, n)
        rows.append(
            [_relative(jacobian, expected.jacobian), _relative(gradient, expected.gradient)]
        )
    return np.array(rows)
