"""How `Adaptive` finds wrong subgradients: their cuts lie above values that it has seen.

A true cut of a nonconvex loss can do so too, but its *excess* over the loss falls faster than the
distance. So the loss is *re-evaluated* much closer to the cut's own point, and the cut is wrong if
the excess has shrunk only in proportion. The answer at that closer point then takes its place.

An excess may be real, yet so small that a part of it would be lost in rounding. The check is then
inconclusive: a success needs more restarts, and a suspect oracle is re-evaluated all the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.progress import Progress
from jax_rpb.bundle.adaptive.stopping import has_restarted
from jax_rpb.bundle.adaptive.thresholds import Thresholds, noise_on_step
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Answer, Context

# A slope that is off by a share s costs about s^2 of the loss. So an excess counts from this many
# times the root of the accuracy, as a share of the change that the slopes account for.
SLOPE_ERROR = 30.0
LARGEST_SLOPE_ERROR = 0.1  # however loose the accuracy
CLOSENESS = (1e-3, 1 / 3)  # of a re-evaluation, as a share of the distance of the excess
PROPORTION = 0.5  # of the expected excess, from which a cut is wrong. Curvature leaves less
SAME_EXCESS = 0.6  # share by which the excess of a verified cut may change at the closer point
VALUE_JUMP = 10.0  # times what the slopes account for: a change in value that shows noise
MOST_REEVALUATIONS = 5  # of one trial point, before its wrong cut is used, as a failure
ZERO_REPEATS = 2  # a zero subgradient passes the stopping test, even where no value can check it
COUNT_DECAY = 0.03  # of a failure or a jump in value, taken off by each cut that passes
MOST_WRONG_CUTS = 8.0  # failures at which the solve ends. While any is left there is no success


class Check(NamedTuple):
    cut_value: Array  # of the cut under test, at the point that is being re-evaluated
    excess: Array  # by which a wrong cut would lie above the loss there; 0 if none is under test
    largest_change: Array  # of the loss on the way there, that the slopes could explain
    first_excess: Array  # the one that led to the re-evaluation
    reevaluations: Array  # so far; 0 once an answer is accepted
    failures: Array  # recent wrong cuts that could not be replaced, and so were used


class _Violation(NamedTuple):
    """Of the subgradient inequality by the new cut, at a point whose value is known."""

    offset: Array  # from the cut's own point
    excess: Array  # of the cut over the loss there
    severity: Array  # 0 if it does not count, and 1 more if a re-evaluation can be conclusive


def first_check(like: Array) -> Check:
    zero = jnp.zeros((), like.dtype)
    return Check(zero, zero, zero, zero, jnp.zeros((), jnp.int32), zero)


def kept(check: Check, goes_on: Array) -> Check:
    """With any cut under test dropped, unless the check `goes_on` with this answer."""
    return check._replace(
        excess=check.excess * goes_on,
        first_excess=check.first_excess * goes_on,
        reevaluations=check.reevaluations * goes_on,
    )


def has_untested_cuts(now: Iterate) -> Array:
    """Whether a suspect oracle's cuts raise eta. They may be wrong, and too close to be checked."""
    return now.suspect & (now.eta > now.mu)


def _length(now: Iterate, offset: Array) -> Array:
    return numerics.rough_norm(now.metric.offset(offset))


def _worst_violation(
    now: Iterate, answer: Answer, thresholds: Thresholds, context: Context
) -> tuple[_Violation, Array]:
    """Also gives the least excess that values can show."""
    bundle, offset = now.bundle, now.trial - now.centre
    levels = noise_on_step(now, context)
    # Noise must not make a cut look wrong, even on top of what curvature leaves.
    visible = thresholds.plausible_rounding + thresholds.trial_noise / (PROPORTION - CLOSENESS[1])
    visible += 2 * levels.radius * numerics.rough_norm(answer.subgradient)
    least_share = jnp.minimum(SLOPE_ERROR * jnp.sqrt(context.accuracy), LARGEST_SLOPE_ERROR)
    least = jnp.minimum(visible / CLOSENESS[1], thresholds.significant + thresholds.value_error)

    def violation(step: Array, rise: Array) -> _Violation:
        excess = step @ answer.subgradient - answer.error - rise
        excess -= levels.grad * numerics.rough_norm(step)
        share = numerics.ratio(excess, jnp.abs(step) @ jnp.abs(answer.subgradient) + jnp.abs(rise))
        severity = share + (excess * CLOSENESS[1] > visible)
        counts = (excess > least) & (share > least_share)
        return _Violation(step, excess, jnp.where(counts, severity, 0))

    def at_cut(cut: tuple[Array, Array]) -> _Violation:
        # Its value has the error of its own point, where the oracle may be far noisier.
        return violation(cut[0] - offset, cut[1] + context.noise_at(now.centre + cut[0]).epsilon)

    rise = now.value - answer.value
    rises = rise + numerics.diagonal(bundle.products.gd) - bundle.errors
    rises = bundle.lowered(rises)
    # An aggregate has no point of its own, and so no value.
    known = bundle.live & (bundle.spread == 0) & ~now.fresh
    severities = jax.lax.map(lambda cut: at_cut(cut).severity, (bundle.offsets, rises))
    slot = numerics.argmin(jnp.where(known, -severities, 0))
    stored = at_cut((numerics.row(bundle.offsets, slot), numerics.row(rises, slot)))
    stored = stored._replace(severity=stored.severity * numerics.row(known, slot))

    # A test point's cut should pass through the centre. A wrong one that is below the loss there
    # is above it on the far side. That side is also tried where no other would show a fault: at a
    # new low, for a suspect oracle, for a zero, and after a decrease steeper than both its slopes.
    error = rise + answer.subgradient @ offset
    is_doubtful = has_restarted(now.memory.progress) & (now.suspect | (rise > 0))
    is_doubtful |= jnp.all(answer.subgradient == 0)
    is_doubtful |= rise + numerics.row(bundle.subgradients, bundle.centre_slot) @ offset > least
    mirrored = (now.fresh & (error > thresholds.significant)) | (is_doubtful & (error > 0))
    side = jnp.where(mirrored, -1, 1).astype(offset.dtype)
    central = violation(-side * offset, side * rise)
    return numerics.select(central.severity > stored.severity, central, stored), visible


def _is_wrong(now: Iterate, answer: Answer, thresholds: Thresholds) -> tuple[Array, Progress]:
    """Whether the cut under test was wrong, and what else the re-evaluation's value shows."""
    check, progress, rounding = now.memory.check, now.memory.progress, thresholds.worst_rounding
    found, under_test = check.cut_value - answer.value, check.excess > 0
    # Noise does not shrink with the distance at all.
    explained = VALUE_JUMP * (check.largest_change + check.excess) + rounding
    jumped = under_test & (jnp.abs(found) > explained)
    wrong = under_test & ~jumped & (found > PROPORTION * check.excess)
    # A term that has lost its digits ignores short steps, which looks the same. Later checks will
    # allow for it.
    is_rounding = wrong & (check.excess < rounding) & thresholds.can_widen
    return wrong & ~is_rounding, progress._replace(
        value_jumps=jnp.maximum(progress.value_jumps + jnp.where(jumped, 1, -COUNT_DECAY), 0),
        widened=progress.widened | is_rounding,
    )


def run(now: Iterate, answer: Answer, thresholds: Thresholds, context: Context) -> Iterate:
    """Decide on the cut under test, if any. Then check the new cut, which may be put under test."""
    check, perturbation = now.memory.check, now.memory.perturbation
    wrong, progress = _is_wrong(now, answer, thresholds)
    worst, visible = _worst_violation(now, answer, thresholds, context)
    is_same = jnp.abs(worst.excess - check.first_excess) < SAME_EXCESS * check.first_excess
    needed = numerics.ratio(visible, worst.excess)
    inconclusive = (worst.severity > 0) & (needed >= CLOSENESS[1])
    flagged = (worst.severity > 0) & (wrong | ~is_same) & (now.suspect | ~inconclusive)
    repeated = jnp.all(answer.subgradient == 0) & (check.reevaluations < ZERO_REPEATS)
    again = repeated | (flagged & (check.reevaluations < MOST_REEVALUATIONS))

    nearer = numerics.ratio(_length(now, now.trial - now.centre), _length(now, worst.offset))
    closeness = CLOSENESS[0] * jnp.minimum(nearer, 1)
    closeness = jnp.clip(needed, closeness, CLOSENESS[1]) * (flagged & again)
    step = context.domain.allowed(now.trial + closeness * worst.offset) - now.trial
    # Untested cuts can keep the steps tiny for ever, so they add to a failure.
    drift = jnp.where(has_untested_cuts(now) & (check.failures > 0), COUNT_DECAY, -COUNT_DECAY)
    failures = jnp.where(flagged, wrong & ~again, drift).astype(step.dtype)
    slope_noise = noise_on_step(now, context).grad * numerics.rough_norm(step)
    slopes = jnp.abs(answer.subgradient) + now.memory.max_slopes
    check = Check(
        cut_value=answer.value - answer.error + answer.subgradient @ step - slope_noise,
        excess=closeness * worst.excess * ~inconclusive,
        largest_change=slopes @ jnp.abs(step) + visible,
        first_excess=jnp.where(flagged & again, worst.excess, 0),
        reevaluations=jnp.where(again, check.reevaluations + 1, 0),
        failures=jnp.maximum(check.failures + failures, 0),
    )
    strict = perturbation.strict | (inconclusive & has_restarted(progress))
    return now._replace(
        trial=now.trial + step,
        suspect=now.suspect | wrong,
        memory=now.memory._replace(
            check=check, progress=progress, perturbation=perturbation._replace(strict=strict)
        ),
    )
