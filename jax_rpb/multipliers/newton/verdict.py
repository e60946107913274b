"""How far a point is from optimal, from feasible, or from proving that none is."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb.multipliers.linear.matrices import diagonal
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.active_set import is_on_concave_kink, misplaced
from jax_rpb.multipliers.newton.conditions import Assessed, Sizes, curvature_factor, objective_of
from jax_rpb.multipliers.newton.form import Form, Model, joined


class Errors(NamedTuple):
    """The first six are relative, each entry to its own terms."""

    primal: Array
    dual: Array
    gap: Array  # `hidden`, over the size of the loss
    rough: Array  # all three, with the working sizes
    rough_primal: Array
    violation: Array  # of the true constraints
    hidden: Array  # what the barriers and the residuals could hide of the loss
    is_tight: Array  # the levels are the kinks' values, wherever that matters; and none is concave
    is_finite: Array
    is_swamped: Array  # the multipliers are too large for the loss to show beside them


def largest_share(residuals: list[Array], sizes: list[Array]) -> Array:
    return jnp.max(jnp.abs(joined(residuals)) / joined(sizes))


def _relative(at: Assessed, sizes: Sizes) -> tuple[Array, Array]:
    left = at.residuals
    primal = largest_share([left.conditions, left.links], [sizes.conditions, sizes.links])
    return primal, largest_share([left.variables, left.levels], [sizes.slopes, sizes.weights])


def _loss_terms(form: Form, model: Model, at: Assessed) -> Array:
    """The size of the objective's own. The multipliers' may be huge, and cancel."""
    _, gradient, weights = objective_of(form, model, at.point, at.restores)
    lengths, curvatures = at.strict.variables, diagonal(model.matrices.abs_hessian)
    curved = curvature_factor(form, at.restores) * curvatures @ lengths**2
    if not form.rows_are_affine:  # the Hessian has the multipliers in it too
        curved = jnp.minimum(curved, at.scale.energy / th.LEAST_ENERGY)
    kinked = jnp.abs(weights) @ form.largest(at.strict.conditions)
    return jnp.abs(gradient) @ lengths + curved + kinked


def _true_sizes(form: Form, model: Model, at: Assessed) -> Array:
    """Of the constraints as they were written, where a lifted value is a sum of many terms."""
    sizes = form.parted(at.strict.conditions)[0][:, form.size :]
    if not (defects := form.defects) or not form.stated:
        return sizes
    own = sizes[0, form.stated :] + (at.scale.primal * at.scale.units)[form.unknowns :][:defects]
    terms = jnp.pad(own, (form.unknowns, form.size - form.unknowns - defects))
    return sizes + (model.matrices.abs_jacobian @ terms)[: form.constraints]


def errors_at(form: Form, model: Model, at: Assessed) -> Errors:
    left, point, strict = at.residuals, at.point, at.strict
    primal, dual = map(jnp.maximum, _relative(at, strict), misplaced(form, model, at))
    rough_primal, rough_dual = _relative(at, at.sizes)
    unmet = jnp.abs(point.multipliers @ left.conditions + point.weights @ left.links)
    unbalanced = jnp.abs(left.variables) @ strict.variables
    # Limits that were rounded to float32 may contradict one another by as much.
    beyond_rounding = unbalanced + unmet * (not form.is_coarse)
    own, rounding = _loss_terms(form, model, at), th.LEAST_GAP * at.energy
    size = jnp.abs(at.objective) + th.LOSS_FLOOR * own + at.scale.energy
    # Where no multipliers exist they grow without end, until their rounding hides any slope.
    is_swamped = rounding > th.SWAMPED * (own + size)
    beyond_rounding -= jnp.minimum(rounding, th.MOST_EXCUSED * (own + size))
    beyond_rounding -= form.slope_rounding(at.restores) * at.energy
    gap = (at.complementarity + jnp.maximum(beyond_rounding, 0)) / size
    rough_gap = at.complementarity / jnp.minimum(size, at.energy + at.scale.energy)
    rough = jnp.maximum(jnp.maximum(rough_primal, rough_dual), rough_gap)

    values = (
        model.rows[: form.constraints] if model.true_constraints is None else model.true_constraints
    )
    excesses = jnp.stack([-values, values]) - form.of_constraints(model.limits)
    violation = jnp.max(excesses / _true_sizes(form, model, at), initial=0)
    is_tight = ~is_on_concave_kink(form, at)
    if model.true_value is not None:
        true = jnp.where(at.restores, jnp.max(excesses, initial=0), model.true_value)
        allowed = 2 * (at.complementarity + unmet) + th.EXACT * size
        terms = at.energy + jnp.where(at.restores, jnp.max(strict.conditions * form.is_limit), 0)
        allowed += jnp.clip(primal, th.ROUNDING, form.feasibility) * terms
        is_tight &= jnp.abs(true - at.objective) <= allowed
    is_finite = jnp.isfinite(model.value + rough + gap + violation)
    hidden = at.complementarity + unbalanced + unmet
    flags = is_tight, is_finite, is_swamped
    return Errors(primal, dual, gap, rough, rough_primal, violation, hidden, *flags)


def proves_infeasible(form: Form, model: Model, at: Assessed) -> Array:
    """Whether the multipliers show, as in Farkas's lemma, that no point of this size will do."""
    shown = at.point.multipliers @ at.values + at.point.weights @ at.residuals.links
    unbalanced = jnp.abs(at.residuals.variables - model.gradient) @ at.sizes.variables
    unbalanced += jnp.abs(model.weights) @ form.largest(at.sizes.conditions)
    return shown > th.FARKAS * unbalanced
