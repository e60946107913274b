"""Convex programs written once for JAX and CVXPY, and their solutions to the last digit.

A conic solver's x is too rough to difference, but it shows which kinks and limits are active.
On that face the program is smooth, and Newton's method finishes it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# A gap below the first counts as closed. Clarabel can leave more at the tip of a cone, and then
# Newton's method cannot converge, so the next is tried.
THRESHOLDS = (1e-7, 1e-6, 1e-5, 1e-4)
NEWTON_STEPS = 8

Limited = tuple[Any, Any, Any]  # an expression between two limits, either of which may be None


class Rough(NamedTuple):
    """A conic solver's x, and the inputs that it was solved for."""

    x: Any
    inputs: tuple[Any, ...]
    threshold: float = THRESHOLDS[0]


class Program(NamedTuple):
    loss: Any
    bounds: tuple[Any, Any] | None = None
    constraints: tuple[Limited, ...] = ()

    def slacks(self, x: Any) -> list[Any]:
        """What must not be negative."""
        limited = [*self.constraints, (x, *(self.bounds or (None, None)))]
        above = [value - lower for value, lower, _ in limited if lower is not None]
        return above + [upper - value for value, _, upper in limited if upper is not None]


Model = Callable[..., Program]  # of the atoms, x, and any inputs


class Jax:
    sum, abs, max, reshape = map(staticmethod, (jnp.sum, jnp.abs, jnp.max, jnp.reshape))
    multiply = staticmethod(jnp.multiply)
    pos = staticmethod(lambda v: jnp.maximum(v, 0))
    squares = staticmethod(lambda v: jnp.sum(v**2))
    row_norms = staticmethod(lambda v: jnp.linalg.norm(v, axis=1))


class Cvx:
    sum, abs, max, reshape = cp.sum, cp.abs, cp.max, cp.reshape
    multiply, squares = cp.multiply, cp.sum_squares
    # CVXPY will not hand diffcp a problem whose only atom is its own `pos`.
    pos = staticmethod(lambda v: (v + cp.abs(v)) / 2)
    row_norms = staticmethod(lambda v: cp.norm(v, 2, axis=1))


def conic_problem(program: Program, x: cp.Variable) -> cp.Problem:
    equal = [value == lower for value, lower, upper in program.constraints if lower is upper]
    others = tuple(one for one in program.constraints if one[1] is not one[2])
    slacks = program._replace(constraints=others).slacks(x)
    return cp.Problem(cp.Minimize(program.loss), equal + [slack >= 0 for slack in slacks])


class _Face(Jax):
    """Atoms that keep to the branches of an earlier pass, and list the equations that hold them."""

    def __init__(self, threshold: float, earlier: "_Face | None" = None) -> None:
        self.threshold, self.earlier = threshold, earlier
        self.seen: list[Array] = []
        self.equations: list[Array] = []

    def anchor(self, v: Array) -> Array:
        self.seen.append(v)
        return (self.earlier or self).seen[len(self.seen) - 1]

    def hold(self, v: Array, active: Array) -> None:
        self.equations.append(jnp.where(active, v, 0).ravel())

    def abs(self, v: Array) -> Array:
        anchor = self.anchor(v)
        active = jnp.abs(anchor) < self.threshold
        self.hold(v, active)
        return jnp.where(active, 0, jnp.sign(anchor) * v)

    def pos(self, v: Array) -> Array:
        return (v + self.abs(v)) / 2

    def max(self, v: Array) -> Array:
        anchor = self.anchor(v)
        top = v[anchor.argmax()]
        self.hold(v - top, anchor > anchor.max() - self.threshold)
        return top

    def row_norms(self, v: Array) -> Array:
        active = Jax.row_norms(self.anchor(v))[:, None] < self.threshold
        self.hold(v, active)
        return ~active[:, 0] * Jax.row_norms(jnp.where(active, 1, v))

    def read(self, model: Model, x: Array, inputs: tuple[Any, ...]) -> tuple[Array, Array]:
        program = model(self, x, *inputs)
        for slack in program.slacks(x):
            self.hold(slack, self.anchor(slack) < self.threshold)
        return program.loss, jnp.concatenate([jnp.zeros(1), *self.equations])


def _on_face(model: Model, rough: Rough, inputs: tuple[Any, ...], x: Array) -> tuple[Array, Array]:
    earlier = _Face(rough.threshold)
    earlier.read(model, rough.x, rough.inputs)
    return _Face(rough.threshold, earlier).read(model, x, inputs)


@functools.partial(jax.jit, static_argnums=0)
def _slopes(model: Model, rough: Rough, inputs: tuple[Any, ...], x: Array) -> tuple[Array, ...]:
    face = functools.partial(_on_face, model, rough, inputs)
    return *face(x), *jax.jacfwd(face)(x)


@functools.partial(jax.jit, static_argnums=0)
def _curvature(
    model: Model, rough: Rough, inputs: tuple[Any, ...], x: Array, multipliers: Array
) -> Array:
    def lagrangian(x: Array) -> Array:
        loss, equations = _on_face(model, rough, inputs, x)
        return loss + multipliers @ equations

    return jax.hessian(lagrangian)(x)


def polished(model: Model, rough: Rough, *inputs: Any) -> tuple[np.ndarray, float]:
    """The minimum on the face that `rough` lies on, and its value. Needs float64."""
    x, has_converged = rough.x, False
    for _ in range(NEWTON_STEPS):
        loss, equations, gradient, normals = map(np.asarray, _slopes(model, rough, inputs, x))
        if has_converged:
            return x, float(loss)
        # The equations may be dependent, as around a loop of equal pixels.
        active = normals.any(axis=1)
        left, sizes, right = np.linalg.svd(normals[active])
        rank = np.sum(sizes > 1e-12 * sizes.max(initial=0))
        inverse, along = (right[:rank].T / sizes[:rank]) @ left[:, :rank].T, right[rank:].T
        multipliers = np.zeros(len(equations))
        multipliers[active] = -gradient @ inverse
        hessian = np.asarray(_curvature(model, rough, inputs, x, multipliers))
        step = -inverse @ equations[active]
        slope = along.T @ (gradient + hessian @ step)
        step -= along @ np.linalg.solve(along.T @ hessian @ along, slope)
        x, has_converged = x + step, np.linalg.norm(step) <= 1e-9 * (1 + np.linalg.norm(x))
    if wider := [one for one in THRESHOLDS if one > rough.threshold]:
        return polished(model, rough._replace(threshold=wider[0]), *inputs)
    raise RuntimeError("Newton's method did not converge on any face.")
