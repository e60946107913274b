"""What `Adaptive` tries between a restart that has passed and a report of success.

The result so far is the *candidate*. A restart moves in straight lines, and only downhill. Along a
steep, curved kink each such step raises the loss, which can hide a small slope along the kink. So
the solve descends from *perturbed* points, a long way along the kink's tangent and uphill if need
be: on each side, and then at the minimum of the parabola through the three results. The candidate
is dropped if a descent gets significantly lower.

Last, a candidate that its certificate has not proved must be reproduced: a descent from a
perturbation in a pseudo-random direction must come back to the same point, or to the same value
where rounding leaves that enough digits. If not, the solve has stalled. Under noise that is
weaker evidence, since descents that all stop short may agree. So the perturbation is longer,
and a nonconvex loss takes several.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jax_rpb import numerics
from jax_rpb.bundle import cuts
from jax_rpb.bundle.adaptive import recovery, stationarity, stopping
from jax_rpb.bundle.adaptive.thresholds import SIGNIFICANT, Thresholds
from jax_rpb.bundle.metric import Diagonal
from jax_rpb.bundle.model import Candidate, Iterate
from jax_rpb.core import scales
from jax_rpb.core.method import Context
from jax_rpb.solution import Status, first_status, is_success, status_code

HIDDEN_DECREASE = 100.0  # times the accuracy: what the kinks must be able to hide, to perturb
# The certificate does not hold for a nonconvex loss, so there rounding counts this many times over.
NONCONVEX_ROUNDING = 500.0
GRAM_RIDGE = 1e-4  # of the largest squared subgradient: a direction with less counts as tangent
PROJECTIONS = 3  # each shrinks what is left of a normal part by about that share
LEAST_TANGENT = 0.01  # share of a direction that its projection must keep; at a vertex it has none
PERTURBATION_LENGTH = 0.1  # in the variables' sizes
NOISY_LENGTH = 0.3  # the same, of one that must come back under noise
NONCONVEX_REPRODUCTIONS = 5  # under noise, beyond those that miss. Two more misses are a stall
# One that ends so many significant decreases above the candidate, and so much of its first rise,
# has found another minimum. A shorter one takes its place.
ASTRAY, ASTRAY_SHARE, SHORTENING = 30.0, 0.2, 3.0
RECOVERED = 0.05  # of its rise, to which the first descent must come down for a second to follow
ABANDONED = 8.0  # predicted decreases above the candidate, at which a descent is given up
REPRODUCING = 4  # the number of the one that must come back, after up to three tangent ones
SAME_POINT = 3.0  # times the root of the accuracy: the share of its length that may be left
STRICT_RESTARTS = 3  # that must pass in a row, once `strict` or after a wrong subgradient


class Perturbation(NamedTuple):
    number: Array  # of the one whose descent is running, or 0
    offset: Array  # from the candidate to the first perturbed point of that one's kind
    first_rise: Array  # above the candidate, of that one: its highest, or inf before it begins
    strict: Array  # a candidate has been dropped, or a subgradient check was inconclusive
    restarts: Array  # passed since the last significant decrease. Under noise, reproductions too
    nonconvex: Array  # some cut has shown that
    unproved: Array  # the latest success, by its certificate

    @property
    def running(self) -> Array:
        return self.number > 0

    @property
    def reproducing(self) -> Array:
        return self.number == REPRODUCING


def first_perturbation(like: Array) -> Perturbation:
    count, zero = jnp.zeros((), jnp.int32), jnp.zeros((), like.dtype)
    no = jnp.zeros((), bool)
    return Perturbation(count, jnp.zeros_like(like), zero, no, count, no, no)


def candidate_after_restart(now: Iterate) -> Candidate:
    """A candidate keeps its certificate until a further restart has a cut of its own."""
    assert now.candidate is not None
    ends = now.fresh & ~now.memory.perturbation.running
    status = first_status((ends, Status.RUNNING), otherwise=now.candidate.status)
    return now.candidate._replace(status=status)


def _projected(now: Iterate, sizes: Array, directions: Array) -> Array:
    """Each row, in those sizes, made orthogonal to the subgradients in the aggregate."""
    # By weight, so that a distant cut of the same piece does not count as another normal.
    bundle, weights = now.bundle, now.bundle.weights[:, None]
    gram = jnp.where(weights * weights.T > 0, cuts.inner_products(bundle, Diagonal(sizes)).gg, 0)
    gram *= weights * weights.T
    ridge = GRAM_RIDGE * jnp.max(gram) + numerics.tiny(gram)
    gram += ridge * jnp.eye(len(gram), dtype=gram.dtype)
    factor = (jax.lax.linalg.cholesky(gram, symmetrize_input=False), True)

    def project(_: Array, rows: Array) -> Array:
        rises = jnp.where(weights > 0, weights * (bundle.subgradients @ (rows * sizes[None]).T), 0)
        parts = weights * jax.scipy.linalg.cho_solve(factor, rises)
        return rows - sizes[None] * (parts.T @ bundle.subgradients)

    return jax.lax.fori_loop(0, PROJECTIONS, project, directions)


def _tangent(now: Iterate, sizes: Array, is_tangent: Array, context: Context) -> Array:
    """A step along the active kinks, or 0 at a vertex. The aggregate may be one already."""
    # Curvature between the aggregate's cuts can cancel it, so two other directions are tried too.
    others = [now.free(context.domain.direction(2 * context.nfev + k)) for k in (0, 1)]
    tried = jnp.stack([-sizes * now.memory.aggregate, *others])
    found = _projected(now, sizes, jax.vmap(lambda v: numerics.ratio(v, numerics.norm(v)))(tried))
    left = jnp.sqrt(jnp.sum(found**2, axis=1))
    step = numerics.row(found, jnp.where(left[0] > LEAST_TANGENT, 0, numerics.argmin(-left)))
    step = jnp.where(is_tangent, tried[0], step)
    exists = is_tangent | (jnp.max(left) > LEAST_TANGENT)
    step = numerics.ratio(PERTURBATION_LENGTH * step, jnp.max(jnp.abs(step))) * exists
    return jnp.where(jnp.isfinite(step), sizes * step, 0)


def _first_offset(now: Iterate, sizes: Array, thresholds: Thresholds, context: Context) -> Array:
    """Along the kinks, or 0 where they cannot hide a decrease that matters."""
    state, progress, aggregate = now.memory.perturbation, now.memory.progress, now.memory.aggregate
    slopes = now.free(cuts.mean_slopes(now.bundle))
    # A subgradient from right on a kink may have no part across it. Then little cancels in the
    # aggregate, which is itself tangent, and the slopes across show only in the other cuts.
    is_tangent = 2 * jnp.abs(aggregate) @ sizes > slopes @ sizes
    slopes = jnp.where(is_tangent, now.free(cuts.slope_changes(now.bundle, aggregate)), slopes)
    # A start at 0 shows no size, so the guess is limited to what the loss has been seen to do.
    seen = progress.sensitivity + progress.local_decrease + jnp.abs(now.value)
    sizes = scales.equilibrated(sizes, slopes, most=scales.MOST_EFFECT * seen)
    sizes = jnp.maximum(now.free(sizes), numerics.eps(sizes) * sizes)

    rounding = NONCONVEX_ROUNDING * thresholds.rounding * (state.nonconvex & ~thresholds.is_zero)
    hidden = (progress.threshold + rounding) * numerics.ratio(slopes @ sizes, thresholds.loss_size)
    matters = (hidden > HIDDEN_DECREASE * context.accuracy * thresholds.loss_size) | state.strict
    return numerics.when(
        matters & (now.status == int(Status.CONVERGED)) & ~state.running,
        lambda _: _tangent(now, sizes, is_tangent, context),
        jnp.zeros_like(sizes),
    )


def _next_multiple(state: Perturbation, rise: Array, significant: Array) -> Array:
    """Of the first offset, or 0 for no further one. The latest descent has ended at `rise`."""
    minimum = numerics.ratio(rise - state.first_rise, 2 * (rise + state.first_rise))
    is_lower = minimum * (rise - state.first_rise) / 4 > significant
    recovered = rise < RECOVERED * state.first_rise
    cases = [state.number == 0, (state.number == 1) & recovered, (state.number == 2) & is_lower]
    return jnp.select(cases, [jnp.ones_like(minimum), -jnp.ones_like(minimum), minimum])


def _under_test(now: Iterate, context: Context) -> Candidate:
    """A candidate that is not proved counts as a stall until it is reproduced."""
    state = now.memory.perturbation
    assert now.candidate is not None
    new = now.candidate if context.recovers else recovery.candidate(now, context)
    unproved = state.unproved & is_success(new.status)
    new = new._replace(status=first_status((unproved, Status.STALLED), otherwise=new.status))
    return numerics.select(state.running, now.candidate, new)


def _is_reproduced(now: Iterate, sizes: Array, thresholds: Thresholds, context: Context) -> Array:
    state, candidate = now.memory.perturbation, now.candidate
    assert candidate is not None
    left, length = (jnp.max(jnp.abs(v) / sizes) for v in (now.centre - candidate.x, state.offset))
    same_point = left < SAME_POINT * jnp.sqrt(context.accuracy) * length
    same_value = stationarity.agrees(now.value, candidate.value, thresholds, context)
    return state.reproducing & (same_point | (same_value & (now.memory.progress.passes > 0)))


def _has_ended(now: Iterate, rise: Array, thresholds: Thresholds) -> Array:
    """Whether a descent that has not come back is given up."""
    state, progress = now.memory.perturbation, now.memory.progress
    passed = (progress.passes > 0) & ~(state.reproducing & thresholds.is_noisy)
    is_abandoned = ~state.reproducing & (rise > ABANDONED * now.predicted_decrease)
    return passed | is_abandoned | (now.status != int(Status.RUNNING))


def _with_reproduction(now: Iterate, reproduced: Array, is_noisy: Array) -> Iterate:
    """Under noise it is counted, after the restart that gave the candidate."""
    state, candidate = now.memory.perturbation, now.candidate
    assert candidate is not None
    state = state._replace(restarts=state.restarts + (reproduced & is_noisy))
    needed = jnp.where(state.nonconvex, NONCONVEX_REPRODUCTIONS, 1) + state.strict
    is_enough = state.restarts > needed
    status = first_status(
        (reproduced & ~is_noisy, Status.CONVERGED),
        (reproduced & is_enough, Status.NOISE_FLOOR),
        otherwise=candidate.status,
    )
    memory = now.memory._replace(perturbation=state)
    return now._replace(candidate=candidate._replace(status=status), memory=memory)


def _after_descent(
    now: Iterate,
    rise: Array,
    reproduced: Array,
    sizes: Array,
    thresholds: Thresholds,
    context: Context,
) -> Iterate:
    """Go back to the candidate. Then perturb it again, restart from it, or end with its status."""
    state, progress, candidate = now.memory.perturbation, now.memory.progress, now.candidate
    assert candidate is not None
    offset = _next_multiple(state, rise, SIGNIFICANT * progress.threshold) * state.offset
    is_tangent = jnp.any(offset != 0)
    is_open = ~is_tangent & ~state.reproducing
    is_unproved, is_noisy = candidate.status == int(Status.STALLED), thresholds.is_noisy
    is_doubtful = now.suspect | (state.strict & ~(is_noisy & is_unproved))
    restarts = is_open & is_doubtful & (state.restarts < STRICT_RESTARTS)
    is_astray = rise > jnp.maximum(ASTRAY * thresholds.significant, ASTRAY_SHARE * state.first_rise)
    is_astray &= state.reproducing & is_noisy
    misses = state.reproducing & is_noisy & ~reproduced & ~is_astray
    state = state._replace(restarts=state.restarts - misses)
    again = reproduced | is_astray | (misses & (state.restarts >= 0))
    reproduces = ((is_open & ~restarts) | again) & is_unproved
    perturbs = is_tangent | reproduces

    length = jnp.max(jnp.abs(state.offset) / sizes) / jnp.where(is_astray, SHORTENING, 1)
    first_length = jnp.where(is_noisy, NOISY_LENGTH, PERTURBATION_LENGTH)
    length = jnp.where(state.reproducing, length, first_length)
    anywhere = context.domain.test_point(candidate.x, length * sizes, context.nfev)
    trial = jnp.where(reproduces, anywhere, context.domain.allowed(candidate.x + offset))
    first_rise = jnp.where(state.number > 1, state.first_rise, rise)
    state = state._replace(
        number=jnp.where(reproduces, REPRODUCING, (state.number + 1) * is_tangent),
        first_rise=jnp.where(reproduces, jnp.inf, first_rise),
    )
    passes = jnp.where(perturbs, 0, jnp.where(restarts, stopping.RESTART_PASS, progress.passes))
    return now._replace(
        centre=candidate.x,
        value=candidate.value,
        trial=jnp.where(perturbs, trial, now.trial),
        fresh=now.fresh | perturbs | restarts,
        status=first_status((perturbs | restarts, Status.RUNNING), otherwise=candidate.status),
        memory=now.memory._replace(perturbation=state, progress=progress._replace(passes=passes)),
    )


def _during_descent(now: Iterate, rise: Array, is_lower: Array) -> Iterate:
    """Go on with it. If it `is_lower` than the candidate, the solve continues from it."""
    state, candidate = now.memory.perturbation, now.candidate
    assert candidate is not None
    state = state._replace(
        number=state.number * ~is_lower,
        first_rise=jnp.maximum(state.first_rise, jnp.where(state.number > 1, -jnp.inf, rise)),
        strict=state.strict | is_lower,
        restarts=state.restarts * ~is_lower,
    )
    status = first_status((is_lower, Status.RUNNING), otherwise=candidate.status)
    return now._replace(
        serious=is_lower,
        status=status_code(Status.RUNNING),
        candidate=candidate._replace(status=status),
        memory=now.memory._replace(perturbation=state),
    )


def advance(now: Iterate, thresholds: Thresholds, context: Context) -> Iterate:
    """After a step that gave a candidate, or one of a descent from a perturbed point."""
    state, progress = now.memory.perturbation, now.memory.progress
    candidate = _under_test(now, context)
    sizes = stationarity.sizes_near(candidate.x, now, context)
    offset = jnp.where(state.running, state.offset, _first_offset(now, sizes, thresholds, context))
    # Bounds and backtracks may have shortened the perturbation that must come back.
    begins, rise = state.reproducing & (state.first_rise == jnp.inf), now.value - candidate.value
    state = state._replace(
        offset=jnp.where(begins, now.centre - candidate.x, offset),
        first_rise=jnp.where(begins, rise, state.first_rise),
        restarts=state.restarts + ~state.running,
    )
    now = now._replace(
        serious=now.serious & ~state.running,
        candidate=candidate,
        memory=now.memory._replace(perturbation=state),
    )

    reproduced = _is_reproduced(now, sizes, thresholds, context)
    now = _with_reproduction(now, reproduced, thresholds.is_noisy)
    is_lower = rise < -SIGNIFICANT * progress.threshold
    return numerics.select(
        (reproduced | _has_ended(now, rise, thresholds)) & ~is_lower,
        _after_descent(now, rise, reproduced, sizes, thresholds, context),
        _during_descent(now, rise, is_lower),
    )
