"""How a solution moves when its optimality conditions do: one more solve with Newton's system."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.multipliers.linear import dense
from jax_rpb.multipliers.linear.matrices import densified
from jax_rpb.multipliers.linear.symmetric import Refinement, self_adjoint, shortest_solution
from jax_rpb.multipliers.newton import active_set
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.condensed import Rows
from jax_rpb.multipliers.newton.conditions import Residuals, Scale, assessed
from jax_rpb.multipliers.newton.form import Form, Model, Modes, Point, joined
from jax_rpb.multipliers.newton.stiffness import reduction_of, stiffness_of
from jax_rpb.multipliers.newton.system import Refined, Regularisation, System
from jax_rpb.multipliers.newton.verdict import largest_share
from jax_rpb.program.batching import sequentially


class Solved(NamedTuple):
    """What the derivative needs of the last iterate."""

    point: Point
    modes: Modes
    scale: Scale


class _Vector(NamedTuple):
    """The system is symmetric in these. A residual takes the place of its own unknown."""

    variables: Array
    levels: Array
    weights: Array
    multipliers: Array


def _flat_directions(system: System) -> Array | None:
    """Orthonormal columns, or zeros, along which the solution is not unique."""
    form, at, matrices = system.form, system.at, system.matrices
    if matrices.indices is not None and form.size * (form.size + form.rows) > th.MOST_DENSIFIED:
        return None
    usual = at.sizes.slopes / at.sizes.variables

    def find(zeros: Array) -> Array:
        # With equalities no stiffer than the loss, rounding does not hide a small curvature.
        soft = jnp.ones_like(usual[0])
        left = reduction_of(form, at, stiffness_of(form, at, soft), soft)
        rows = Rows.of(form, left, densified(matrices.jacobian))
        # What did not read the operand, XLA would lift out of `when` and always run.
        hessian = densified(matrices.hessian) + zeros
        matrix = rows.matrix(left, hessian) + jnp.diag(left.diagonal)

        def are_flat(axes: Array) -> Array:
            held = jnp.abs(left.factors) @ (rows.reduced @ axes) ** 2 + left.diagonal @ axes**2
            curved = jnp.abs(jnp.sum(axes * (hessian @ axes), 0))
            return (held <= th.FLAT) & (curved <= th.FLAT_CURVATURE)

        scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + th.FLAT * usual)
        return dense.flat_directions(matrix, scale, are_flat)

    # Along a flat direction, only the regularisation resists a force.
    step = system.factored.response(at.sizes.slopes * signs(0, usual) * ~form.last)
    may_be = jnp.max(jnp.abs(step) / at.sizes.variables) > th.SUSPECT_STEP
    return numerics.when(may_be, find, jnp.zeros((form.size, form.size)))


def _backend(system: System, parted: Callable[[Array], _Vector]) -> Refinement:
    sizes = system.at.sizes

    def improved(solution: Array, target: Array) -> tuple[Array, Array]:
        """After the first round, what is due of the conditions is their drift."""
        old, due = parted(solution), parted(target)
        zeros = jnp.zeros_like(due.multipliers)
        last = Point(old.variables, old.levels, zeros, old.multipliers, old.weights)
        given = Residuals(-due.variables, -due.levels, -due.weights, zeros)
        step, drift = system.refined(Refined(last, -due.multipliers), given)
        new = [step.variables, step.levels, step.weights, step.multipliers]
        return joined(new), joined([*due[:-1], -drift])

    def is_accurate(*vectors: Array) -> Array:
        target, found, change, due = map(parted, vectors)
        missed = largest_share(
            [change.variables, due.multipliers], [sizes.variables, sizes.conditions]
        )
        return missed <= th.DERIVATIVE_MISS * largest_share(
            [found.variables, target.variables, target.levels, target.multipliers],
            [sizes.variables, sizes.slopes, sizes.weights, sizes.conditions],
        )

    return Refinement(improved, is_accurate, th.DERIVATIVE_ROUNDS)


def _system(form: Form, model: Model, solved: Solved) -> System:
    no = jnp.zeros((), bool)
    at = assessed(form, model, solved.point, solved.modes, no, solved.scale)
    # A solve that ended inside its barriers would give a blend of the two sides of a kink.
    found = active_set.identified(form, model, at, at.point, at.values, ~no)
    point, modes = numerics.select(jnp.any(at.modes.barrier), found, (at.point, at.modes))
    at, zero = at._replace(point=point, modes=modes), jnp.zeros_like(at.objective)
    given = Regularisation(zero + th.SOFTNESS[1], th.DERIVATIVE_PROXIMAL, zero, zero)
    # Refinement takes out any shift, or fails.
    return dataclasses.replace(System.of(form, model.matrices, at, given, zero), added=zero)


def response(
    form: Form, modelled: Callable[[], tuple[Model, Solved]], changes: Residuals
) -> tuple[Array, Array]:
    """The tangents of the variables and the multipliers, given those of the residuals.

    `modelled` is called inside the solve. So JAX's transformations pass over all of that work as
    one operation, and it is compiled for one member of a batch, which takes half as long.
    """
    parts = _Vector(changes.variables, changes.levels, changes.links, changes.conditions)
    target, parted = ravel_pytree(parts)

    def solve(target: Array) -> Array:
        system = _system(form, *modelled())
        is_held = system.at.modes.equality | form.is_tail
        target *= jnp.pad(is_held, (target.size - is_held.size, 0), constant_values=True)
        return shortest_solution(_backend(system, parted), _flat_directions(system), target)

    found = parted(self_adjoint(lambda target: sequentially(solve, target, targets=1), target))
    return -found.variables, -found.multipliers
