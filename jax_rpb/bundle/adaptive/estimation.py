"""How `Adaptive` estimates errors of unknown size, for `noise="auto"`.

The solve goes on as if its estimate had been declared, and starts with none. It stops to sample a
line near the centre (see `roughness`) when an answer contradicts the estimate, and when it is about
to rely on one that was made elsewhere. If the estimate changes much, it restarts.

The first line is so short that no kink lies on it. Errors that are smooth at that range, as an
adaptive integrator's are, take longer ones. Those follow while the values disagree with the slopes
by more than the estimate, after a step that went grossly wrong, and before a stall.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive import perturbation, restart, roughness, stopping, subgradient_check
from jax_rpb.bundle.adaptive.roughness import LONGEST, Line
from jax_rpb.bundle.adaptive.thresholds import Thresholds
from jax_rpb.bundle.model import Iterate, update_if
from jax_rpb.core import scales
from jax_rpb.core.method import Answer, Context
from jax_rpb.solution import Status, first_status, status_code

ALARMING = 0.1  # of the predicted decrease: a smaller contradiction does the step no harm
GROSS = 0.3  # of sum |g_j step_j|, which is more than nonconvexity often explains
LEAST_WAIT = 8  # evaluations between two alarms. The wait doubles, so that false ones cost little
# The factor from which two estimates differ by more than chance. At a stall, less is worth trying.
CHANGE, STALLED_CHANGE = 3.0, 1.25
STALE = 2.0  # significant decreases, after which an estimate is from elsewhere
GRAD_ROUNDINGS = 3e3  # of the largest slopes: an error in a subgradient that may be rounding
EXACT_SHARE = 0.2  # of the least noise that counts, so that it seldom ends a line early by chance
# Between the points of a line, in the variables' sizes: from the second on, they grow tenfold.
SECOND_SPACING, SPACING_GROWTH = 1e-6, 10.0


class Spacings(NamedTuple):
    line: Array  # 0 for the shortest, and negative while none is sampled
    following: Array
    longest: Array  # that is to follow in any case


class Estimate(NamedTuple):
    value: Array
    grad: Array
    spacing: Array  # of the line that showed them
    made_at: Array  # the best value at the time, or infinity
    concavity: Array  # the largest so far, which counts if it exceeds the subgradients' errors
    next_alarm: Array  # the count of evaluations from which one is heeded
    line: Line
    spacings: Spacings
    trial: Array  # this and the status wait while lines are sampled
    status: Array

    @property
    def is_sampling(self) -> Array:
        return self.spacings.line >= 0


class Alarm(NamedTuple):
    is_raised: Array
    is_gross: Array
    length: Array  # of the step, in the variables' sizes


def no_estimate(like: Array) -> Estimate:
    zero, line = jnp.zeros((), like.dtype), roughness.no_line(like)
    idle, count = Spacings(zero - 1, zero, zero), jnp.zeros((), jnp.int32)
    running = status_code(Status.RUNNING)
    return Estimate(zero, zero, zero, zero + jnp.inf, zero, count, line, idle, like, running)


def declaring(estimate: Estimate, context: Context) -> Context:
    noise_at = context.noise_at
    return context._replace(noise_at=lambda x: noise_at(x).plus(estimate.value, estimate.grad))


def _with(now: Iterate, estimate: Estimate) -> Iterate:
    return now._replace(memory=now.memory._replace(estimate=estimate))


def alarm(now: Iterate, answer: Answer, thresholds: Thresholds, context: Context) -> Alarm:
    """Whether the step changed the value by more than its slopes and the estimate allow."""
    offset, rise = now.trial - now.centre, answer.value - now.value
    own = numerics.row(now.bundle.subgradients, now.bundle.centre_slot)
    excess = jnp.abs(roughness.unexplained(rise, own @ offset, answer.subgradient @ offset))
    noise = thresholds.noise + context.noise_at(now.centre).grad * numerics.rough_norm(offset)
    excess -= 2 * noise + answer.error
    least = jnp.maximum(ALARMING * now.predicted_decrease, thresholds.least_noise)
    is_raised = (excess > least) & ~now.fresh & (context.nfev >= now.memory.estimate.next_alarm)
    is_gross = is_raised & (excess > GROSS * jnp.abs(answer.subgradient) @ jnp.abs(offset))
    length = scales.relative_length(offset, now.sizes_at(now.centre), now.memory.max_slopes)
    return Alarm(is_raised, is_gross, jnp.minimum(length, LONGEST))


def _on_new_line(now: Iterate, estimate: Estimate, context: Context) -> Iterate:
    sizes = scales.within(context.box, now.sizes_at(now.best))
    line = roughness.begun(estimate.line, now.best, sizes, estimate.spacings.line, context)
    now = _with(now, estimate._replace(line=line))
    return now._replace(trial=roughness.next_point(line, context), status=first_status())


def _is_stale(now: Iterate, thresholds: Thresholds) -> Array:
    return now.memory.estimate.made_at - now.best_value > STALE * thresholds.significant


def watch(now: Iterate, alarm: Alarm, thresholds: Thresholds, context: Context) -> Iterate:
    """After a step, put off its trial or its end if there is a reason to sample."""
    estimate: Estimate = now.memory.estimate
    stalls = now.status == int(Status.STALLED)
    ends = (now.status != int(Status.RUNNING)) & (now.status != int(Status.UNBOUNDED))
    is_tested = stopping.has_restarted(now.memory.progress) & (estimate.value + estimate.grad > 0)
    is_due = stalls | (_is_stale(now, thresholds) & (ends | is_tested)) | (alarm.is_raised & ~ends)

    def begin(now: Iterate) -> Iterate:
        following = jnp.where(alarm.is_raised & ~stalls, alarm.length, SECOND_SPACING)
        own = jnp.maximum(estimate.spacing, roughness.least_spacing(context))
        following = jnp.maximum(following, SPACING_GROWTH * own)
        longest = jnp.where(stalls, SPACING_GROWTH * LONGEST, alarm.length * alarm.is_gross)
        next_alarm = context.nfev + jnp.maximum(context.nfev, LEAST_WAIT)
        waiting = estimate._replace(
            next_alarm=jnp.where(alarm.is_raised, next_alarm, estimate.next_alarm),
            spacings=Spacings(estimate.spacing, following, longest),
            trial=now.trial,
            status=now.status,
        )
        return _on_new_line(now, waiting, context)

    return update_if(is_due & (now.status != int(Status.UNBOUNDED)), begin, now)


def _restarted(now: Iterate, thresholds: Thresholds, context: Context) -> Iterate:
    """From the best point, without the verdicts that were reached under another estimate."""
    memory, zero = now.memory, jnp.zeros_like(now.value)
    progress = memory.progress._replace(
        passes=jnp.full_like(memory.progress.passes, stopping.RESTART_PASS),
        failed_restarts=jnp.zeros_like(memory.progress.failed_restarts),
        value_jumps=zero,
        observed_rounding=zero,
    )
    is_concave = memory.estimate.concavity > CHANGE * memory.estimate.grad
    untested = perturbation.first_perturbation(now.centre)
    memory = memory._replace(
        progress=progress,
        check=subgradient_check.first_check(now.centre),
        perturbation=untested._replace(nonconvex=is_concave),
        backtracks=jnp.zeros_like(memory.backtracks),
    )
    now = now._replace(
        centre=now.best,
        value=now.best_value,
        fresh=jnp.ones((), bool),
        status=status_code(Status.RUNNING),
        suspect=jnp.zeros((), bool),
        memory=memory,
    )
    return now._replace(trial=restart.test_point(now, thresholds, context))


def _least_errors(now: Iterate, thresholds: Thresholds, context: Context) -> tuple[Array, Array]:
    """Those that the stopping test would feel, and those that are more than rounding.

    Each is a pair, for the value and the subgradient.
    """
    slope = numerics.ratio(thresholds.loss_size, numerics.norm(now.sizes_at(now.best)))
    slope = jnp.maximum(slope, numerics.norm(now.memory.max_slopes))
    value = jnp.maximum(thresholds.least_noise, context.tol * thresholds.loss_size)
    share = jnp.maximum(GRAD_ROUNDINGS * context.layout.eps, context.accuracy)
    felt = jnp.stack([value, jnp.maximum(jnp.sqrt(context.accuracy), share) * slope])
    return felt, jnp.stack([thresholds.least_noise, share * slope])


def _concluded(now: Iterate, thresholds: Thresholds, context: Context) -> Iterate:
    """After a line's last point: restart, sample a longer line, or go on with what was put off."""
    estimate: Estimate = now.memory.estimate
    (spacing, following, longest), line = estimate.spacings, estimate.line
    felt, least = _least_errors(now, thresholds, context)
    old = jnp.stack([estimate.value, estimate.grad])
    new = roughness.bounds(line, spacing > 0, thresholds.value_error, context.domain.size)
    # A line longer than the estimate's own counts only if its values show more noise.
    is_own = spacing == estimate.spacing
    new = jnp.where((new > least) & (is_own | (new[0] > CHANGE * old[0])), new, 0)
    change = jnp.where(is_own & (estimate.status == int(Status.STALLED)), STALLED_CHANGE, CHANGE)
    grows = jnp.any(new > jnp.maximum(change * old, felt))
    # A longer line may miss errors that come in patches, so it lowers only a stale estimate.
    replaces = (spacing == 0) | _is_stale(now, thresholds)
    shrinks = replaces & jnp.any(old > jnp.maximum(CHANGE * new, felt))
    is_pooled = (spacing == 0) & (old > 0)
    pooled = jnp.where(is_pooled, jnp.hypot(old, new) / 2**0.5, jnp.maximum(old, new))
    value, grad = jnp.where(replaces & (grows | shrinks), new, pooled)

    is_unexplained = roughness.largest_excess(line) > CHANGE * jnp.maximum(value, least[0])
    is_unexplained &= grad <= felt[1]
    goes_on = ~(grows | shrinks) & (following <= jnp.maximum(is_unexplained * LONGEST, longest))
    spacings = Spacings(jnp.where(goes_on, following, -1), SPACING_GROWTH * following, longest)
    estimate = estimate._replace(
        value=value,
        grad=grad,
        spacing=jnp.where(grows, spacing, estimate.spacing * (value > 0)),
        made_at=now.best_value,
        next_alarm=jnp.where(grows, context.nfev, estimate.next_alarm),
        spacings=spacings,
    )
    now = _with(now._replace(trial=estimate.trial, status=estimate.status), estimate)
    now = numerics.select(grows | shrinks, _restarted(now, thresholds, context), now)
    return numerics.select(goes_on, _on_new_line(now, estimate, context), now)


def take_sample(now: Iterate, answer: Answer, thresholds: Thresholds, context: Context) -> Iterate:
    """Take in the answer at a point of the line."""
    estimate: Estimate = now.memory.estimate
    line = roughness.with_point(estimate.line, now.trial, answer)
    line, is_long = numerics.select(answer.finite, line, estimate.line), estimate.spacings.line > 0
    value, grad = _least_errors(now, thresholds, context)[1]
    grad = jnp.where(is_long, jnp.inf, grad)  # there curvature changes the subgradient
    ends = roughness.begins_exactly(line, EXACT_SHARE * value, grad)
    ends &= ~(is_long & (estimate.status == int(Status.STALLED)))
    ends |= (line.points == roughness.POINTS) | roughness.begins_with_a_bias(line) | ~answer.finite
    now = _with(now, estimate._replace(line=line))
    now = now._replace(trial=roughness.next_point(line, context))
    return update_if(ends, lambda now: _concluded(now, thresholds, context), now)
