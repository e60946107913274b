"""One step of Newton's method: judge the trial point, and propose the next."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jax_rpb import numerics
from jax_rpb.core import wide_packing
from jax_rpb.multipliers.newton import active_set, endings, line_search, start, verdict
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed, assessed
from jax_rpb.multipliers.newton.direction import Direction, direction, pairs_in
from jax_rpb.multipliers.newton.form import Form, Model, Point
from jax_rpb.multipliers.newton.iterate import Iterate, Stage, Steering, code
from jax_rpb.multipliers.newton.system import Regularisation, System
from jax_rpb.multipliers.newton.verdict import Errors
from jax_rpb.solution import Status


def _started(form: Form, model: Model, now: Iterate) -> Iterate:
    course = now.course
    given = now.scale.units, course.restores, course.is_concave, course.closeness
    point, modes, scale = start.started(form, model, now.trial, *given)
    # A group that is held changes its piece from step to step, unless it has no weight.
    matters = ((model.weights != 0) & ~course.restores) | (form.link_of_group < form.links)
    is_curved = jnp.any(modes.equality & form.of_groups(matters)) | (not form.is_quadratic)
    steering = jax.tree.map(jnp.zeros_like, now.steering)
    return now._replace(
        trial=point,
        modes=modes,
        centre_modes=modes,
        scale=scale,
        steering=steering._replace(
            damping=steering.damping + th.FIRST_DAMPING * course.closeness / th.DAMPING_FALL,
            attempt_below=steering.attempt_below + th.FIRST_ATTEMPT,
        ),
        course=course._replace(origin=point.variables, is_curved=is_curved),
        records=jnp.full_like(now.records, jnp.inf),
        waits=jnp.zeros_like(now.waits),
    )


def _damping(steering: Steering, errors: Errors) -> Array:
    """As in Levenberg and Marquardt's method, it falls after a whole step and rises after a cut."""
    raised = jnp.maximum(steering.damping, th.LEAST_RAISED_DAMPING) * 2.0**steering.cuts
    damping = jnp.where(steering.cuts == 0, th.DAMPING_FALL * steering.damping, raised)
    return jnp.minimum(damping, th.MOST_DAMPING * errors.rough)


def _regularisation(form: Form, at: Assessed, errors: Errors, now: Iterate) -> Regularisation:
    course, is_damped = now.course, now.course.is_curved & (now.stage != int(Stage.ACTIVE))
    # Rounded limits may contradict one another. A softer system lets the multipliers bear that.
    softest = max(th.SOFTNESS[1], th.SOFTNESS_IN_EPS * form.eps)
    # At a start their sizes are guesses, and a step that misses its rows may raise the merit.
    is_guessed = course.is_curved & (now.stage == int(Stage.START))
    # With no loss to hold them, the barriers would push the variables so far that the rounding of
    # the rows hid their violation.
    radii = jnp.abs(course.origin) + now.scale.first * now.scale.units
    anchors = at.complementarity / pairs_in(form, at) / radii**2
    return Regularisation(
        jnp.clip(errors.rough_primal * ~is_guessed, th.SOFTNESS[0], softest),
        th.PROXIMAL + th.ROUNDED_PROXIMAL * form.slope_rounding(course.restores),
        jnp.where(is_damped, _damping(now.steering, errors), 0),
        jnp.where(course.restores & form.is_coarse & ~form.last, anchors, 0),
    )


def _least_mu(form: Form, at: Assessed, errors: Errors, is_curved: Array) -> Array:
    """A curved problem jams against its barriers if they fall faster than its residuals."""
    count, left = pairs_in(form, at), at.residuals
    least = th.FASTEST_FALL * at.complementarity
    lag = jnp.abs(left.variables) @ at.sizes.variables
    lag += jnp.abs(left.conditions) @ jnp.abs(at.point.multipliers)
    lag *= is_curved * th.MU_FLOOR * jnp.minimum(1, th.MU_LOCAL * errors.rough)
    return jnp.maximum(least, jnp.minimum(at.complementarity, lag)) / count


def _shares(at: Assessed, errors: Errors, way: Direction, is_curved: Array) -> Array:
    """Of the primal and the dual step."""
    shares = jnp.minimum(jnp.clip(1 - errors.rough, *th.TO_BOUNDARY) * way.reach, 1)
    length = shares[0] * jnp.max(jnp.abs(way.step.variables[:-1]) / at.radii[:-1])
    return shares * jnp.where(is_curved, jnp.minimum(1, th.LONGEST_STEP / length), 1)


def _stepped(form: Form, model: Model, at: Assessed, errors: Errors, now: Iterate) -> Iterate:
    """From the trial point, which has been taken."""
    is_active, is_first = now.stage == int(Stage.ACTIVE), now.stage == int(Stage.START)
    steering, course = now.steering, now.course
    given = _regularisation(form, at, errors, now)
    system = System.of(form, model.matrices, at, given, steering.last_shift)
    shift = system.factored.shift
    jumps = is_first & ~course.is_curved & (shift < th.NEGATIVE_CURVATURE)
    jumps &= (course.closeness == 1) & ~course.restores
    least_mu = _least_mu(form, at, errors, course.is_curved)
    rounds = 2 + (is_active | (errors.rough < th.REFINED_BELOW)).astype(jnp.int32)
    way = direction(system, model, least_mu, jumps, course.is_curved, rounds)

    primal, dual = _shares(at, errors, way, course.is_curved)
    shares = Point(primal, primal, primal, dual, dual)
    point = jax.tree.map(lambda old, share, step: old + share * step, at.point, shares, way.step)
    if form.is_quadratic:
        point = numerics.select(jumps, start.shifted(form, model, at, way.step), point)

    expected = errors.rough * jnp.maximum(1 - jnp.minimum(primal, dual), th.FASTEST_FALL)
    attempts = ~is_active & ~jumps & (expected <= steering.attempt_below)
    values = at.values + primal * way.changes
    trial, modes = active_set.identified(form, model, at, point, values, is_active | attempts)
    stage = jnp.where(jumps, code(Stage.GIVEN), code(Stage.INTERIOR))
    interior = now._replace(
        centre=numerics.select(attempts, point, at.point),
        centre_modes=at.modes,
        search=line_search.begun(form, now.search, at, way, errors.rough, is_first),
    )
    after = numerics.select(is_active, now, interior)._replace(
        stage=jnp.where(is_active | attempts, code(Stage.ACTIVE), stage),
        trial=active_set.on_bounds(form, model, at, trial, modes),
        modes=modes,
        steering=Steering(
            primal,
            jnp.zeros_like(steering.cuts),
            given.damping,
            shift,
            jnp.where(shift > given.damping, shift, steering.last_shift),
            jnp.where(attempts, th.ATTEMPT_FALL * expected, steering.attempt_below),
            steering.attempts + attempts,
            jnp.where(is_active, steering.active_steps + 1, 0),
        ),
    )
    return _rescaled(form, at, way, is_first, after)


def _rescaled(form: Form, at: Assessed, way: Direction, is_first: Array, now: Iterate) -> Iterate:
    """A start of 0 shows no unit. If the limits call for a far longer step, it starts again."""
    if form.is_quadratic or not form.stated:
        return now
    course, units = now.course, at.scale.units
    is_guess = jnp.abs(course.origin) <= 2 * th.INSET * units
    is_guess &= np.arange(form.size) < form.unknowns
    length = jnp.max(jnp.where(is_guess, jnp.abs(way.step.variables) / at.radii, 0))
    is_due = is_first & (length > th.FAR_STEP) & (course.restarts < th.MOST_RESCALINGS)
    is_due &= ~course.restores & (course.closeness > th.POLISHING_CLOSENESS)
    scale = at.scale._replace(units=jnp.where(is_guess, length / th.LONGEST_STEP, 1) * units)
    again = endings.started_again(now._replace(scale=scale), course.origin)
    return numerics.select(is_due, again, now)


def _retreated(now: Iterate) -> Iterate:
    """Half way to the centre, or from a wrong active set all the way."""
    is_active, steering = now.stage == int(Stage.ACTIVE), now.steering
    halved = jax.tree.map(lambda a, b: (a + b) / 2, now.centre, now.trial)
    return now._replace(
        stage=jnp.where(is_active, code(Stage.GIVEN), code(Stage.INTERIOR)),
        trial=numerics.select(is_active, now.centre, halved),
        modes=now.centre_modes,
        steering=steering._replace(share=steering.share / 2, cuts=steering.cuts + ~is_active),
    )


def _resumed(form: Form, model: Model, at: Assessed, now: Iterate) -> Iterate:
    """Try the active set of an earlier solve. If that fails, go on from near its multipliers."""
    assert now.earlier is not None
    trial, modes = active_set.resumed(form, model, at, now.earlier)
    # Inside a cone, adding a multiplier that is in it stays inside. A held group keeps its own.
    own, is_inside = at.point.multipliers, at.modes.barrier
    added = jnp.where(form.is_kink, th.WARM_CLOSENESS * own, own * is_inside) + trial.multipliers
    centre = at.point._replace(multipliers=jnp.where(form.is_kink & ~is_inside, own, added))
    steering = now.steering._replace(shift=now.steering.shift - 1)
    search = now.search._replace(least_error=now.search.least_error + th.LOCAL)
    now = now._replace(centre=centre, steering=steering, search=search)
    return now._replace(stage=code(Stage.ACTIVE), trial=trial, modes=modes)


def _is_taken(form: Form, now: Iterate, at: Assessed, errors: Errors) -> Array:
    is_better = line_search.accepts(form, now.search, at, now.steering.share, errors.rough)
    is_searched = now.course.is_curved & (now.stage == int(Stage.INTERIOR))
    return errors.is_finite & (is_better | ~is_searched)


def advance(form: Form, now: Iterate, model: Model, tol: Array, start_size: Array) -> Iterate:
    """Take in the model at `now.trial`. Divergence is measured from `start_size`."""
    is_first = now.stage == int(Stage.START)
    now = wide_packing.when(is_first, lambda now: _started(form, model, now), now)
    at = assessed(form, model, now.trial, now.modes, now.course.restores, now.scale)
    errors = verdict.errors_at(form, model, at)
    is_taken = _is_taken(form, now, at, errors)
    after, restart = endings.judged(
        form, model, at, errors, is_taken, tol, start_size, now._replace(trial=at.point)
    )

    is_resumed = (now.course.warm_steps > 0) & (now.steering.attempts == 0)
    allowed = jnp.where(now.steering.active_steps == 0, jnp.inf, th.WARM_LOST)
    is_lost = jnp.minimum(errors.rough, errors.gap) > jnp.where(is_resumed, allowed, th.LOST)
    is_lost |= now.steering.active_steps >= th.MOST_ACTIVE_STEPS
    is_lost &= now.stage == int(Stage.ACTIVE)
    cases: list[tuple[Array, Callable[[Iterate], Iterate]]] = [
        (after.status != int(Status.RUNNING), lambda after: after),
        (restart.is_due, lambda after: endings.restarted(form, model, restart, after)),
        (~is_taken | is_lost, _retreated),
        (is_taken, lambda after: _stepped(form, model, at, errors, after)),
    ]
    if now.earlier is not None:
        cases.insert(-1, (is_first & is_resumed, lambda after: _resumed(form, model, at, after)))
    if form.is_in_doubt:
        is_claimed = after.status == int(Status.CONVERGED)
        cases[:0] = [
            (now.stage == int(Stage.CHECK), lambda _: endings.checked(form, model, at, now)),
            (is_claimed, lambda after: endings.to_be_checked(form, model, at, after)),
        ]
    return wide_packing.first_that_holds(cases, after)
