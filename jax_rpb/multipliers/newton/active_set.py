"""The last steps, in which each condition is an equality or is left out."""

import jax.numpy as jnp
from jax import Array

from jax_rpb.learnt import ROOM_EACH
from jax_rpb.multipliers.newton import cones
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed, Sizes
from jax_rpb.multipliers.newton.form import Form, Model, Modes, Point, joined
from jax_rpb.multipliers.newton.start import heights, leading


def _multiplier_sizes(form: Form, sizes: Sizes) -> Array:
    return jnp.where(form.is_kink, form.of_groups(sizes.weights), sizes.multipliers)


def _counts(form: Form, equality: Array) -> Array:
    """For each condition, those of its group that are equalities."""
    return form.of_groups(form.reduced(jnp.sum, form.parted(equality.astype(jnp.int32))))


def identified(
    form: Form, model: Model, at: Assessed, point: Point, values: Array, to_all: Array
) -> tuple[Point, Modes]:
    """The modes for a new point, where the conditions will have about these values.

    Only `to_all` are barriers given up. Otherwise just the concave groups change their piece.
    """
    barrier, equality = at.modes
    primal = jnp.where(barrier, point.slacks, -values) / at.sizes.conditions
    dual = point.multipliers / _multiplier_sizes(form, at.sizes)
    margin = th.EXACT * th.WORKING_FLOOR
    stays = jnp.where(equality, dual >= -margin, primal < -margin)
    found = [jnp.where(barrier, primal < dual, stays)[: form.scalars]]
    for s, z, has_barrier, held in zip(
        *map(form.cones, (primal, dual, barrier, equality)), strict=True
    ):
        room, turn = z[0] - cones.length(z), jnp.sum(z[1:] * s[1:], 0)
        stays = jnp.where(held[1], room >= -margin, (turn > 0) | (cones.length(s) <= margin))
        at_apex = jnp.where(has_barrier[0], cones.length(s) < room, stays) & (z[0] > margin)
        found.append(jnp.broadcast_to(at_apex, s.shape))
    active = joined(found) & at.is_present

    has_weight = form.of_groups(form.totals(dual) > margin) & to_all
    active &= has_weight | ~form.is_kink
    active |= (_counts(form, active) == 0) & leading(form, values, at.is_present)
    active = jnp.where(form.is_pinned(model.limits, at.restores), equality, active)
    barrier &= ~to_all
    active &= ~barrier

    # A group's weight goes to the piece that is left.
    totals = form.of_groups(form.totals(point.multipliers))
    is_alone = form.is_kink & (_counts(form, active) == 1)
    multipliers = jnp.where(is_alone & active, totals, point.multipliers)
    is_kept = active | barrier | form.is_tail
    point = point._replace(slacks=point.slacks * barrier, multipliers=multipliers * is_kept)
    return point, Modes(barrier, active)


def telling(form: Form, point: Point, modes: Modes) -> Array:
    """The multipliers that x does not imply. A group's only active piece is its largest."""
    is_held = modes.equality & (~form.is_kink | (_counts(form, modes.equality) > 1))
    if form.defects > ROOM_EACH * form.unknowns / 2:  # a step finds the defects'
        is_held &= form.is_bound | form.is_limit | form.is_kink
    return jnp.where(is_held, point.multipliers, 0)


def resumed(form: Form, model: Model, at: Assessed, earlier: Array) -> tuple[Point, Modes]:
    """The active set of those multipliers from `telling`, at a start inside the barriers."""
    is_pinned = form.is_pinned(model.limits, at.restores)
    active = (earlier != 0) & at.is_present & at.modes.barrier
    active &= form.is_tail | (earlier > 0)
    active &= ~form.is_kink | (_counts(form, active) > 1)
    is_alone = form.is_kink & (_counts(form, active) == 0)
    active |= is_alone & leading(form, at.values, at.is_present)
    active |= is_pinned & at.modes.equality
    totals = form.of_groups(form.totals(at.point.multipliers))
    multipliers = jnp.where(active, jnp.where(is_alone, totals, earlier), 0)
    levels, slacks = heights(form, model.rows), jnp.zeros_like(multipliers)
    point = at.point._replace(levels=levels, slacks=slacks, multipliers=multipliers)
    modes = Modes(jnp.zeros_like(active), active)
    return on_bounds(form, model, at, point, modes), modes


def on_bounds(form: Form, model: Model, at: Assessed, point: Point, modes: Modes) -> Point:
    """With each variable exactly on its active bound, or at 0 if only rounding keeps it off."""
    limits = form.of_variables(model.limits)
    on_lower, on_upper = form.parted(modes.equality)[0][:, : form.size]
    is_noise = jnp.abs(point.variables) < th.ROUNDING * at.sizes.variables
    variables = jnp.where(is_noise & ~jnp.any(modes.barrier), 0, point.variables)
    variables = jnp.where(on_lower, -limits[0], jnp.where(on_upper, limits[1], variables))
    return point._replace(variables=jnp.clip(variables, -limits[0], limits[1]))


def misplaced(form: Form, model: Model, at: Assessed) -> tuple[Array, Array]:
    """The largest relative violation of a condition that is left out, and wrong sign."""
    barrier, equality = at.modes
    is_signed = equality & ~form.is_pinned(model.limits, at.restores)
    is_signed &= ~form.is_kink | (_counts(form, equality) > 1)
    primal = jnp.where(barrier | equality | form.is_tail, 0, at.values / at.strict.conditions)
    dual = jnp.where(is_signed, at.point.multipliers / _multiplier_sizes(form, at.strict), 0)
    curved = (cones.length(z) - z[0] for z in form.cones(dual))
    return jnp.max(primal), jnp.max(joined([-dual[: form.scalars], *curved]))


def is_on_concave_kink(form: Form, at: Assessed) -> Array:
    """There the conditions can hold at a point that is no minimum."""
    is_concave = form.totals(at.point.multipliers) < -th.EXACT * at.strict.weights
    # A second piece is as large as the level; or a cone's level is 0.
    is_near = at.is_present & (at.values > -th.TIE * at.strict.conditions) & ~form.is_tail
    is_second = ~at.modes.equality | (jnp.arange(form.conditions) >= form.scalars)
    return jnp.any(form.of_groups(is_concave) & is_near & is_second & ~at.modes.barrier)
