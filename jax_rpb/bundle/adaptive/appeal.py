"""What `Adaptive` tries between a passed check and a report of success.

A check moves in straight lines, and only downhill. In a steep, curved valley every such step climbs
a wall, so the floor's slope stays hidden. There the solve searches along the floor by *leaps*: it
goes far along the valley, uphill if need be, and descends from where it lands. It leaps to each
side, and then to the bottom of the parabola through the results. The claim falls if one is lower.

A check is also made again if there is cause to be wary. Last, a claim that the certificate has not
proved must be reproduced: a descent from a leap in any direction must come back to the same point,
or to the same value where rounding leaves that enough digits. If not, the solve has stalled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive import recovery, stationarity, stopping
from jax_rpb.bundle.adaptive.thresholds import POINT_ROUNDING, REAL_DECREASE, Thresholds
from jax_rpb.bundle.metric import Diagonal
from jax_rpb.bundle.model import Claim, Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Context
from jax_rpb.solution import Status, first_status, status_code

STEEP = 100.0  # times the accuracy: what the walls must be able to hide, for leaps to be of use
# The certificate does not hold for a nonconvex loss, so there rounding counts this many times over.
NONCONVEX_ROUNDING = 500.0
WALL = 1e-4  # of the steepest wall's squared slope: a gentler direction counts as floor
REFINEMENTS = 3  # each shrinks what is left of a wall by about that share
FLOOR = 0.01  # share of a direction that must be left without the walls; at a vertex none is
LENGTH = 0.1  # of the variables' sizes
DEEP = 0.05  # of its height, to which the first leap must descend for the walls to have hidden much
HOPELESS = 8.0  # predicted decreases above the claim, at which a descent is given up
REPRODUCING = 4  # the number of the leap that must come back, after three along the floor at most
SAME_POINT = 3.0  # times the root of the accuracy: the share of that leap that may be left
WARY_CHECKS = 3  # in a row, once the solve is wary or a subgradient has been wrong


class Appeal(NamedTuple):
    leap: Array  # the number of the one under way, or 0
    way: Array  # of the first
    # Above the claim, at which the first one landed, and then where it ended. For the one that must
    # come back, the farthest that it has been.
    height: Array
    wary: Array  # some claim has fallen, or some check met a cut that could not be judged
    checks: Array  # passed since the last real decrease
    nonconvex: Array  # some cut has shown that
    unproved: Array  # the latest success, by its certificate

    @property
    def away(self) -> Array:
        return self.leap > 0


def first_appeal(like: Array) -> Appeal:
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), like.dtype)
    no = jnp.zeros((), bool)
    return Appeal(count, jnp.zeros_like(like), zero, no, count, no, no)


def _along_floor(now: Iterate, sizes: Array, ways: Array) -> Array:
    """Each row of `ways`, in those sizes, without its part up the walls."""
    # By weight, so that a distant cut on the same wall does not pass for another wall.
    bundle, weights = now.bundle, now.bundle.weights[:, None]
    gram = jnp.where(weights * weights.T > 0, cuts.remeasure(bundle, Diagonal(sizes)).gg, 0)
    gram *= weights * weights.T
    gram += (WALL * jnp.max(gram) + numerics.tiny(gram)) * jnp.eye(len(gram), dtype=gram.dtype)
    factor = (jax.lax.linalg.cholesky(gram, symmetrize_input=False), True)

    def refine(_: Array, ways: Array) -> Array:
        rises = jnp.where(weights > 0, weights * (bundle.subgradients @ (ways * sizes[None]).T), 0)
        parts = weights * jax.scipy.linalg.cho_solve(factor, rises)
        return ways - sizes[None] * (parts.T @ bundle.subgradients)

    return jax.lax.fori_loop(0, REFINEMENTS, refine, ways)


def _first_leap(now: Iterate, sizes: Array, limits: Thresholds, context: Context) -> Array:
    """The way along the floor, or 0 where no slope can be hiding."""
    appeal, watch = now.memory.appeal, now.memory.watch
    walls = now.unheld(cuts.usual_slopes(now.bundle))
    # A subgradient from right on the kink may show no wall at all, and then points the way itself.
    bare = 2 * jnp.abs(now.memory.aggregate) @ sizes > walls @ sizes
    walls = jnp.where(bare, now.unheld(cuts.slope_changes(now.bundle, now.memory.aggregate)), walls)
    # A start at 0 shows no size, so the guess is held to what the loss has been seen to do.
    seen = scales.MOST_EFFECT * (watch.sensitivity + watch.fall + jnp.abs(now.value))
    sizes = scales.equilibrated(sizes, walls, most=seen)
    sizes = jnp.maximum(now.unheld(sizes), numerics.eps(sizes) * sizes)

    def find(nowhere: Array) -> Array:
        # The aggregate is a hint only: the walls' curvature between its cuts can cancel it.
        others = [now.unheld(context.domain.direction(2 * context.nfev + k)) for k in (0, 1)]
        tried = jnp.stack([-sizes * now.memory.aggregate, *others])
        ways = _along_floor(
            now, sizes, jax.vmap(lambda v: numerics.ratio(v, numerics.norm(v)))(tried)
        )
        left = jnp.sqrt(jnp.sum(ways**2, axis=1))
        way = numerics.row(ways, jnp.where(left[0] > FLOOR, 0, numerics.argmin(-left)))
        way, left = jnp.where(bare, tried[0], way), left + bare
        way = numerics.ratio(LENGTH * way, jnp.max(jnp.abs(way))) * (jnp.max(left) > FLOOR)
        return jnp.where(jnp.isfinite(way), sizes * way, nowhere)

    # The threshold allows for rounding x only up the walls that the centre's own cut shows.
    reach = jnp.maximum(watch.reach, POINT_ROUNDING * context.layout.eps * walls @ abs(now.centre))
    reach += NONCONVEX_ROUNDING * limits.rounding * (appeal.nonconvex & ~limits.vanishes)
    hidden = reach * numerics.ratio(walls @ sizes, limits.size)
    steep = (hidden > STEEP * context.accuracy * limits.size) | appeal.wary
    return numerics.when(
        steep & (now.status == int(Status.CONVERGED)) & ~appeal.away, find, jnp.zeros_like(sizes)
    )


def _next_leap(appeal: Appeal, height: Array, real_decrease: Array) -> Array:
    """As a multiple of the first, or 0 for none."""
    bottom = numerics.ratio(height - appeal.height, 2 * (height + appeal.height))
    promising = bottom * (height - appeal.height) / 4 > real_decrease
    deep = height < DEEP * appeal.height
    cases = [appeal.leap == 0, (appeal.leap == 1) & deep, (appeal.leap == 2) & promising]
    return jnp.select(cases, [jnp.ones_like(bottom), -jnp.ones_like(bottom), bottom])


def claim_after_restart(now: Iterate) -> Claim:
    """A claim that is checked again keeps its certificate until the check has a cut of its own."""
    assert now.claim is not None
    lapses = now.fresh & ~now.memory.appeal.away
    status = first_status((lapses, Status.RUNNING), otherwise=now.claim.status)
    return now.claim._replace(status=status)


def _standing(now: Iterate, context: Context) -> Claim:
    """The claim under test. One that is not proved counts as a stall until it is reproduced."""
    appeal = now.memory.appeal
    assert now.claim is not None
    made = now.claim if context.recovers else recovery.claim(now, context)
    unproved = appeal.unproved & (made.status == int(Status.CONVERGED))
    made = made._replace(status=first_status((unproved, Status.STALLED), otherwise=made.status))
    return numerics.select(appeal.away, now.claim, made)


def proceed(now: Iterate, limits: Thresholds, context: Context) -> Iterate:
    """After a step that made a claim, or that follows a leap: go on, leap, check again or end."""
    appeal, watch, claim = now.memory.appeal, now.memory.watch, _standing(now, context)
    sizes = stationarity.sizes_near(claim.x, now, context)
    way = jnp.where(appeal.away, appeal.way, _first_leap(now, sizes, limits, context))
    checks = appeal.checks + ~appeal.away

    height, real_decrease = now.value - claim.value, REAL_DECREASE * watch.reach
    falls = height < -real_decrease

    reproducing = appeal.leap == REPRODUCING
    distance = jnp.max(jnp.abs(now.centre - claim.x) / sizes)
    same_point = distance < SAME_POINT * jnp.sqrt(context.accuracy) * appeal.height
    same_value = (watch.passes > 0) & stationarity.agrees(now.value, claim.value, limits, context)
    is_back = reproducing & (same_point | same_value)
    status = first_status((is_back, Status.CONVERGED), otherwise=claim.status)

    settled = jnp.where(reproducing, is_back, height > HOPELESS * now.predicted_decrease)
    returns = ~falls & (settled | (watch.passes > 0) | (now.status != int(Status.RUNNING)))
    leap = _next_leap(appeal, height, real_decrease) * way
    follows_floor = returns & jnp.any(leap != 0)
    wary = (now.suspect | appeal.wary) & (checks < WARY_CHECKS) & ~reproducing
    again = returns & ~follows_floor & wary
    last = returns & ~(follows_floor | again | reproducing) & (status == int(Status.STALLED))
    anywhere = context.domain.test_point(claim.x, LENGTH * sizes, context.nfev)
    trial = jnp.where(last, anywhere, context.domain.allowed(claim.x + leap))
    leaps = follows_floor | last

    highest = jnp.maximum(appeal.height, jnp.where(reproducing, distance, height))
    kept = jnp.where(returns, height, highest)
    kept = jnp.where((appeal.leap > 1) & ~reproducing, appeal.height, kept)
    number = jnp.where(follows_floor, appeal.leap + 1, appeal.leap * ~(falls | returns))
    appeal = appeal._replace(
        leap=jnp.where(last, REPRODUCING, number),
        way=way,
        height=kept * ~last,
        wary=appeal.wary | falls,
        checks=checks * ~falls,
    )
    passes = jnp.where(leaps, 0, jnp.where(again, stopping.RESTART_PASS, watch.passes))
    running = status_code(Status.RUNNING)
    return now._replace(
        centre=jnp.where(returns, claim.x, now.centre),
        value=jnp.where(returns, claim.value, now.value),
        trial=jnp.where(leaps, trial, now.trial),
        serious=falls | (now.serious & ~now.memory.appeal.away),
        fresh=now.fresh | leaps | again,
        status=jnp.where(returns & ~leaps & ~again, status, running),
        claim=claim._replace(status=jnp.where(falls, running, status)),
        memory=now.memory._replace(appeal=appeal, watch=watch._replace(passes=passes)),
    )
