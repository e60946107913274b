"""How `Adaptive` finds wrong subgradients: their cuts lie above values that it has seen.

A true cut of a nonconvex loss can do so too, but by an amount that fades faster than the distance.
So such a cut is tried again, much closer to its own point, and is wrong if the excess has shrunk
only in proportion. The answer at that closer point then takes its place.

An excess may be real, yet too small for values to show a part of it. There is then no verdict, but
the solve grows wary, and an oracle that is already suspect is asked again all the same.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle.adaptive.stopping import RESTART_PASS
from jax_rpb.bundle.adaptive.thresholds import Thresholds, noise_on_step
from jax_rpb.bundle.adaptive.watch import Watch
from jax_rpb.bundle.model import Iterate
from jax_rpb.core.method import Answer, Context

# A slope that is off by a share s costs about s^2 of the loss. So an excess counts from this many
# times the root of the accuracy, as a share of the change that the slopes account for.
GROSS = 30.0
GROSSEST = 0.1  # however loose the accuracy
CLOSENESS = (1e-3, 1 / 3)  # of a retrial, as a share of the distance at which the excess showed
PROPORTION = 0.5  # of the expected excess, from which a cut is wrong. Curvature leaves less
SAME = 0.6  # share by which the excess of a cleared cut may change at the closer point
JUMP = 10.0  # times what the slopes account for: a change in value that shows noise
MOST_RETRIALS = 5  # of one trial point, before its subgradient counts as wrong for good
ZERO_REPEATS = 2  # a zero would pass a check by itself, even where no value can test it
PARDON = 0.03  # of a failure or a jump, by each cut that passes
MOST_FAILURES = 8.0  # at which the solve ends. While any is left there is no success


class Audit(NamedTuple):
    height: Array  # of the accused cut, at the point now asked for
    excess: Array  # by which a wrong cut would lie above the loss there; 0 if no verdict is due
    change: Array  # the most that slopes could change the loss on the way there
    charged: Array  # the excess that brought the retrial
    retrials: Array  # so far; 0 once an answer is accepted
    failures: Array  # recent wrong cuts that could not be replaced, and so were used


class _Charge(NamedTuple):
    way: Array  # from the cut's own point
    excess: Array  # of the cut over the loss there
    gravity: Array  # 0 for no charge, and 1 more for one that a retrial can judge


def first_audit(like: Array) -> Audit:
    zero = jnp.zeros((), like.dtype)
    return Audit(zero, zero, zero, zero, jnp.zeros((), jnp.int32), zero)


def adjourned(audit: Audit, heard: Array) -> Audit:
    """A retrial whose answer cannot be `heard` is dropped."""
    return audit._replace(
        excess=audit.excess * heard, charged=audit.charged * heard, retrials=audit.retrials * heard
    )


def is_held_back(now: Iterate) -> Array:
    """By a suspect's cuts, which may be wrong ones that were taken too close to be tested."""
    return now.suspect & (now.eta > now.mu)


def _length(now: Iterate, way: Array) -> Array:
    return numerics.rough_norm(now.metric.offset(way))


def _gravest(
    now: Iterate, answer: Answer, limits: Thresholds, context: Context
) -> tuple[_Charge, Array]:
    """The gravest charge against the new cut, and the least excess that values can show."""
    bundle, offset = now.bundle, now.trial - now.centre
    levels = noise_on_step(now, context)
    # Noise must not convict, even on top of what curvature leaves.
    visible = limits.hidden_rounding + levels.epsilon / (PROPORTION - CLOSENESS[1])
    visible += 2 * levels.radius * numerics.rough_norm(answer.subgradient)
    gross = jnp.minimum(GROSS * jnp.sqrt(context.accuracy), GROSSEST)
    least = jnp.minimum(visible / CLOSENESS[1], limits.real_decrease + limits.doubt)

    def charge(way: Array, rise: Array) -> _Charge:
        excess = way @ answer.subgradient - answer.error - rise
        excess -= levels.grad * numerics.rough_norm(way)
        share = numerics.ratio(excess, jnp.abs(way) @ jnp.abs(answer.subgradient) + jnp.abs(rise))
        gravity = share + (excess * CLOSENESS[1] > visible)
        return _Charge(way, excess, jnp.where((excess > least) & (share > gross), gravity, 0))

    def by_cut(cut: tuple[Array, Array]) -> _Charge:
        # Its value has the error of its own point, where the oracle may be far rougher.
        return charge(cut[0] - offset, cut[1] + context.noise_at(now.centre + cut[0]).epsilon)

    rise = now.value - answer.value
    rises = rise + numerics.diagonal(bundle.products.gd) - bundle.errors
    # An aggregate has no point of its own, and so no value.
    known = bundle.live & (bundle.spread == 0) & ~now.fresh
    gravities = jax.lax.map(lambda cut: by_cut(cut).gravity, (bundle.offsets, rises))
    slot = numerics.argmin(jnp.where(known, -gravities, 0))
    inside = by_cut((numerics.row(bundle.offsets, slot), numerics.row(rises, slot)))
    inside = inside._replace(gravity=inside.gravity * numerics.row(known, slot))

    # A scout's cut should pass through the centre. Below it there, a wrong one is above beyond.
    # That way is also tried where no other would show a fault: at a new low, for a suspect
    # oracle, for a zero, and after a fall that is steeper than the slopes at both its ends.
    error = rise + answer.subgradient @ offset
    checking = now.memory.watch.passes >= RESTART_PASS
    doubtful = (checking & (now.suspect | (rise > 0))) | jnp.all(answer.subgradient == 0)
    doubtful |= rise + numerics.row(bundle.subgradients, bundle.centre_slot) @ offset > least
    mirrored = (now.fresh & (error > limits.real_decrease)) | (doubtful & (error > 0))
    side = jnp.where(mirrored, -1, 1).astype(offset.dtype)
    central = charge(-side * offset, side * rise)
    return numerics.select(central.gravity > inside.gravity, central, inside), visible


def _verdict(now: Iterate, answer: Answer, limits: Thresholds) -> tuple[Array, Watch]:
    """Whether the accused cut was wrong, and what else the retrial's value shows."""
    audit, watch = now.memory.audit, now.memory.watch
    found, retrial = audit.height - answer.value, audit.excess > 0
    # Noise does not shrink with the distance at all.
    jumped = retrial & (jnp.abs(found) > JUMP * (audit.change + audit.excess) + limits.blur)
    wrong = retrial & ~jumped & (found > PROPORTION * audit.excess)
    # A term that cancellation has frozen looks wrong too. Later retrials will allow for it.
    frozen = wrong & (audit.excess < limits.blur) & limits.may_hide_more
    jumps = jnp.maximum(watch.jumps + jnp.where(jumped, 1, -PARDON), 0)
    return wrong & ~frozen, watch._replace(jumps=jumps, stuck=watch.stuck | frozen)


def examine(now: Iterate, answer: Answer, limits: Thresholds, context: Context) -> Iterate:
    """Judge the accused cut, if there is one, and then the new cut, which may get a retrial."""
    audit = now.memory.audit
    wrong, watch = _verdict(now, answer, limits)
    charge, visible = _gravest(now, answer, limits, context)
    cleared = ~wrong & (jnp.abs(charge.excess - audit.charged) < SAME * audit.charged)
    needed = numerics.ratio(visible, charge.excess)
    unheard = (charge.gravity > 0) & (needed >= CLOSENESS[1])
    accused = (charge.gravity > 0) & ~cleared & (now.suspect | ~unheard)
    repeated = jnp.all(answer.subgradient == 0) & (audit.retrials < ZERO_REPEATS)
    again = repeated | (accused & (audit.retrials < MOST_RETRIALS))

    nearer = numerics.ratio(_length(now, now.trial - now.centre), _length(now, charge.way))
    closeness = CLOSENESS[0] * jnp.minimum(nearer, 1)
    closeness = jnp.clip(needed, closeness, CLOSENESS[1]) * (accused & again)
    step = context.domain.allowed(now.trial + closeness * charge.way) - now.trial
    # Such cuts creep on for ever, so they must not wear a failure off.
    unaccused = jnp.where(is_held_back(now) & (audit.failures > 0), PARDON, -PARDON)
    failures = jnp.where(accused, wrong & ~again, unaccused).astype(step.dtype)
    tilt = noise_on_step(now, context).grad * numerics.rough_norm(step)
    audit = Audit(
        height=answer.value - answer.error + answer.subgradient @ step - tilt,
        excess=closeness * charge.excess * ~unheard,
        change=(jnp.abs(answer.subgradient) + now.memory.envelope) @ jnp.abs(step) + visible,
        charged=jnp.where(accused & again, charge.excess, 0),
        retrials=jnp.where(again, audit.retrials + 1, 0),
        failures=jnp.maximum(audit.failures + failures, 0),
    )
    appeal = now.memory.appeal
    appeal = appeal._replace(wary=appeal.wary | (unheard & (watch.passes >= RESTART_PASS)))
    return now._replace(
        trial=now.trial + step,
        suspect=now.suspect | wrong,
        memory=now.memory._replace(audit=audit, watch=watch, appeal=appeal),
    )
