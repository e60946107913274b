"""The check of a stop: four scouts, far and near on either side of the centre.

With the multipliers held still, the loss is a Lagrangian. It is smooth, and to first order it lies
below the loss, so its gradient of zero proves the point stationary. That fails if a concave kink
is active, if an unread kink is, or if a derivative rule is wrong. The scouts look for each.
"""

import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.core.method import Answer, Context
from jax_rpb.multipliers.split.iterate import Details, Findings, Iterate, Phase, phase_code
from jax_rpb.solution import Status, first_status

SCOUTS = 4
NEARER = 64.0  # a near scout is this many times closer than a far one
JUMP = 0.25  # of the far change of gradient. A smooth loss shows 1 / NEARER of it, and a kink all
BENDING = 0.01  # of the second-order term, by which Simpson's rule may miss
GRADIENT_ROUNDING = 16.0
REAL_DECREASE = 4.0  # thresholds
CANCELLED = 0.01  # of the largest that an entry of the gradient has been


def _far(context: Context) -> float:
    """As a share of the variables' sizes."""
    return float(max(context.layout.eps, context.value_eps) ** 0.25)


def _is_far(now: Iterate) -> Array:
    return (now.phase - int(Phase.SCOUT)) % 2 == 0


def _side(now: Iterate) -> Array:
    return jnp.where(now.phase < int(Phase.SCOUT) + SCOUTS // 2, 1, -1).astype(now.value.dtype)


def scout_point(now: Iterate, context: Context) -> Array:
    length = _side(now) * _far(context) / jnp.where(_is_far(now), 1, NEARER).astype(now.value.dtype)
    return context.domain.test_point(now.centre, length * now.sizes_at(now.centre), 1)


def _with_scout(now: Iterate, answer: Answer, details: Details) -> Findings:
    """Over both sides, Simpson's rule on the slopes must give the difference of the values.

    The far pair sees a small error past the rounding, and the near pair past a steep curvature.
    Bounds may turn a scout round, so there each side must pass the trapezoidal rule by itself.
    """
    offset, change = now.trial - now.centre, answer.subgradient - now.gradient
    unexplained = details.smoothed - now.smoothed - (now.gradient + change / 3) @ offset
    unexplained = (
        _side(now) * unexplained if now.held is None else abs(unexplained - change @ offset / 6)
    )
    kept, is_far = now.phase > int(Phase.SCOUT), _is_far(now)
    pair, before = jnp.stack([is_far, ~is_far]), now.findings
    return Findings(
        kept * before.mismatch + pair * unexplained,
        kept * before.allowance + pair * BENDING * (jnp.abs(change) @ jnp.abs(offset)),
        jnp.where(is_far, details.concavity, before.concavity),
    )


def _is_smooth(now: Iterate, answer: Answer, details: Details, context: Context) -> Array:
    """Whether a near scout finds no jump in the gradient, and no active concave kink."""
    allowed = JUMP * jnp.abs(now.direction) + GRADIENT_ROUNDING * context.value_eps * now.envelope
    jumps = jnp.maximum(jnp.abs(answer.subgradient - now.gradient) - allowed, 0)
    # An active kink's concavity grows as the distance does, and a curved one's as its square.
    concavity = details.concavity - now.findings.concavity / (JUMP * NEARER**2)
    slope = jumps @ now.sizes_at(now.centre) + jnp.maximum(concavity, 0) * NEARER / _far(context)
    return slope <= now.record.slope_threshold


def scouted(now: Iterate, answer: Answer, details: Details, context: Context) -> Iterate:
    """Take in a scout's answer. A stop that is refuted ends as `STALLED`."""
    record, is_far, change = now.record, _is_far(now), answer.subgradient - now.gradient
    is_last = now.phase == int(Phase.SCOUT) + SCOUTS - 1
    findings = _with_scout(now, answer, details)
    lengths = _far(context) * jnp.array([1, 1 / NEARER], change.dtype)
    allowance = findings.allowance + 2 * (record.doubt + lengths * record.slope_threshold)
    holds = answer.finite & (answer.value >= now.best_value - REAL_DECREASE * record.threshold)
    holds &= is_far | _is_smooth(now, answer, details, context)
    holds &= ~is_last | jnp.all(jnp.abs(findings.mismatch) <= allowance)

    # A variable whose slope has always been 0 may have started on a saddle, so it gets a push.
    pushed = holds & is_far & (now.envelope == 0) & (change != 0)
    # One in a tiny unit has a tiny slope however far it has to go, but that slope does not cancel.
    envelope = jnp.maximum(now.envelope, jnp.where(holds & is_far, abs(change), 0) / _far(context))
    share = jnp.maximum(CANCELLED, context.accuracy ** (1 / 3))
    ends = is_last & jnp.all(jnp.abs(now.residual) <= share * envelope)
    resumes = jnp.any(pushed) | is_last
    # A tol that the dtype cannot express has not been met.
    holds &= ~ends | (context.tol >= context.accuracy)
    return now._replace(
        status=first_status((~holds, Status.STALLED), (ends, Status.CONVERGED)),
        phase=jnp.where(resumes, phase_code(Phase.OPEN), now.phase + 1),
        trial=jnp.where(pushed, now.trial, now.centre),
        is_minorant=jnp.where(is_last | ~holds, holds, now.is_minorant),
        envelope=envelope,
        direction=jnp.where(holds & is_far, change, now.direction),
        findings=numerics.select(holds, findings, now.findings),
    )
