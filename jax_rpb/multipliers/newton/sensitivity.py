"""How a solution moves when its optimality conditions do: one more solve with Newton's system."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.multipliers.newton import system as systems
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed, Residuals
from jax_rpb.multipliers.newton.form import Form, Matrices, Point, joined
from jax_rpb.multipliers.newton.system import Refined, Regularisation, System
from jax_rpb.multipliers.newton.verdict import largest_share


class _Vector(NamedTuple):
    """The system is symmetric in these. A residual takes the place of its own unknown."""

    variables: Array
    levels: Array
    weights: Array
    multipliers: Array


def _flat_directions(system: System) -> Array:
    """Orthonormal columns, or zeros, along which the solution is not unique."""
    form, at, hessian = system.form, system.at, system.matrices.hessian
    usual = at.sizes.slopes / at.sizes.variables

    def find(_: Array) -> Array:
        # With equalities no stiffer than the loss, rounding does not hide a small curvature.
        soft = jnp.ones_like(usual[0])
        left = systems.reduced(
            form, system.matrices, at, systems.stiffness_of(form, at, soft), soft
        )
        matrix = left.matrix(hessian) + jnp.diag(left.diagonal)
        scale = jax.lax.rsqrt(jnp.abs(jnp.diagonal(matrix)) + th.FLAT * usual)
        axes = scale[:, None] * jnp.linalg.eigh(scale[:, None] * matrix * scale)[1]
        held = jnp.abs(left.factors) @ (left.rows @ axes) ** 2 + left.diagonal @ axes**2
        curved = jnp.abs(jnp.sum(axes * (hessian @ axes), 0))
        is_flat = (held <= th.FLAT) & (curved <= th.FLAT_CURVATURE)
        order = jnp.argsort(~is_flat)  # first, so that the factorisation spans them alone
        return jnp.linalg.qr((axes / jnp.max(jnp.abs(axes), 0))[:, order])[0] * is_flat[order]

    # Along a flat direction, only the regularisation resists a force.
    step = system.factor.solve(at.sizes.slopes * signs(0, usual) * ~form.last)
    may_be = jnp.max(jnp.abs(step) / at.sizes.variables) > th.SUSPECT_STEP
    return numerics.when(may_be, find, jnp.zeros_like(hessian))


def _solved(system: System, flat: Array, target: _Vector) -> _Vector:
    """The shortest step whose product with the system is `target`, or NaN if there is none."""
    sizes = system.at.sizes

    def shortest(variables: Array) -> Array:
        return variables - flat @ (variables @ flat)

    given = Residuals(shortest(target.variables), target.levels, target.weights, target.multipliers)
    given = jax.tree.map(jnp.negative, given)

    def one_round(number: Array, now: tuple[Refined, Point]) -> tuple[Refined, Point]:
        anew = given._replace(conditions=given.conditions * (number == 0))
        return system.refined(now[0], anew), now[0].step

    first = system.no_step(), system.no_step().step
    (step, drift), before = jax.lax.fori_loop(0, th.DERIVATIVE_ROUNDS, one_round, first)
    variables, last_change = shortest(step.variables), shortest(step.variables - before.variables)
    missed = largest_share([last_change, drift], [sizes.variables, sizes.conditions])
    holds = missed <= th.DERIVATIVE_MISS * largest_share(
        [variables, given.variables, given.levels, given.conditions],
        [sizes.variables, sizes.slopes, sizes.weights, sizes.conditions],
    )
    found = _Vector(variables, step.levels, step.weights, step.multipliers)
    return jax.tree.map(lambda part: jnp.where(holds, part, jnp.nan), found)


def response(
    form: Form, matrices: Matrices, at: Assessed, changes: Residuals
) -> tuple[Array, Array]:
    """The tangents of the variables and the multipliers, given those of the residuals.

    `at` has no barriers.
    """
    zero = jnp.zeros_like(at.objective)
    given = Regularisation(zero + th.SOFTNESS[1], th.DERIVATIVE_PROXIMAL, zero, zero)
    # Refinement takes out any shift, or fails.
    system = dataclasses.replace(System.of(form, matrices, at, given, zero), added=zero)
    flat, is_held = _flat_directions(system), at.modes.equality | form.is_tail
    parts = _Vector(changes.variables, changes.levels, changes.links, changes.conditions * is_held)
    target, parted = ravel_pytree(parts)

    def solve(_: object, target: Array) -> Array:
        return joined(list(_solved(system, flat, parted(target))))

    # The product would serve only for second derivatives, which are refused before this.
    found = parted(jax.lax.custom_linear_solve(jnp.positive, target, solve, symmetric=True))
    return -found.variables, -found.multipliers
