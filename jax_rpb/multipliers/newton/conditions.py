"""The optimality conditions at a point: their residuals, and the sizes to judge those by."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.matrices import diagonal
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.form import Form, Model, Modes, Point, joined
from jax_rpb.program.kinks.sets import AS_INFINITE


class Residuals(NamedTuple):
    variables: Array  # the Lagrangian's gradient by them
    levels: Array
    links: Array
    conditions: Array


class Sizes(NamedTuple):
    """Of the terms that make up each quantity, so that none is judged in another's units."""

    variables: Array
    slopes: Array  # the entries of the Lagrangian's gradient
    conditions: Array
    links: Array
    multipliers: Array  # that would matter to some entry of that gradient
    weights: Array  # of the groups


class Scale(NamedTuple):
    """What stands in for a size that vanishes."""

    units: Array  # of the variables, relative to one another
    primal: Array  # the least typical variable, in those units
    dual: Array  # the same for the slopes
    first: Array  # the typical variable at the start
    energy: Array  # the least size of the loss's terms


class Assessed(NamedTuple):
    point: Point
    modes: Modes
    restores: Array
    objective: Array
    values: Array  # of the conditions. It is 0 for one that is absent
    is_present: Array
    residuals: Residuals
    sizes: Sizes  # for regularising, and for telling what is active
    strict: Sizes  # for the verdict
    scale: Scale  # as this point has it
    complementarity: Array  # summed

    @property
    def radii(self) -> Array:
        """How far each variable might plausibly move."""
        typical = jnp.maximum(self.scale.primal, self.scale.first)
        return jnp.abs(self.point.variables) + typical * self.scale.units

    @property
    def energy(self) -> Array:
        """The size of the terms in the Lagrangian."""
        return self.strict.slopes[:-1] @ self.strict.variables[:-1]


def values_of(form: Form, model: Model, point: Point, restores: Array) -> tuple[Array, Array]:
    """Of the conditions, and which are present. An infinite limit or a masked piece is not."""
    limits = jnp.pad(model.limits, (0, form.conditions - form.sides))
    values = form.forward(point.variables, model.rows, point.levels, restores) - limits
    is_absent = (values < -AS_INFINITE) & ~form.is_tail
    return jnp.where(is_absent, 0, values), ~is_absent


def objective_of(
    form: Form, model: Model, point: Point, restores: Array
) -> tuple[Array, Array, Array]:
    """Its value, and its gradients by the variables and the levels."""
    value = jnp.where(restores, point.variables[-1], model.value + model.weights @ point.levels)
    gradient = jnp.where(restores, form.last, model.gradient)
    return value, gradient, jnp.where(restores, 0, model.weights)


def curvature_factor(form: Form, restores: Array) -> Array:
    """A constant Hessian is the loss's, which restoration leaves out."""
    return jnp.where(restores & form.is_quadratic, 0.0, 1.0)


def residuals_of(
    form: Form, model: Model, point: Point, modes: Modes, restores: Array, values: Array
) -> tuple[Point, Residuals]:
    """On the surface of a cone, the multiplier is first turned to be normal to it."""
    held = jnp.where(modes.barrier | modes.equality, values + point.slacks, 0)
    primal, dual = [held[: form.scalars]], [point.multipliers[: form.scalars]]
    for q, residual, multiplier, is_equality in zip(
        *map(form.cones, (values, held, point.multipliers, modes.equality)), strict=True
    ):
        is_on_surface, rise = is_equality[0] & ~is_equality[1], cones.length(q) + q[0]
        primal += [jnp.where(is_on_surface, rise, residual[0]), residual[1:]]
        normal = multiplier[0] * cones.axis_of(q)
        dual += [multiplier[0], jnp.where(is_on_surface, normal, multiplier[1:])]
    point = point._replace(multipliers=joined(dual))
    _, gradient, weights = objective_of(form, model, point, restores)
    on_variables, on_rows, on_levels = form.backward(point.multipliers, restores)
    gradient += on_variables + on_rows @ model.matrices.jacobian - form.at_nested(point.weights)
    links = form.summed(point.levels) - point.variables[form.nested]
    levels = weights + form.repeated(point.weights) + on_levels
    return point, Residuals(gradient, levels, links, joined(primal))


def _sizes(
    form: Form, model: Model, point: Point, restores: Array, scale: Scale
) -> tuple[Sizes, Sizes, Scale]:
    """With the working floor and with the strict one."""
    matrices, units, lengths = model.matrices, scale.units, jnp.abs(point.variables)
    value, gradient, weights = objective_of(form, model, point, restores)
    sides, *kinks = form.parted(jnp.abs(point.multipliers))
    held, pairs = sides[0] + sides[1], zip(form.blocks, kinks, strict=True)
    on_rows = joined([held[form.size :], *(part[block.is_norm :] for block, part in pairs)])
    pulls = jnp.abs(gradient) + held[: form.size] + on_rows @ matrices.abs_jacobian
    factor = curvature_factor(form, restores)
    pulls += form.at_nested(jnp.abs(point.weights)) + factor * (matrices.abs_hessian @ lengths)

    # Whatever the units say, no typical move changes the loss by more than all its terms come to.
    energy = jnp.abs(value) + pulls @ lengths + point.slacks @ point.multipliers + scale.energy
    curvatures = factor * diagonal(matrices.abs_hessian)
    primal = jnp.maximum(jnp.mean(lengths[:-1] / units[:-1]), scale.primal)
    typical = jnp.minimum(primal * units, jnp.sqrt(energy / curvatures))
    units, curved = typical / primal, factor * (matrices.abs_hessian @ typical)
    terms = [matrices.abs_jacobian @ part for part in (lengths, typical)]
    terms[0] += jnp.where(jnp.abs(model.rows) < AS_INFINITE, jnp.abs(model.rows), 0)
    limits = jnp.where(jnp.abs(model.limits) < AS_INFINITE, jnp.abs(model.limits), 0)
    limits = jnp.pad(limits * form.is_limit[: form.sides], (0, form.conditions - form.sides))

    # A mean of roots, weighted by the variables, which one outlying slope cannot carry off.
    shares = (lengths / typical + th.STRICT_FLOOR) * ~form.last
    roots = jnp.sqrt(jnp.sqrt((pulls + th.STRICT_FLOOR * curved) * units))
    dual = jnp.maximum((roots @ shares / jnp.sum(shares)) ** 4, scale.dual)

    floors = jnp.array([th.WORKING_FLOOR, th.STRICT_FLOOR], units.dtype)
    usual = dual / units
    if not form.is_quadratic:  # a unit that is too short, from the start, must excuse no slope
        usual = jnp.minimum(usual, jnp.maximum(pulls / th.LEAST_EFFECT, jnp.min(usual[:-1])))
    slopes = pulls + floors[:, None] * (curved + usual)
    effects = jnp.stack([matrices.abs_jacobian @ (1 / row) for row in slopes])

    def with_floor(floor: Array, slopes: Array, effects: Array) -> Sizes:
        variables = lengths + floor * typical
        conditions = form.widest(variables, terms[0] + floor * terms[1]) + limits
        conditions = jnp.where(conditions > 0, conditions, 1)
        multipliers = numerics.ratio(
            1, form.widest(1 / slopes, effects), primal * dual / conditions
        )
        groups = jnp.abs(weights) + form.repeated(slopes[form.nested])
        groups = jnp.where(groups > 0, groups, form.largest(multipliers))
        multipliers = jnp.maximum(multipliers, form.of_groups(groups))
        links = variables[form.nested] + form.summed(form.largest(conditions))
        return Sizes(variables, slopes, conditions, links, multipliers, groups)

    working, strict = map(with_floor, floors, slopes, effects)
    return working, strict, scale._replace(primal=primal, dual=dual)


def assessed(
    form: Form, model: Model, point: Point, modes: Modes, restores: Array, scale: Scale
) -> Assessed:
    values, is_present = values_of(form, model, point, restores)
    point, residuals = residuals_of(form, model, point, modes, restores, values)
    objective = objective_of(form, model, point, restores)[0]
    sizes = _sizes(form, model, point, restores, scale)
    total = point.slacks @ point.multipliers
    return Assessed(point, modes, restores, objective, values, is_present, residuals, *sizes, total)
