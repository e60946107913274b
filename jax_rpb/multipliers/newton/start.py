"""The first slacks and multipliers, and the units of the variables."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.multipliers.linear.matrices import Matrix, diagonal, largest
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed, Scale, objective_of, values_of
from jax_rpb.multipliers.newton.form import Form, Matrices, Model, Modes, Point, joined
from jax_rpb.program.box import Box
from jax_rpb.program.kinks.sets import AS_INFINITE


def _geometric_mean(sizes: Array, otherwise: float = 1.0) -> Array:
    """Of those that are not 0."""
    total, count = jnp.sum(jnp.log(jnp.where(sizes > 0, sizes, 1))), jnp.sum(sizes > 0)
    return jnp.where(count > 0, jnp.exp(total / count), otherwise)


def usual_closeness(form: Form) -> float:
    return 1.0 if form.is_quadratic else th.CURVED_CLOSENESS


def units_of(x0: Array) -> Array:
    """The sizes of a start, where a small entry or a 0 says nothing."""
    return jnp.maximum(jnp.abs(x0), _geometric_mean(jnp.abs(x0)))


def within_bounds(variables: Array, box: Box, margins: Array) -> Array:
    margins = jnp.minimum(margins, th.INSET * (box.upper - box.lower))
    return jnp.clip(variables, box.lower + margins, box.upper - margins)


def _typical(values: Array, counts: Array | np.ndarray) -> Array:
    """The mean size of those that count and are not 0, or else 0."""
    counts = counts & (values != 0)
    return jnp.sum(jnp.where(counts, jnp.abs(values), 0)) / jnp.maximum(jnp.sum(counts), 1)


def _kink_slopes(form: Form, matrices: Matrices, weights: Array) -> Array:
    on_rows = form.backward(form.of_groups(jnp.abs(weights)), jnp.zeros((), bool))[1]
    return on_rows @ matrices.abs_jacobian


def _of_some_effect(units: Array, slopes: Array) -> Array:
    """A start may be tiny by chance, as where rounding has left it beside 0."""
    effects = slopes * units
    raised = jnp.minimum(numerics.ratio(jnp.max(effects), slopes), jnp.max(units))
    return jnp.where(
        effects < th.LEAST_EFFECT * jnp.max(effects), jnp.maximum(raised, units), units
    )


def _balanced(form: Form, matrices: Matrices, weights: Array) -> Array:
    """Units in which the columns of the Jacobian and of the Hessian are alike in size."""

    def relative(values: Array, otherwise: float = 0.0) -> Array:
        return jnp.where(values > 0, values / _typical(values, ~form.last), otherwise)

    def improved(_: Array, units: Array) -> Array:
        """A pass of Ruiz's. A nested kink has the unit of its pieces."""
        rows = largest(matrices.abs_jacobian, 1, None, units)
        columns = largest(matrices.abs_jacobian, 0, numerics.ratio(1, rows), units)
        curvatures = diagonal(matrices.abs_hessian) * units**2
        own = form.at_nested(form.summed(form.largest(form.widest(units, rows))))
        units /= jnp.sqrt(relative(relative(columns) + jnp.sqrt(relative(curvatures)), 1))
        return jnp.where(own > 0, own, units)

    # Where few rows tie the variables together, only the loss relates their units.
    curvatures, slopes = diagonal(matrices.abs_hessian), _kink_slopes(form, matrices, weights)
    first = numerics.ratio(_geometric_mean(slopes), slopes, 1)
    first = jnp.sqrt(numerics.ratio(_geometric_mean(curvatures), curvatures, first**2))
    return jax.lax.fori_loop(0, th.BALANCINGS, improved, first)


def _row_units(form: Form, matrices: Matrices, units: Array) -> Array:
    """For each condition."""
    found = form.widest(units, matrices.abs_jacobian @ units)
    return jnp.where(found > 0, found, 1)


def heights(form: Form, rows: Array) -> Array:
    """Each group's true value."""
    constraints, *pieces = form.parted_rows(rows)
    pairs = zip(form.blocks, pieces, strict=True)
    found = [jnp.sqrt(jnp.sum(z * z, 0)) if b.is_norm else jnp.max(z, 0) for b, z in pairs]
    return joined([constraints[:0], *found])


def leading(form: Form, values: Array, is_present: Array) -> Array:
    """Marks in each maximum its first largest piece, and in each cone its first entry."""
    sides, *blocks = form.parted(jnp.where(is_present, values, -jnp.inf))
    marks = [jnp.zeros(sides.shape, bool)]
    for block, q in zip(form.blocks, blocks, strict=True):
        places = jnp.broadcast_to(jnp.arange(len(q))[:, None], q.shape)
        first = jnp.min(jnp.where(q == jnp.max(q, 0), places, len(q)), 0)
        marks.append(places == (0 if block.is_norm else first))
    return joined(marks)


def _concave_links(form: Form, model: Model, gradient: Array, is_concave: Array) -> Array:
    """Those that something gains from as they rise, so that their levels would not stay down."""
    lower, upper = form.of_constraints(model.limits) < jnp.inf
    signs = jnp.where(upper & lower, 0, upper * 1.0 - lower)
    pieces, flags = form.parted_rows(model.rows)[1:], form.parted_groups(is_concave)
    rises = [z if b.is_norm else jnp.ones_like(z) for b, z in zip(form.blocks, pieces, strict=True)]
    held = [jnp.broadcast_to(flag, z.shape) for flag, z in zip(flags, pieces, strict=True)]

    def is_raised(matrix: Matrix, factors: list[Array]) -> Array:
        """Whether a link's variable raises some row, times its factor."""
        return largest(matrix, 0, joined(factors), None)[form.nested] > 0

    jacobian, slopes = model.matrices.jacobian, gradient[form.nested]
    # Where the loss pays for a kink, a limit that gains from it may well be inactive.
    frees = (slopes == 0) & is_raised(jacobian, [-signs, *map(jnp.zeros_like, pieces)])
    lowers = is_raised(jacobian, [0 * signs, *map(jnp.negative, rises)])
    moves = is_raised(model.matrices.abs_jacobian, [0 * signs, *held])
    return (slopes < 0) | frees | lowers | moves


def _concave(form: Form, model: Model, gradient: Array, weights: Array, known: Array) -> Array:
    """The groups whose level is held at their value, since a barrier would let it run away."""
    is_alone = form.link_of_group == form.links
    found = known | (is_alone & (weights <= 0))
    if not form.links:
        return found

    def passed_down(last: tuple[Array, Array]) -> tuple[Array, Array]:
        more = last[0] | form.repeated(_concave_links(form, model, gradient, last[0]))
        return more, jnp.any(more != last[0])

    return jax.lax.while_loop(lambda last: last[1], passed_down, (found, jnp.ones((), bool)))[0]


def _scale(
    form: Form, model: Model, exact: Point, given: Array, restores: Array
) -> tuple[Scale, Array]:
    """And the largest violation. Matrices that change with x are no guide to the units."""
    matrices, is_own = model.matrices, ~form.last
    values, is_present = values_of(form, model, exact, jnp.zeros((), bool))
    violation = jnp.max(jnp.where(form.is_limit & is_present, values, 0))
    _, gradient, weights = objective_of(form, model, exact, restores)
    if form.is_quadratic:
        units = _balanced(form, matrices, model.weights)
    else:
        slopes = jnp.abs(model.gradient) + _kink_slopes(form, matrices, model.weights)
        given = _of_some_effect(given[: form.unknowns], slopes[: form.unknowns])
        others = jnp.maximum(units_of(model.variables), jnp.min(given))
        units = jnp.concatenate([given, others[form.unknowns :]])
    row_units, curvatures = _row_units(form, matrices, units), matrices.abs_hessian @ units
    primal = jnp.ones_like(violation)
    if form.is_quadratic:
        distances = jnp.where(form.is_kink, values, jnp.maximum(values, 0)) / row_units
        pulled = numerics.ratio(gradient, curvatures)
        guess = jnp.maximum(
            _typical(distances, is_present), _geometric_mean(jnp.abs(pulled), 0.0) * th.PULL
        )
        guess = jnp.where(guess > 0, guess, _typical(pulled, is_own))
        primal = jnp.maximum(_typical(model.variables / units, is_own), guess)
        primal = jnp.where(primal > 0, primal, 1 / jnp.mean(units))
    dual = (jnp.abs(gradient) + primal * curvatures) @ units
    dual += jnp.abs(weights) @ form.largest(row_units)
    dual = jnp.where(restores, violation / primal, dual) / form.size
    dual = jnp.where(dual > 0, dual, 1 / primal)
    units = jnp.where(is_own, units, jnp.where(violation > 0, violation, 1) / primal)
    least = th.STRICT_FLOOR * jnp.minimum(primal, 1 / jnp.mean(units[:-1]))
    return Scale(
        units, least, dual, primal, th.LEAST_ENERGY * jnp.minimum(primal * dual, 1)
    ), violation


def started(
    form: Form,
    model: Model,
    like: Point,
    units: Array,
    restores: Array,
    is_concave: Array,
    closeness: Array,
) -> tuple[Point, Modes, Scale]:
    """Near the central path, with slacks and a barrier parameter of `closeness` times the usual."""
    exact = like._replace(variables=model.variables, levels=heights(form, model.rows))
    scale, violation = _scale(form, model, exact, units, restores)
    values, is_present = values_of(form, model, exact, restores)
    _, gradient, weights = objective_of(form, model, exact, restores)

    is_pinned = form.is_pinned(model.limits, restores)
    is_upper = np.arange(form.conditions) >= form.sides // 2
    is_held = form.of_groups(_concave(form, model, gradient, weights, is_concave))
    equality = (is_pinned & is_upper) | (is_held & leading(form, values, is_present))
    modes = Modes(is_present & ~is_pinned & ~is_held, equality)

    margins = closeness * scale.first * _row_units(form, model.matrices, scale.units)
    variables = jnp.where(form.last, jnp.where(restores, 2 * violation, 0), exact.variables)
    levels = exact.levels + form.largest(margins * modes.barrier)
    point = exact._replace(variables=variables, levels=levels)
    slacks = -values_of(form, model, point, restores)[0]
    slacks = jnp.where(form.is_limit & ~restores, jnp.maximum(jnp.abs(slacks), margins), slacks)
    slacks = jnp.where(modes.barrier, slacks, 0)

    mu = closeness * scale.first * scale.dual
    central = jnp.where(modes.barrier & ~form.is_tail, mu / slacks, equality & is_held)
    totals = form.totals(central)
    link_weights = form.summed(form.totals(central * modes.barrier))
    link_weights /= form.summed(jnp.ones_like(totals))
    wanted = weights + form.repeated(link_weights)
    multipliers = central * jnp.where(form.is_kink, form.of_groups(wanted / totals), 1)
    point = point._replace(slacks=slacks, multipliers=multipliers, weights=link_weights)
    return point, modes, scale


def shifted(form: Form, model: Model, at: Assessed, step: Point) -> Point:
    """Mehrotra's start: the whole step of the predictor, moved well inside the conditions."""
    point, is_free = jax.tree.map(jnp.add, at.point, step), at.modes.barrier & ~form.is_tail
    units = _row_units(form, model.matrices, at.scale.units)

    def shift(u: Array, usual: Array) -> Array:
        least = joined([u[: form.scalars], *(part - cones.length(part) for part in form.cones(u))])
        return th.SHIFT * jnp.max(jnp.where(is_free, -least, 0)) + th.LEAST_SHIFT * usual

    # Variables with two bounds tend to travel across them.
    n, limits = form.size, form.of_variables(model.limits)
    usual, widths = (
        jnp.maximum(at.scale.primal, at.scale.first),
        jnp.sum(limits, 0) / at.scale.units,
    )
    widths = jnp.where((widths > 0) & (widths < AS_INFINITE), widths, usual)
    primal = shift(point.slacks / units, jnp.maximum(usual, _geometric_mean(widths)))
    dual = shift(point.multipliers * units, at.scale.dual)
    slacks = point.slacks + is_free * primal * units
    # A limit that is far away keeps a small multiplier, or its product would swamp the others.
    central = primal * dual / slacks
    raised = point.multipliers + jnp.minimum(dual / units, th.MOST_CENTRAL * central)
    raised = jnp.maximum(raised, th.LEAST_CENTRAL * central)
    is_head = np.arange(form.conditions) >= form.scalars
    raised = jnp.where(is_head, point.multipliers + dual / units, raised)

    # The slacks of the bounds must stay the true distances, so the variables go with them.
    (below, above), has = form.parted(slacks)[0][:, :n], form.parted(at.modes.barrier)[0][:, :n]
    squeeze = jnp.where(has[0] & has[1], (limits[0] + limits[1]) / (below + above), 1)
    variables = jnp.where(has[1], limits[1] - squeeze * above, point.variables)
    from_below = has[0] & ~(has[1] & (above < below))
    variables = jnp.where(from_below, squeeze * below - limits[0], variables)
    sides = jnp.pad(squeeze, (0, form.constraints), constant_values=1)
    slacks *= form.spread(sides, jnp.ones(form.groups))
    multipliers = jnp.where(is_free, raised, point.multipliers)
    return point._replace(variables=variables, slacks=slacks, multipliers=multipliers)
