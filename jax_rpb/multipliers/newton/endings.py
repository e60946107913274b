"""When Newton's method ends, and when it starts afresh.

It starts afresh to minimise the violation, and to go back to the loss from a feasible point; from
beside a saddle point, or one with no multipliers; and with the nested kinks held, if their
levels would not stay on them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.domain import signs
from jax_rpb.core.wide import Report
from jax_rpb.multipliers.newton import start, verdict
from jax_rpb.multipliers.newton import thresholds as th
from jax_rpb.multipliers.newton.conditions import Assessed
from jax_rpb.multipliers.newton.form import Form, Model, joined
from jax_rpb.multipliers.newton.iterate import Iterate, Stage, code
from jax_rpb.multipliers.newton.verdict import Errors
from jax_rpb.program.box import Box
from jax_rpb.solution import Status, first_status


class Restart(NamedTuple):
    is_due: Array
    restores: Array
    holds_kinks: Array
    is_here: Array  # it is from the trial, and not from the centre
    goes_back: Array  # or from the latest start
    is_nudged: Array


class _Findings(NamedTuple):
    is_stationary: Array
    is_saddle: Array
    is_stuck: Array
    has_diverged: Array
    is_hopeless: Array  # the limits look as if they cannot be met


def _is_stationary(form: Form, now: Iterate, errors: Errors, tol: Array) -> Array:
    """On the active set; or inside the barriers, once that has been looked for in vain."""
    is_active, steering = now.stage == int(Stage.ACTIVE), now.steering
    primal = jnp.where(is_active, th.EXACT_PRIMAL, jnp.clip(tol, th.EXACT_PRIMAL, th.EXACT))
    holds = (errors.primal <= jnp.maximum(primal, form.eps)) & (errors.gap <= tol)
    dual = jnp.where(is_active, th.EXACT, jnp.maximum(tol, th.EXACT))
    holds &= errors.dual <= dual + form.slope_rounding(now.course.restores)
    # A small slack beside a small multiplier is told apart only at a much smaller error.
    least = jnp.where(now.waits > 0, th.ATTEMPTS[0], th.ATTEMPTS[1])
    holds &= steering.shift >= 0  # or no factorisation has ruled out a saddle point
    return holds & (is_active | (steering.attempts >= least))


def _waited(at: Assessed, errors: Errors, counts: Array, now: Iterate) -> Iterate:
    """Progress is a new record in the error, the objective, the barriers or the infeasibility."""
    infeasibility = jnp.sum(jnp.abs(joined([at.residuals.conditions, at.residuals.links])))
    found = jnp.stack([errors.rough, at.objective, at.complementarity, infeasibility])
    margins = jnp.array([th.GAIN, th.OBJECTIVE_GAIN, th.GAIN, th.GAIN]) * jnp.abs(found)
    matter = [
        counts,
        (errors.violation < th.NEARLY_FEASIBLE) | at.restores,
        at.complementarity > th.ROUNDING * at.energy,
        errors.rough_primal > th.EXACT,
    ]
    gains = counts & jnp.stack(matter) & (found + margins < now.records)
    waits = jnp.where(jnp.any(gains), 0, now.waits + counts)
    return now._replace(records=jnp.where(gains, found, now.records), waits=waits)


def _findings(
    form: Form, model: Model, at: Assessed, errors: Errors, tol: Array, size: Array, now: Iterate
) -> _Findings:
    """`size` is that of x over the start's."""
    steering, is_taken = now.steering, now.report.is_taken
    is_inside = now.stage == int(Stage.INTERIOR)
    is_stationary = is_taken & _is_stationary(form, now, errors, tol)
    can_restore = ~now.report.is_feasible & ~now.course.restores & ~now.course.was_feasible
    most_cuts = jnp.where(can_restore, th.CUTS_BEFORE_RESTORING, th.MOST_CUTS)
    return _Findings(
        is_stationary,
        is_stationary & (steering.shift > jnp.maximum(steering.damping, th.NEGATIVE_CURVATURE)),
        (now.waits > th.PATIENCE) | (~is_taken & is_inside & (steering.cuts >= most_cuts)),
        is_taken & is_inside & (size * max(form.eps**2, th.DIVERGENCE) > 1),
        form.is_quadratic & is_inside & can_restore & verdict.proves_infeasible(form, model, at),
    )


def _box(form: Form, model: Model) -> Box:
    limits = form.of_variables(model.limits)
    return Box(-limits[0], limits[1])


def started_again(now: Iterate, variables: Array) -> Iterate:
    trial = jax.tree.map(jnp.zeros_like, now.trial)._replace(variables=variables)
    course = now.course._replace(
        restarts=now.course.restarts + 1, warm_steps=0 * now.course.warm_steps
    )
    return now._replace(stage=code(Stage.START), trial=trial, course=course)


def restarted(form: Form, model: Model, restart: Restart, now: Iterate) -> Iterate:
    course, box = now.course, _box(form, model)
    closeness = jnp.where(
        course.closeness == th.WARM_CLOSENESS, start.usual_closeness(form), course.closeness
    )
    course = course._replace(closeness=closeness)
    variables = jnp.where(restart.is_here, now.trial.variables, now.centre.variables)
    variables = jnp.where(restart.goes_back, course.origin, variables)
    sizes = jnp.abs(variables) + now.scale.first * now.scale.units
    variables += jnp.where(restart.is_nudged, th.INSET * sizes * signs(course.restarts, sizes), 0)
    variables = start.within_bounds(
        variables * ~form.last, box, th.INSET * course.closeness * sizes
    )
    is_concave = course.is_concave | form.repeated(jnp.full(form.links, restart.holds_kinks))
    course = course._replace(restores=restart.restores, is_concave=is_concave)
    return started_again(now._replace(course=course), variables)


def _lagrangian(form: Form, model: Model, at: Assessed) -> tuple[Array, Array]:
    """Its smooth part, and that one's gradient."""
    factors = form.backward(at.point.multipliers, at.restores)[1]
    value = model.value + factors @ jnp.where(factors == 0, 0, model.rows)
    return value, model.gradient + factors @ model.matrices.jacobian


def to_be_checked(form: Form, model: Model, at: Assessed, now: Iterate) -> Iterate:
    variables, box = at.point.variables, _box(form, model)
    step = th.CHECK_DISTANCE * at.sizes.variables * signs(0, variables) * ~form.last
    beside = box.clip(variables + box.reflected(variables, step))
    value, gradient = _lagrangian(form, model, at)
    allowed = th.CHECK_MISS * at.sizes.slopes @ jnp.abs(beside - variables)
    allowed += th.ROUNDING * (jnp.abs(value) + at.energy)
    return now._replace(
        status=first_status(),
        stage=code(Stage.CHECK),
        trial=at.point._replace(variables=beside),
        centre=at.point,
        forecast=jnp.stack([value + gradient @ (beside - variables), allowed]),
    )


def checked(form: Form, model: Model, at: Assessed, now: Iterate) -> Iterate:
    value = _lagrangian(form, model, at._replace(point=now.centre))[0]
    holds = jnp.abs(value - now.forecast[0]) <= now.forecast[1]
    no = jnp.zeros_like(holds)
    return now._replace(
        status=first_status((holds, Status.CONVERGED), (~holds, Status.STALLED)),
        trial=now.centre,
        report=now.report._replace(is_taken=no, is_answer=no),
    )


def judged(
    form: Form,
    model: Model,
    at: Assessed,
    errors: Errors,
    is_taken: Array,
    tol: Array,
    start_size: Array,
    before: Iterate,
) -> tuple[Iterate, Restart]:
    """With its status and its report."""
    course, is_first = before.course, before.stage == int(Stage.START)
    is_active = before.stage == int(Stage.ACTIVE)  # on a wrong active set, a point may be wild
    is_feasible = errors.violation <= form.feasibility
    is_feasible = jnp.where(is_taken, is_feasible, before.report.is_feasible)
    size = numerics.size_of(at.point.variables[: form.unknowns]) / start_size
    now = before._replace(report=before.report._replace(is_taken=is_taken, is_feasible=is_feasible))
    now = _waited(at, errors, is_taken & ~is_active, now)
    found = _findings(form, model, at, errors, tol, size, now)

    # Far away, the limits are met to the rounding of terms that dwarf them.
    was_feasible = course.was_feasible | (is_feasible & (course.restores | (size < th.FAR)))
    is_solved = found.is_stationary & ~found.is_saddle & errors.is_tight
    is_lost = found.is_stuck | found.has_diverged
    # Multipliers also grow without end where the limits cannot be met. A nudge is no help there.
    is_swamped = errors.is_swamped & is_taken & ~is_active & (not form.rows_are_affine)
    is_hopeless = found.is_hopeless | (is_swamped & ~was_feasible & (course.restarts > 0))
    restores = ~is_feasible & (found.is_stuck | is_hopeless) & ~is_solved
    restores &= ~(form.is_quadratic & was_feasible)
    restores = (restores | (found.has_diverged & ~was_feasible)) & ~course.restores
    # The least violation proves nothing if it is the rounding of the rows that cause it.
    rounding = (
        form.feasibility * jnp.abs(at.point.multipliers) @ (at.strict.conditions * form.is_limit)
    )
    resumes = course.restores & (is_feasible | (is_solved & (at.objective <= th.PROOF * rounding)))
    is_loose = form.repeated(jnp.ones(form.links, bool)) & ~course.is_concave
    holds_kinks = found.is_stationary & ~is_feasible & ~course.restores
    holds_kinks = jnp.any(is_loose) & (
        holds_kinks | ((found.is_stationary | is_lost) & ~errors.is_tight)
    )
    # Its derivatives may fail at that very point, as a norm's do at 0.
    is_singular = is_first & ~is_taken & (course.restarts == 0)
    is_singular &= jnp.isfinite(model.value) & ~jnp.any(jnp.isnan(model.rows))
    is_nudged = found.is_saddle | is_singular | is_swamped
    # Whatever ends a warm start without a solution, a cold one is tried next.
    is_cooled = (course.warm_steps > 0) & (is_lost | found.is_stationary | (course.warm_steps == 1))
    restarts = restores | resumes | holds_kinks | is_nudged | is_cooled
    restarts &= course.restarts < th.MOST_RESTARTS

    is_falling = is_feasible & errors.is_tight & (at.objective < 0) & ~course.restores
    is_falling &= errors.rough_primal < th.NEARLY_FEASIBLE
    status = first_status(
        (is_solved & is_feasible & ~course.restores, Status.CONVERGED),
        (is_solved & course.restores & ~resumes, Status.INFEASIBLE),
        (found.has_diverged & was_feasible & is_falling, Status.UNBOUNDED),
    )
    is_answer = status != int(Status.RUNNING)
    restarts &= ~is_answer
    status = first_status(
        (is_first & ~is_taken & ~restarts, Status.NONFINITE),
        (~is_answer & ~restarts & (is_lost | found.is_stationary), Status.STALLED),
        otherwise=status,
    )
    multipliers = form.backward(at.point.multipliers, at.restores)[1][: form.stated]
    residual = numerics.norm(at.residuals.variables)
    floors = now.scale._replace(dual=th.MEMORY * at.scale.dual)
    now = now._replace(
        status=status,
        scale=numerics.select(is_taken & ~is_active, floors, now.scale),
        course=course._replace(
            was_feasible=was_feasible, warm_steps=jnp.maximum(course.warm_steps - 1, 0)
        ),
        report=Report(
            is_taken, is_answer, is_feasible, at.objective, errors.hidden, residual, multipliers
        ),
    )

    return now, Restart(
        restarts,
        (course.restores | restores) & ~resumes,
        holds_kinks,
        is_taken | is_first,
        found.has_diverged | (form.is_quadratic & restores) | (is_cooled & ~is_nudged),
        is_nudged,
    )
